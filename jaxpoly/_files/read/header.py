"""Finding a table among a file's first rows: a run of rows of data, under a row of names."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxpoly._files.cells import kind_of, parse_number, show
from jaxpoly._files.read.rows import Origin, Row, cell_at, filled, label_of
from jaxpoly._files.read.shape import Shape, gap_between, is_note

_SHAPE_ROWS = 30
_YEAR = re.compile(r"\s*(?:1[89]|20)\d\d\s*")
# A unit, a field's format such as 14n, or a ruled line.
UNIT = re.compile(
    r"\[.*\]|\(\D*\)|[^\s\d]{1,5}/[^\s]{1,5}|°.?|[%$€£¥]|units?|deg(?:ree)?[ _]?[CF]?|EUR|USD|GBP"
    r"|[kMGhcmµ]?(?:m[23²³]?|g|s|l|L|N|J|Wh?|V|Pa|Hz|bar)|min|h|K|ft|lb|mph|psi|ppm|days?|years?"
    r"|\d+[sdn]|[-=:_]{3,}"
)


class Found(NamedTuple):
    header: int  # the position among the rows, or -1 if there is none
    start: int  # that of the first row with numbers
    shape: Shape
    rows: int  # how many follow without a break

    @property
    def size(self) -> int:
        return self.rows * len(self.shape.numbers)


def find_tables(head: list[Row], origin: Origin) -> list[Found]:
    """Each run of data that has a header, or the one that the option `header` points to."""
    stated = origin.options.header
    if isinstance(stated, int):
        at = next((at for at, (line, _) in enumerate(head) if line == stated), None)
        runs = [] if at is None else _runs(head, at + 1)
        return [_found(head, at or 0, run) for run in runs][:1]
    tables, top = [], 0
    for run in _runs(head, 0):
        table = _found(head, -1, run)
        header = -1 if stated else _header(head, range(top, run.start), table.shape, origin)
        if stated or header >= 0:
            tables.append(table._replace(header=header))
        top = run.stop
    return tables


def main_table(tables: Sequence[Found]) -> Found:
    """The first table that is more than a few lines of metadata."""
    largest = max(tables, key=lambda table: table.size)
    return next(
        table
        for table in tables
        if table is largest
        or (table.rows > 2 and len(table.shape.numbers) > 1 and 50 * table.size > largest.size)
    )


def explain_absence(head: list[Row], origin: Origin, is_whole: bool) -> ValueError:
    """Why `find_tables` found none. `is_whole` tells whether `head` is all of the file."""
    spell, stated = origin.options.spell, origin.options.header
    limit = "" if is_whole else f" in the first {len(head):,} rows, the limit of the search"
    if not head:
        return ValueError(f"{origin.path} is empty. Save or export it again.")
    if isinstance(stated, int):
        return ValueError(f"{origin.at(stated)} is no row of names above data. Correct `header`.")
    if run := max(_runs(head, 0), key=len, default=None):
        line, cells = head[run.start]
        return ValueError(
            f"{origin.at(line)}: the data starts here, with {show(label_of(cells))}, but no row "
            f"names its columns{limit}. Add a header row, point to it with "
            f"{spell('header', 'LINE')}, or give {spell('header', 'none')} to number the columns."
        )
    lack = "names, but no rows of data" if len(head) == 1 else f"no column of numbers{limit}"
    return ValueError(
        f"{origin.path} has {lack}. A table needs a row of names, with numbers below; "
        f"{spell('header', 'LINE')} says where it starts."
    )


def _found(head: list[Row], header: int, run: range) -> Found:
    return Found(header, run.start, Shape(head[run.start : run.stop][:_SHAPE_ROWS]), len(run))


def _runs(head: list[Row], first: int) -> Iterator[range]:
    """The stretches of rows that hold numbers. Notes, headings and a new width end one."""
    start = None
    for at in range(first, len(head)):
        cells = head[at][1]
        is_data = _is_data(cells, [row for _, row in head[at + 1 : at + 4]])
        if start is not None:
            is_apart = gap_between(head[at - 1], head[at]) > 0
            if is_data:
                goes_on = not is_apart or len(cells) == len(head[start][1])
            else:  # a record may have gaps, or words for them, under a label like the others'
                kinds = [kind_of(row[0]) for row in (cells, head[start][1])]
                words = {cell for cell in cells[1:] if kind_of(cell) == "word"}
                is_named = len(words) > 1 or (at - start < 2 and bool(words))
                goes_on = kinds == ["date", "date"] or not (is_apart or is_named or is_note(cells))
                goes_on &= not any(kind_of(cell) == "number" for cell in cells)
            if not goes_on:
                yield range(start, at)
                start = None
        if start is None and is_data:
            start = at
    if start is not None:
        yield range(start, len(head))


def _is_data(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row has values, and they are not names such as `2020` or `10 m`."""
    values = [at for at, cell in enumerate(cells) if kind_of(cell) in ("number", "limit", "truth")]
    first = label_of(cells).strip()
    if not values or is_note(cells) or (first.endswith(":") and len(filled(cells)) == 2):
        return False
    under = {at: [parse_number(cell_at(row, at)) for row in below] for at in range(len(cells))}
    numeric = [at for at in filled(cells) if any(under[at])]
    if not numeric:
        return True
    if all(_YEAR.fullmatch(cells[at]) for at in values) and len(values) > 1:
        steps = [int(cells[b]) - int(cells[a]) for a, b in pairwise(values)]
        is_scale = min(steps) * max(steps) > 0 and (len(steps) > 1 or abs(steps[0]) in (1, 5, 10))
        return not is_scale or all(_YEAR.fullmatch(cell_at(below[0], at)) for at in values)

    def is_name(at: int) -> bool:
        if number := parse_number(cells[at]):
            return number.unit[:1].isalpha() and not any(n and n.unit for n in under[at])
        return kind_of(cells[at]) == "word"

    names = {cells[at] for at in numeric if is_name(at)}
    kind, kind_below = kind_of(cells[0]), kind_of(below[0][0])
    if kind == kind_below and kind in ("date", "number") and cells[0] not in names:
        return True
    is_whole = all(cells[at].strip().isdecimal() for at in values)
    return 2 * len(names) <= len(numeric) and not (
        is_whole and (kind, kind_below) == ("word", "date")
    )


