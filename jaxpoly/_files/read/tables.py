"""Reading the columns of a table."""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpoly._errors import listed, warn
from jaxpoly._files.cells import DecimalMark, kind_of, show
from jaxpoly._files.limits import MAX_HEAD_ROWS, check_file, check_shape
from jaxpoly._files.names import NameIndex, name_in
from jaxpoly._files.read.columns import TextColumn
from jaxpoly._files.read.encoding import warn_if_guessed
from jaxpoly._files.read.header import (
    Found,
    explain_absence,
    find_labels,
    find_tables,
    main_table,
    names_in,
)
from jaxpoly._files.read.parquet import Values, open_parquet
from jaxpoly._files.read.records import is_annotation, record_blocks
from jaxpoly._files.read.rows import Options, Origin, Row, Sheet, label_of
from jaxpoly._files.read.sheets import announce_sheet, open_sheets
from jaxpoly._files.read.summaries import rows_of_data

_HEAD_CELLS = 50_000
_CLEAR_TABLE_ROWS = 20
_DATE_NAME = re.compile(r"(?:.*[\W_])?(?:date|datum|fecha|yyyymm\w*)", re.IGNORECASE)
_SERIAL_DAYS = (20_000, 80_000)  # the years 1954 to 2119, as a spreadsheet counts days

# From a column's position to its values, or why it has none.
_ColumnReader = Callable[[int], Values | str]


class DataFile(NamedTuple):
    """The columns of a file.

    Attributes:
        columns: Numbers or labels, all of one length.
        skipped: For each other column, why, such as "date", "text", "empty" or "no name".
        preamble: Where the lines above the table are, if there are any.
        dates: The columns of dates that are numbers and, with `keeps_dates`, all others.
    """

    columns: dict[str, Values]
    skipped: dict[str, str]
    dates: dict[str, np.ndarray]
    preamble: str = ""


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    options: Options | None = None,
) -> DataFile:
    """Read these columns, or all numeric ones, from text, a workbook or Parquet.

    A column of text that is asked for is read as labels.

    Raises:
        ValueError: The file is malformed, ambiguous or too large.
        OSError: The file cannot be opened.
    """
    path, options = Path(path), options or Options()
    check_file(path)
    if path.suffix.lower() == ".parquet":
        with open_parquet(path, options) as source:
            read = partial(source.read, is_asked=bool(columns))
            table = _select(path, source.names, read, columns, source.index)
            return (
                table._replace(dates=table.dates | source.dates()) if options.keeps_dates else table
            )
    with open_sheets(path, options) as sheets:
        sheet, head, found = _locate_table(sheets, columns or ())
        texts, lines = _read_columns(sheet, head, found, columns or ())
    origin, names = sheet.origin, [column.name for column in texts]
    marks: set[DecimalMark] = set().union(*(column.marks for column in texts if column.name))
    table = _select(path, names, lambda at: texts[at].read(marks), columns)
    warn_if_guessed(path, origin.encoding, table.columns)
    last_named = max(at for at, name in enumerate(names) if name)
    for at, column in enumerate(texts):
        column.warn_of_doubts(is_past_names=at > last_named)
    kept = rows_of_data([x for x in table.columns.values() if x.dtype == float], lines, origin)
    above = found.header if found.header >= 0 else found.start
    preamble = origin.at(head[0][0], head[above - 1][0]) if above else ""
    dates = {x.name: np.array(x.dates) for x in texts if x.dates and x.skip_reason == "date"}
    values, dates = (
        {name: x[kept] for name, x in part.items()} for part in (table.columns, dates | table.dates)
    )
    return DataFile(values, table.skipped, dates, preamble)


def _locate_table(sheets: list[Sheet], wanted: Sequence[str]) -> tuple[Sheet, list[Row], Found]:
    """The sheet with the main table, its first rows, and where the table stands in them."""
    tables: list[tuple[Sheet, list[Row], Found]] = []
    absences: list[ValueError] = []
    for sheet in sheets:
        origin, stated = sheet.origin, sheet.origin.options.header
        head, cells = [], 0
        for row in sheet.rows:
            if not isinstance(stated, int) or row[0] >= stated:
                head.append(row)
                cells += len(row[1])
                check_shape(origin.path, 1, len(row[1]))
            if len(head) >= MAX_HEAD_ROWS or (cells > _HEAD_CELLS and len(head) > 20):
                break
        if found := find_tables(head, origin) or find_labels(head, wanted):
            tables += [(sheet, head, each) for each in found]
        else:
            absences.append(explain_absence(head, origin, len(head) < MAX_HEAD_ROWS))
        if any(each.rows >= _CLEAR_TABLE_ROWS for each in found):
            break  # later sheets need not be readable
    if not tables:
        raise absences[0]
    main = main_table([found for *_, found in tables])
    sheet, head, _ = next(table for table in tables if table[2] is main)
    announce_sheet(sheet, sheets)
    origin = sheet.origin
    for other, _, found in tables:
        if other is sheet and found.start < main.start:
            line, cells = head[found.header if found.header >= 0 else found.start]
            warn(
                f"{origin.at(line)}: {show(label_of(cells))} starts metadata or a smaller "
                f"table; left that out. To read it, give {origin.options.spell('header', line)}."
            )
            break
    return sheet, head, main


