"""Which of a table's first rows holds the column names."""

import re
from itertools import pairwise
from statistics import median_low

from jaxpoly._files.cells import Kind, kind_of, show
from jaxpoly._files.read.rows import Origin, Row, cell_at, filled

_YEAR = re.compile(r"(?:19|20)\d\d")


def find_header(head: list[Row], origin: Origin) -> int:
    """The position in `head` of the fullest row of names above the first row of data."""
    kinds: list[list[Kind]] = [[kind_of(cell) for cell in cells] for _, cells in head]
    with_numbers = [index for index, row in enumerate(kinds) if "number" in row]
    if not with_numbers:
        return max(range(len(head)), key=lambda index: len(filled(head[index][1])))

    # Lines above the header may hold numbers too, so the later rows say what data looks like.
    typical = with_numbers[len(with_numbers) // 2 :]
    usual_count = median_low(len(filled(head[index][1])) for index in typical)
    numeric = {at for index in typical for at, kind in enumerate(kinds[index]) if kind == "number"}
    full = [index for index in with_numbers if len(filled(head[index][1])) >= usual_count]
    start = next((index for index in full if not _is_remark(head[index][1])), full[0])

    candidates = [index for index in range(start) if "number" not in kinds[index]]
    if candidates:
        best = max(candidates, key=lambda index: _rank(head, index))
        if _names_most(head[best][1], numeric):
            return best
    line, cells = head[start]
    if _has_numbers_as_names(cells, kinds[start], numeric):
        return start
    raise ValueError(
        f"{origin.at(line)}: the data starts here, with {show(cells[filled(cells)[0]])}, but no "
        "row above names its columns. Add a header row, with a name in words for each column."
    )


def _is_remark(cells: list[str]) -> bool:
    first = cells[filled(cells)[0]].strip()
    return kind_of(first) == "word" and (first.startswith("# ") or first.endswith(":"))


def _rank(head: list[Row], index: int) -> tuple[bool, int, bool, bool]:
    """Higher for a likelier header. Of equals the first wins, and a stray word is reported."""
    line, cells = head[index]
    next_line = head[index + 1][0]
    spans = 1 + sum(cell.count("\n") for cell in cells)
    is_name = list(map(_is_name, cells))
    # The first cell does not count, because a header may leave it blank above row labels.
    return any(is_name), sum(is_name[1:]), not _is_remark(cells), next_line == line + spans


def _is_name(cell: str) -> bool:
    return kind_of(cell) in ("word", "date") or cell.strip() == "Na"  # sodium


def _names_most(cells: list[str], numeric: set[int]) -> bool:
    # pandas and R leave the column of row numbers without a name.
    if len(numeric) > 1 and not cell_at(cells, min(numeric)).strip():
        numeric = numeric - {min(numeric)}
    named = [cell_at(cells, position) for position in numeric]
    return 2 * sum(_is_name(cell) and kind_of(cell) != "date" for cell in named) > len(named)


def _has_numbers_as_names(cells: list[str], kinds: list[Kind], numeric: set[int]) -> bool:
    """Whether a row with numbers is a header all the same: `land,2020,2021` or `x,y,100`."""
    numbers = [cell.strip() for cell, kind in zip(cells, kinds, strict=True) if kind == "number"]
    if "date" in kinds or not all(map(str.isdecimal, numbers)):
        return False
    if len(numbers) > 1 and all(map(_YEAR.fullmatch, numbers)):
        return all(int(later) == int(earlier) + 1 for earlier, later in pairwise(numbers))
    return _names_most(cells, numeric)