def _header(head: list[Row], above: range, shape: Shape, origin: Origin) -> int:
    """Of the rows above a run, the one that best names its columns of numbers, or -1."""

    def rank(at: int) -> tuple[bool | int, ...]:
        cells = names_in(head[at][1], origin)
        names = {cell.strip() for cell in cells if kind_of(cell) != "missing" or cell == "Na"}
        if origin.delimiter and len(cells) == shape.width - 1:
            cells = ["", *cells]
        # pandas and R leave the column of row numbers without a name.
        counts = {n: count for n, count in shape.numbers.items() if n or cells[0].strip()}
        named = sum(count for n, count in counts.items() if cell_at(cells, n).strip() in names)
        is_prose = origin.delimiter == " " and len(cells) != shape.width
        is_title = len(filled(cells)) == 1 < len(shape.numbers) and len(cells) > len(head[at][1])
        is_record = shape.has_labels(cells, "date") or is_title
        return (
            2 * named > sum(counts.values()) and not is_prose and not is_record,
            2 * sum(bool(UNIT.fullmatch(name)) for name in names) <= len(names)
            or gap_between(head[at], head[at + 1]) == 0 < len(names) == len(shape.numbers) == 1,
            min(len(names - {cells[0].strip()}), shape.width - 1),
            not is_note(head[at][1]) and not cells[0].rstrip().endswith(":"),
            len(head[at][1]) == shape.width,
            gap_between(head[at], head[at + 1]) == 0,
        )

    # Of equals the first is taken, since units and descriptions stand under the names.
    best = max(above, key=rank, default=-1)
    return best if best >= 0 and rank(best)[0] else -1


def names_in(cells: list[str], origin: Origin) -> list[str]:
    """A header's cells, without the # that NumPy and many instruments put before them."""
    if origin.delimiter == " " and cells[0] == "#":
        return cells[1:] or [""]
    is_marked = cells[0].startswith("# " if origin.delimiter != " " else "#")
    is_count = cells[0].startswith("# of ")
    return [cells[0][1:], *cells[1:]] if origin.delimiter and is_marked and not is_count else cells
