"""The rows that belong to a table, each as wide as its header. Whatever is left out is reported."""

from collections.abc import Iterator
from itertools import islice

from jaxpoly._errors import warn
from jaxpoly._files.cells import kind_of, show
from jaxpoly._files.limits import check_shape
from jaxpoly._files.read.header import UNIT
from jaxpoly._files.read.rows import Origin, Row, filled, label_of
from jaxpoly._files.read.shape import Shape, gap_between, is_note
from jaxpoly._files.read.summaries import without_summaries

_BLOCK_CELLS = 20_000
_LEAST_BLOCK_ROWS = 200


def is_annotation(cells: list[str], shape: Shape) -> bool:
    """Whether a row between the names and the first numbers describes the columns."""
    words = shape.words(cells)
    if shape.has_labels(cells, "date") or not (words or shape.has_value(cells) or is_note(cells)):
        return False
    # One word under a label like the others' is a faulty record, unless it is a unit.
    is_record = len(words) == len(shape.numbers) == 1 and shape.has_labels(cells)
    return not is_record or bool(UNIT.fullmatch(words[0].strip()))


def record_blocks(
    header: list[str], rows: Iterator[Row], shape: Shape, origin: Origin
) -> Iterator[list[Row]]:
    """The table's rows in blocks, up to where it ends."""
    size = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // len(header))
    records = _records(header, rows, shape, origin)
    if origin.delimiter == " " and len(header) - 1 in shape.numbers:
        records = _without_remarks(records, len(header), shape, origin)
    block, count = list(islice(records, size)), 0
    while block:
        following = list(islice(records, size))
        if len(following) < size:
            block, following = without_summaries(block + following, origin), []
        count += len(block)
        check_shape(origin.path, count, len(header))
        yield [row if len(row[1]) == len(header) else _fit(row, header, origin) for row in block]
        block = following


def _records(header: list[str], rows: Iterator[Row], shape: Shape, origin: Origin) -> Iterator[Row]:
    """Rows of text interrupt a table. It goes on only if no blank line or new header sets off."""
    key = max(shape.numbers, key=shape.numbers.__getitem__, default=0)
    previous: Row | None = None
    text: list[Row] = []
    passed: list[Row] = []
    has_ended, spacing = False, None
    for row in rows:
        line, cells = row
        is_next = previous is not None and line == previous[0] + 1
        is_plain = len(cells) == shape.width and cells[key].lstrip("-.")[:1].isdigit()
        if is_next and is_plain and not text and cells[0][:1] != "#":  # nearly every row
            spacing = 0
        elif previous is not None:
            gap = gap_between(previous, row)
            spacing = gap if spacing is None else min(spacing, gap)  # some files are double-spaced
            is_apart = gap > spacing
            if cells == header or shape.is_text(cells, is_apart):
                is_new = cells != header and shape.is_heading(cells)
                has_ended |= (is_apart or is_new) and not is_note(cells)
                text.append(previous := row)
                continue
            if is_apart or text:
                is_other = origin.delimiter is not None and len(cells) != shape.width
                first = shape.labels.get(0)
                has_ended |= is_other or (first is not None and kind_of(cells[0]) == "number")
            if has_ended:
                text.append(row)
                break
            passed, text = passed + text, []
        previous = row
        yield row
    if passed:
        more = f", and {len(passed) - 1:,} more like it" * (len(passed) > 1)
        warn(f"{origin.at(passed[0][0])}: {_quote(passed[0])} is not data; left it out{more}.")
    if text := [row for row in text if label_of(row[1]).strip("`\x1a")]:
        last = max((line for line, _ in rows), default=text[-1][0])
        advice = f" To read another table, give {origin.options.spell('header', 'LINE')}."
        warn(
            f"{origin.at(text[0][0], last)}: {_quote(text[0])} starts a note or another table; "
            f"left that out.{advice * shape.has_value(text[-1][1])}"
        )


def _without_remarks(
    rows: Iterator[Row], width: int, shape: Shape, origin: Origin
) -> Iterator[Row]:
    """Words after a row's last number, where spaces separate the cells. None has been shifted."""
    first, count = None, 0
    for line, cells in rows:
        record, rest = cells[:width], cells[width:]
        if rest and kind_of(rest[0]) == "word" and rest[0] != "%" and not shape.words(record):
            first, count = first or (line, rest), count + 1
            cells = record
        yield line, cells
    if first:
        more = f", and {count - 1:,} more like it" * (count > 1)
        warn(
            f"{origin.at(first[0])}: {_quote(first)} is a remark after the data; left it out{more}."
        )


def _quote(row: Row) -> str:
    return show(" ".join(filter(None, row[1])))


def _fit(row: Row, header: list[str], origin: Origin) -> Row:
    """Pad or trim a row where that cannot hide a shifted cell, and refuse it elsewhere."""
    (line, cells), width, named = row, len(header), filled(header)[-1] + 1
    surplus = filled(cells[width:])
    # In text, a separator too many or too few moves every later cell to the wrong column.
    if origin.delimiter is not None and (surplus or len(cells) < named):
        advice = (
            "Put quotes around values that hold the separator, or name the extra column"
            if surplus
            else "Give each column a cell, even if empty, or delete the line"
        )
        raise ValueError(
            f"{origin.at(line)} has {len(cells)} cell{'s' * (len(cells) > 1)}, the last being "
            f"{show(cells[-1])}, but the header has {named}. {advice}. If the names are on "
            f"another line, give {origin.options.spell('header', 'LINE')}."
        )
    if surplus:
        stray = cells[width + surplus[0]]
        warn(f"{origin.at(line)}: {show(stray)} has no column name above it; left it out.")
    return line, cells[:width] + [""] * (width - len(cells))
