"""The data rows under a header: of equal width, without a row of units, totals or notes."""

import re
from collections.abc import Iterator
from itertools import islice

from jaxpoly._errors import warn
from jaxpoly._files.cells import is_missing, kind_of, show
from jaxpoly._files.limits import check_shape
from jaxpoly._files.read.rows import Origin, Row, cell_at, filled

_BLOCK_CELLS = 20_000
_FOOTER_ROWS = 20
_UNIT = re.compile(
    r"\[.*\]|\(\D*\)|[^\s\d]{1,5}/[^\s]{1,5}|°.?|[%$€£¥]|units?|deg ?[CF]?|EUR|USD|GBP"
    r"|[kMGhcmµ]?(?:m[23²³]?|g|s|l|L|N|J|Wh?|V|Pa|Hz|bar)|min|h|K|ft|lb|mph|psi|ppm|days?|years?"
)
_SUMMARY = re.compile(
    r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|totaal|totale|mean|average|median|min|max"
    r"|count|std|stdev)\s*:?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"#\s|```|\*|\x1a|(?:source|note)s?\b.*:|\(?\d+ rows", re.IGNORECASE)


def body_blocks(header: list[str], rows: Iterator[Row], origin: Origin) -> Iterator[list[Row]]:
    """The rows in blocks, each row with exactly as many cells as the header."""
    size = max(10 * _FOOTER_ROWS, _BLOCK_CELLS // len(header))
    block = list(islice(rows, size))
    if block and _is_units_row(block[0][1]):
        warn(f"{origin.at(block[0][0])} holds units, not data; left it out.")
        del block[0]
    fitter = _WidthFitter(header, origin)
    count = 0
    while block:
        following = list(islice(rows, size))
        if len(following) < size:
            block, following = _without_footer(block + following, len(header), origin), []
        count += len(block)
        check_shape(origin.path, count, len(header))
        yield [row if len(row[1]) == len(header) else fitter.fit(row) for row in block]
        block = following


def _is_units_row(cells: list[str]) -> bool:
    present = [cell.strip() for cell in cells if not is_missing(cell)]
    return bool(present) and len(cells) > 1 and all(map(_UNIT.fullmatch, present))


def _without_footer(rows: list[Row], width: int, origin: Origin) -> list[Row]:
    for dropped in range(min(_FOOTER_ROWS, len(rows) - 1)):
        line, cells = rows[-1]
        positions = filled(cells)
        label = cells[positions[0]].strip()
        if len(positions) == 1:
            is_set_apart = width > 1 and line > rows[-2][0] + 1
            is_prose = " " in label and kind_of(label) == "word"
            is_footer = bool(_NOTE.match(label)) or (is_set_apart and is_prose)
        else:
            above = [cell_at(others, positions[0]).strip() for _, others in rows[:-1]]
            is_footer = _is_summary(label, above, has_footer_below=dropped > 0)
        if not is_footer:
            break
        if label.strip("`\x1a"):
            warn(f"{origin.at(line)}: {show(label)} starts a summary or note; left the row out.")
        rows.pop()
    return rows


def _is_summary(label: str, above: list[str], *, has_footer_below: bool) -> bool:
    # "average" may as well be a category, and then it occurs higher up too.
    if label in above or not _SUMMARY.fullmatch(label):
        return False
    # In a column of words, a lone Max or Min is a person.
    if label.lower() in ("min", "max") and kind_of(above[-1]) == "word":
        return has_footer_below or bool(_SUMMARY.fullmatch(above[-1]))
    return True


class _WidthFitter:
    """Pads or trims a row where that cannot hide a shifted cell, and refuses it elsewhere."""

    def __init__(self, header: list[str], origin: Origin) -> None:
        self._width, self._named_width = len(header), filled(header)[-1] + 1
        self._origin = origin
        self._has_warned = False

    def fit(self, row: Row) -> Row:
        line, cells = row
        surplus = [cell for cell in cells[self._width :] if cell.strip()]
        place = self._origin.at(line)
        # In text, a separator too many or too few moves every later cell to the wrong column.
        if self._origin.delimiter is not None and (surplus or len(cells) < self._named_width):
            advice = (
                "Put quotes around values that hold the separator, or name the extra column."
                if surplus
                else "Give each column a cell, even if empty, or delete the line."
            )
            raise ValueError(
                f"{place} has {len(cells)} cell{'s' * (len(cells) > 1)}, the last being "
                f"{show(cells[-1])}, but the header has {self._named_width}. {advice}"
            )
        if surplus and not self._has_warned:
            warn(f"{place}: {show(surplus[0])} has no column name above it; left such cells out.")
            self._has_warned = True
        return line, cells[: self._width] + [""] * (self._width - len(cells))