def _read_columns(
    sheet: Sheet, head: list[Row], found: Found, wanted: Sequence[str]
) -> tuple[list[TextColumn], np.ndarray]:
    """The columns, and the line of each row."""
    origin, rows = sheet.origin, head[found.start :]
    if found.header >= 0:
        between = head[found.header + 1 : found.start]
        notes = [row for row in between if is_annotation(row[1], found.shape)]
        rows = [row for row in between if row not in notes] + rows
        if notes:
            place, text = origin.at(notes[0][0], notes[-1][0]), " ".join(notes[0][1])
            warn(f"{place} holds units or notes, not data; left out {show(text)}.")
    header = _names(head, found, origin)
    index, lines = NameIndex(wanted), []
    columns = [TextColumn(x, origin, is_asked=bool(index.find(x))) for x in map(name_in, header)]
    for block in record_blocks(header, chain(rows, sheet.rows), found.shape, origin):
        numbers, cells = zip(*block, strict=True)
        lines.append(np.array(numbers))
        for column, texts in zip(columns, zip(*cells, strict=True), strict=True):
            column.add(texts, numbers)
    return columns, np.concatenate(lines)


def _names(head: list[Row], found: Found, origin: Origin) -> list[str]:
    data = [cells for _, cells in islice(head, found.start, found.start + found.rows)]
    width = found.shape.width if origin.delimiter else max(map(len, data))
    if found.header < 0:
        return [f"x{at}" for at in range(width)]
    names = names_in(head[found.header][1], origin)
    if origin.delimiter is None:
        return names + [""] * (width - len(names))
    # R writes no name above its row names, which are words or rising whole numbers.
    first = [cells[0] for cells in data]
    if len(names) == width - 1 and len(set(first)) == len(first) and any(row[-1] for row in data):
        is_rising = all(map(str.isdecimal, first)) and first == sorted(first, key=int)
        is_counted = is_rising and (origin.delimiter != "," or int(first[-1]) == len(first) > 2)
        if is_counted or all(kind_of(cell) in ("word", "date") for cell in first):
            if origin.delimiter == "," or not is_counted:
                warn(f"{origin.path} has one name too few; took its first column for row labels.")
            return ["", *names]
    return names


def _select(
    path: Path,
    names: list[str],
    read: _ColumnReader,
    wanted: Sequence[str] | None,
    row_labels: Sequence[str] = (),
) -> DataFile:
    index, table = NameIndex(names), DataFile({}, {}, {})
    for name in wanted or ():
        if name in table.columns:
            raise ValueError(f"Column {show(name)} is asked for twice. Name it once.")
        result = read(_position(path, index, name))
        if isinstance(result, str):
            raise ValueError(
                f"{path}: column {show(name)} holds neither numbers nor labels "
                f"({result or 'empty'}). Leave it out, or convert it."
            )
        table.columns[name] = result
    for at, name in enumerate(names if wanted is None else ()):
        result = read(at)
        is_numeric = isinstance(result, np.ndarray) and not _holds_dates(name, result)
        if is_numeric and name in row_labels:
            table.skipped[name] = "pandas index"
        elif is_numeric:
            _position(path, index, name)
            table.columns[name] = result
        elif why := result if isinstance(result, str) else "date":  # else it is only spacing
            table.skipped[name or f"column {at + 1}"] = why
            if isinstance(result, np.ndarray):
                table.dates[name] = result
    if not table.columns:
        found = listed(table.skipped, show=lambda name: f"{show(name)} ({table.skipped[name]})")
        raise ValueError(
            f"{path}: no column of numbers to read, only {found or 'blanks'}. To fit columns of "
            "labels, name them with `--columns`."
        )
    return table


def _holds_dates(name: str, values: np.ndarray) -> bool:
    """Whether these numbers are dates: 202401 to 20240131235959, or a spreadsheet's 45322."""
    low, high, is_named = np.nanmin(values), np.nanmax(values), bool(_DATE_NAME.fullmatch(name))
    if is_named and _SERIAL_DAYS[0] <= low and high <= _SERIAL_DAYS[1]:
        return True
    for digits in (6, 8, 10, 12, 14):
        if low / 10 ** (digits - 4) >= 1800 and high / 10 ** (digits - 4) < 2101:
            stamps = np.unique(values[~np.isnan(values)])
            month, day = stamps // 10 ** (digits - 6) % 100, stamps // 10.0 ** (digits - 8) % 100
            is_valid = (stamps % 1 == 0) & (month >= 1) & (month <= 12)
            is_valid &= (digits == 6) | ((day >= 1) & (day <= 31))
            return bool(is_valid.all()) and (is_named or len(stamps) > 3)
    return False


def _position(path: Path, index: NameIndex, name: str) -> int:
    positions = index.find(name)
    if not positions:
        raise ValueError(f"{path} has no column {show(name)}.{index.hint(name)}")
    if len(positions) > 1:
        raise ValueError(
            f"{path}: columns {positions[0] + 1} and {positions[1] + 1} are both called "
            f"{show(name)}. Rename one of them."
        )
    return positions[0]
