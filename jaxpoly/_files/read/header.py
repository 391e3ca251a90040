"""Finding a table among a file's first rows: a run of rows of data, under a row of names."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxpoly._files.cells import kind_of, parse_number, show
from jaxpoly._files.names import NameIndex, name_in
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
    """Where a sheet's names and numbers begin."""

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


def find_labels(head: list[Row], names: Sequence[str]) -> list[Found]:
    """A table without numbers, under the first row that has all these names."""
    for at, (_, cells) in enumerate(head[:-1] if names else ()):
        if all(map(NameIndex(map(name_in, cells)).find, names)):
            return [_found(head, at, range(at + 1, len(head)))]
    return []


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
        + " Columns of labels are read if `--columns` names them."
        * (not origin.options.in_model)
    )


def _found(head: list[Row], header: int, run: range) -> Found:
    return Found(header, run.start, Shape(head[run.start : run.stop][:_SHAPE_ROWS]), len(run))


def _runs(head: list[Row], first: int) -> Iterator[range]:
    """The stretches of rows that hold numbers. Notes, headings and a new width end one."""
    start = None
    for at in range(first, len(head)):
        is_data = _is_data(head[at][1], [cells for _, cells in head[at + 1 : at + 4]])
        if start is not None and not _continues(head, start, at, is_data):
            yield range(start, at)
            start = None
        if start is None and is_data:
            start = at
    if start is not None:
        yield range(start, len(head))


def _continues(head: list[Row], start: int, at: int, is_data: bool) -> bool:
    """Whether a row belongs to the run above it. A record may have gaps, or words for them."""
    first, cells = head[start][1], head[at][1]
    is_apart = gap_between(head[at - 1], head[at]) > 0
    if is_data:
        return not is_apart or len(cells) == len(first)
    if "number" in map(kind_of, cells):
        return False
    words = {cell for cell in cells[1:] if kind_of(cell) == "word"}
    is_heading = len(words) > 1 or (at - start < 2 and bool(words))
    is_dated = kind_of(cells[0]) == kind_of(first[0]) == "date"
    return is_dated or not (is_apart or is_heading or is_note(cells))


def _is_data(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row has values, and they are not names such as `2020` or `10 m`."""
    values = [at for at, cell in enumerate(cells) if kind_of(cell) in ("number", "limit", "truth")]
    is_setting = label_of(cells).strip().endswith(":") and len(filled(cells)) == 2
    if not values or is_note(cells) or is_setting:
        return False
    numeric = [
        at for at in filled(cells) if any(kind_of(cell_at(x, at)) == "number" for x in below)
    ]
    if not numeric:
        return True
    if len(values) > 1 and all(_YEAR.fullmatch(cells[at]) for at in values):
        steps = [int(cells[b]) - int(cells[a]) for a, b in pairwise(values)]
        is_scale = min(steps) * max(steps) > 0 and (len(steps) > 1 or abs(steps[0]) in (1, 5, 10))
        return not is_scale or all(_YEAR.fullmatch(cell_at(below[0], at)) for at in values)

    def is_name(at: int) -> bool:
        if len(cells[at].split()) > 1 and (number := parse_number(cells[at])):
            under = (parse_number(cell_at(row, at)) for row in below)
            return number.unit[:1].isalpha() and not any(n and n.unit for n in under)
        return kind_of(cells[at]) == "word"

    names = {cells[at] for at in numeric if is_name(at)}
    corner = kind_of(cells[0]), kind_of(below[0][0])
    if corner in (("date", "date"), ("number", "number")) and cells[0] not in names:
        return True
    numbers_columns = corner == ("word", "date") and all(
        cells[at].strip().isdecimal() for at in values
    )
    return 2 * len(names) <= len(numeric) and not numbers_columns


class _Merit(NamedTuple):
    """How well a row serves as a header. An earlier field outweighs all later ones."""

    names_most_numbers: bool
    is_not_units: bool
    distinct_names: int
    is_not_note: bool
    is_as_wide: bool
    is_adjacent: bool


def _header(head: list[Row], above: range, shape: Shape, origin: Origin) -> int:
    """Of the rows above a run, the one that best names its columns of numbers, or -1."""

    def merit(at: int) -> _Merit:
        row, is_adjacent = head[at][1], gap_between(head[at], head[at + 1]) == 0
        cells = names_in(row, origin)
        names = {cell.strip() for cell in cells if kind_of(cell) != "missing" or cell == "Na"}
        if origin.delimiter and len(cells) == shape.width - 1:
            cells = ["", *cells]
        # pandas and R leave the column of row numbers without a name.
        counts = {n: count for n, count in shape.numbers.items() if n or cells[0].strip()}
        named = sum(count for n, count in counts.items() if cell_at(cells, n).strip() in names)
        is_prose = origin.delimiter == " " and len(cells) != shape.width
        is_title = len(filled(cells)) == 1 < len(shape.numbers) and len(cells) > len(row)
        is_other = is_prose or is_title or shape.has_labels(cells, "date")
        units = sum(bool(UNIT.fullmatch(name)) for name in names)
        is_lone_name = is_adjacent and len(names) == len(shape.numbers) == 1
        return _Merit(
            names_most_numbers=(2 * named > sum(counts.values()) or not counts) and not is_other,
            is_not_units=2 * units <= len(names) or is_lone_name,
            distinct_names=min(len(names - {cells[0].strip()}), shape.width - 1),
            is_not_note=not is_note(row) and not cells[0].rstrip().endswith(":"),
            is_as_wide=len(row) == shape.width,
            is_adjacent=is_adjacent,
        )

    # Of equals the first is taken, since units and descriptions stand under the names.
    best = max(above, key=merit, default=-1)
    return best if best >= 0 and merit(best).names_most_numbers else -1


def names_in(cells: list[str], origin: Origin) -> list[str]:
    """A header's cells, without the # that NumPy and many instruments put before them."""
    if origin.delimiter == " " and cells[0] == "#":
        return cells[1:] or [""]
    is_marked = cells[0].startswith("# " if origin.delimiter != " " else "#")
    is_count = cells[0].startswith("# of ")
    return [cells[0][1:], *cells[1:]] if origin.delimiter and is_marked and not is_count else cells
