"""Which character separates the cells of a text file.

`csv.Sniffer` looks for a character that is equally frequent on each line, which a decimal comma
is too. Here the winner is the one that leaves the most text in well-formed numbers and dates.
"""

import csv
from collections import Counter
from contextlib import suppress

from jaxpoly._files.cells import kind_of

# For files of one column: a control character that no table holds.
NO_DELIMITER = "\x1f"


def sniff_delimiter(lines: list[str], *, expect_spaces: bool) -> str:
    """Choose by the first lines of a file. Ties go to the earlier candidate."""
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines[:-1] if not line.startswith("# ")] + lines[-1:]
    counts = Counter(len(line.split()) for line in lines)
    # Prose in a cell has spaces too, but not equally many on most lines.
    is_aligned = any(words > 1 and 3 * count >= 2 * len(lines) for words, count in counts.items())
    candidates = ["\t", ";", "|", ",", NO_DELIMITER] + [" "] * (expect_spaces or is_aligned)
    if _is_one_column(lines):
        return NO_DELIMITER
    text = "".join(lines)
    present = [each for each in candidates if each in text or each == NO_DELIMITER]
    return max(present, key=lambda delimiter: _score(lines, delimiter))


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    value_characters = split_rows = 0
    # A wrong delimiter can open a quotation that never ends.
    with suppress(csv.Error):
        for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            split_rows += len(cells) > 1
            values = [cell for cell in cells if kind_of(cell) in ("number", "date")]
            if delimiter == " " and 2 * len(values) < len(cells):
                continue  # prose that happens to hold a number
            value_characters += sum(len(cell.replace(" ", "")) + 1 for cell in values)
    if split_rows == 0 and delimiter != NO_DELIMITER:
        return -1, 0  # it occurs only inside quotes
    return value_characters, split_rows


def _is_one_column(lines: list[str]) -> bool:
    """Whether one name stands above lines like `1,5`, each of which is a number as a whole."""
    kinds = [kind_of(line) for line in lines]
    start = kinds.index("number") if "number" in kinds else 0
    if start == 0:
        return False
    others = [
        next(csv.reader([line[:1000].rstrip()]))
        for line, kind in zip(lines[start - 1 :], kinds[start - 1 :], strict=True)
        if kind != "number"
    ]
    # Lines like `72 180` are two numbers if each has as many parts as there are names.
    parts = {len(line.split()) for line in lines[start - 1 :]}
    is_grouped = len(parts) > 1 or any("," in line for line in lines[start:])
    has_others = len(others) > 1 and len(parts) > 1 and any(" " in row[0] for row in others[1:])
    return (
        is_grouped
        and not has_others
        and all(len(cells) == 1 and not {"\t", ";"} & set(cells[0]) for cells in others)
    )
