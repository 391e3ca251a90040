"""The columns of a Parquet file."""

from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxpoly._errors import import_extra
from jaxpoly._files.cells import show
from jaxpoly._files.limits import MAX_FILE_BYTES, MIB, check_shape
from jaxpoly._files.read.columns import TRUTH, TextColumn, without_codes
from jaxpoly._files.read.rows import Options, Origin
from jaxpoly._labels import index_columns

_PURPOSE = "Reading .parquet files"

# Floats with NaN for gaps, or labels with None. Labels with an order stay an Arrow array.
Values = np.ndarray | Any


class ParquetSource:
    """Reads only the columns that are asked for."""

    def __init__(self, path: Path, file: Any, options: Options) -> None:
        self._origin = Origin(path, options)
        self._file = file
        self._arrow = import_extra("pyarrow", "parquet", _PURPOSE)
        self._schema = file.schema_arrow
        self.names: list[str] = self._schema.names
        self.index = index_columns(self._schema)
        metadata = file.metadata
        check_shape(path, metadata.num_rows, len(self.names))
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        if sum(group.total_byte_size for group in groups) > 2 * MAX_FILE_BYTES:
            raise ValueError(
                f"{path} unpacks to more than the limit of {2 * MAX_FILE_BYTES // MIB:,} MiB. "
                "Save only the rows and columns that you need."
            )
        if metadata.num_rows == 0:
            raise ValueError(f"{path} has column names but no rows of data. Export it again.")

    def read(self, position: int, is_asked: bool) -> Values | str:
        """The column's values, or the reason why it has none."""
        types, field = self._arrow.types, self._schema.field(position)
        kind = field.type.value_type if types.is_dictionary(field.type) else field.type
        if types.is_null(kind):
            return "empty"
        if types.is_temporal(kind):
            return "date"
        if types.is_boolean(kind):
            return self._read_numbers(field.name, is_decimal=False) if is_asked else TRUTH
        if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
            return self._read_numbers(field.name, is_decimal=types.is_decimal(kind))
        if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
            if is_asked and getattr(field.type, "ordered", False):
                return self._read_ordered(field.name)
            return self._read_text(field.name, is_asked)
        return f"type {kind}"

    def dates(self) -> dict[str, np.ndarray]:
        """The columns of dates or times, but not of times of day."""
        types = self._arrow.types
        names = [
            x.name for x in self._schema if types.is_date(x.type) or types.is_timestamp(x.type)
        ]
        table = self._file.read(columns=names)
        return {name: np.array(table[name].to_pylist(), dtype=object) for name in names}

    def _read_numbers(self, name: str, *, is_decimal: bool) -> np.ndarray | str:
        blocks = []
        for batch in self._file.iter_batches(columns=[name]):
            # Arrow's direct cast of decimals is not correctly rounded.
            column = batch.column(0).cast("string") if is_decimal else batch.column(0)
            blocks.append(_to_numpy(column.cast("float64", safe=False)))
        values = np.concatenate(blocks)
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise ValueError(
                f"{self._origin.at(int(infinite[0]) + 1)}: column {show(name)} has "
                f"{values[infinite[0]]}, which is not a finite number. Correct it, or make it null."
            )
        return without_codes(values, self._origin)

    def _read_ordered(self, name: str) -> Values:
        column = self._file.read(columns=[name]).column(0).combine_chunks()
        is_missing = np.isin(np.array(column.to_pylist()), self._origin.options.missing)
        return column.take(self._arrow.array(np.arange(len(column)), mask=is_missing))

    def _read_text(self, name: str, is_asked: bool) -> np.ndarray | str:
        column, row = TextColumn(name, self._origin, is_asked=is_asked), 1
        for batch in self._file.iter_batches(columns=[name]):
            cells = [cell or "" for cell in batch.column(0).to_pylist()]
            column.add(cells, range(row, row + len(cells)))
            row += len(cells)
        return column.read(column.marks)


def _to_numpy(column: Any) -> np.ndarray:
    # Arrow's own `to_numpy` imports pandas wherever that is installed.
    validity, data = column.buffers()
    span = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, np.float64, span.stop)[span]
    if column.null_count == 0:
        return values
    is_valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span]
    return np.where(is_valid, values, np.nan)


@contextmanager
def open_parquet(path: Path, options: Options) -> Generator[ParquetSource]:
    """A Parquet file as a source of columns."""
    arrow = import_extra("pyarrow", "parquet", _PURPOSE)
    parquet = import_extra("pyarrow.parquet", "parquet", _PURPOSE)
    with path.open("rb") as file:
        try:
            yield ParquetSource(path, parquet.ParquetFile(file), options)
        except (arrow.ArrowException, OSError) as error:
            raise ValueError(
                f"{path} cannot be read as Parquet ({str(error).strip()}). Export it again."
            ) from error
