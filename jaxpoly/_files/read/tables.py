"""Reading the numeric columns of a table."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from jaxpoly._errors import warn
from jaxpoly._files.cells import DecimalMark, show
from jaxpoly._files.limits import check_file, check_shape
from jaxpoly._files.names import NameIndex, name_in
from jaxpoly._files.read.columns import TextColumn
from jaxpoly._files.read.header import find_header
from jaxpoly._files.read.parquet import open_parquet
from jaxpoly._files.read.records import body_blocks
from jaxpoly._files.read.rows import Sheet
from jaxpoly._files.read.sheets import open_sheet

_HEAD_ROWS = 200
_HEAD_CELLS = 50_000
_DATE_NAME = re.compile(r"(?:.*[\W_])?(?:date|datum|fecha)", re.IGNORECASE)
# The years 1954 to 2119 as a spreadsheet counts days, and dates written as 20120131.
_DATE_RANGES = ((20_000, 80_000), (1900_01_01, 2100_12_31))

# From a column's position to its numbers, or to the reason why it has none.
_ColumnReader = Callable[[int], np.ndarray | str]


@dataclass(frozen=True)
class Table:
    """The numeric columns of a file.

    Attributes:
        columns: float64 arrays of one length, with NaN for missing values.
        skipped: for each other column, why: "date", "text", "empty" or "no name".
    """

    columns: dict[str, np.ndarray]
    skipped: dict[str, str]


def read_table(path: str | os.PathLike[str], columns: Sequence[str] | None = None) -> Table:
    """Read a .csv, .tsv, .txt, .xlsx or .parquet file.

    Args:
        path: The file.
        columns: The columns to read, in this order and under these spellings. Each must hold
            numbers. By default all numeric columns are read, in the file's order.

    Raises:
        ValueError: The file is malformed, ambiguous or too large.
        OSError: The file cannot be opened.
    """
    path = Path(path)
    check_file(path)
    if path.suffix.lower() == ".parquet":
        with open_parquet(path) as source:
            return _select(path, source.names, source.read, columns)
    with open_sheet(path) as sheet:
        text_columns = _read_columns(sheet)
    marks: set[DecimalMark] = {
        mark for column in text_columns if column.name for mark in column.marks
    }

    def read(position: int) -> np.ndarray | str:
        column = text_columns[position]
        if not column.name:
            return "" if column.skip_reason == "empty" else "no name"
        return column.skip_reason or column.values(marks)

    table = _select(path, [column.name for column in text_columns], read, columns)
    for column in text_columns:
        column.warn_of_totals()
    _warn_of_unlabelled_total(path, table)
    return table


def _read_columns(sheet: Sheet) -> list[TextColumn]:
    origin = sheet.origin
    head = list(islice(sheet.rows, _HEAD_ROWS))
    if not head:
        raise ValueError(f"{origin.path} is empty. Save or export it again.")
    width = max(len(cells) for _, cells in head)
    check_shape(origin.path, len(head), width)
    position = find_header(head[: max(10, _HEAD_CELLS // width)], origin)
    line, header = head[position]
    if position == len(head) - 1:
        raise ValueError(f"{origin.at(line)} has names, but no rows of data follow. Add the data.")
    columns = [TextColumn(name_in(cell), origin) for cell in header]
    for block in body_blocks(header, chain(head[position + 1 :], sheet.rows), origin):
        lines, rows = zip(*block, strict=True)
        for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
            column.add(cells, lines)
    return columns


def _select(
    path: Path, names: list[str], read: _ColumnReader, wanted: Sequence[str] | None
) -> Table:
    index = NameIndex(names)
    table = Table({}, {})
    if wanted is None:
        for position, name in enumerate(names):
            result = read(position)
            if isinstance(result, np.ndarray) and _holds_dates(name, result):
                result = "date"
            if isinstance(result, np.ndarray):
                _locate(path, index, name)
                table.columns[name] = result
            elif result:  # a column with neither name nor content is only spacing
                table.skipped[name or f"column {position + 1}"] = result
    else:
        for name in wanted:
            if name in table.columns:
                raise ValueError(f"Column {show(name)} is asked for twice. Name it once.")
            result = read(_locate(path, index, name))
            if isinstance(result, str):
                raise ValueError(
                    f"{path}: column {show(name)} does not hold numbers ({result or 'empty'}). "
                    "Leave it out, or convert it to numbers."
                )
            table.columns[name] = result
    if not table.columns:
        found = ", ".join(f"{show(name)} ({why})" for name, why in islice(table.skipped.items(), 8))
        raise ValueError(
            f"{path}: no column of numbers to read{f', only {found}' if found else ''}. "
            "A table needs a row of names, with numbers below."
        )
    return table


def _holds_dates(name: str, values: np.ndarray) -> bool:
    """Whether both name and range say that these numbers stand for dates."""
    return bool(_DATE_NAME.fullmatch(name)) and any(
        low <= np.nanmin(values) and np.nanmax(values) <= high for low, high in _DATE_RANGES
    )


def _locate(path: Path, index: NameIndex, name: str) -> int:
    positions = index.find(name)
    if not positions:
        raise ValueError(f"{path} has no column {show(name)}. {index.suggest(name)}")
    if len(positions) > 1:
        raise ValueError(
            f"{path}: columns {positions[0] + 1} and {positions[1] + 1} are both called "
            f"{show(name)}. Rename one of them."
        )
    return positions[0]


def _warn_of_unlabelled_total(path: Path, table: Table) -> None:
    def ends_in_sum(values: np.ndarray) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.nansum(values[:-1])
            is_sum = np.isclose(values[-1], total, rtol=1e-9, atol=0)
        # Among a few small counts, it happens by chance.
        return bool(is_sum and total != 0 and np.count_nonzero(values) > 5)

    if all(map(ends_in_sum, table.columns.values())):
        warn(f"{path}: the last row is the sum of the others. If it is not data, delete it.")
