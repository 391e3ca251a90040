"""Streaming samples to CSV, Parquet or NumPy files."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxpoly._errors import import_extra
from jaxpoly._files.write.atomic import atomic_output, is_stream
from jaxpoly._files.write.csv_text import format_header, format_rows

# Text takes several times the memory of the numbers, so it is made in small pieces.
_CSV_BLOCK_CELLS = 2**16
_ROW_GROUP_CELLS = 2**21


@dataclass(frozen=True)
class _Schema:
    names: Sequence[str]
    whole: Sequence[bool]
    rows: int


_Writer = Callable[[BinaryIO, _Schema, Iterator[np.ndarray]], None]


def write_samples(
    destination: str | os.PathLike[str] | None,
    names: Sequence[str],
    batches: Iterable[np.ndarray],
    *,
    rows: int,
    whole: Sequence[bool],
) -> None:
    """Write batches as they come, in memory that does not grow with `rows`.

    Args:
        destination: A .csv, .parquet or .npy file, which appears whole or not at all. None is
            CSV on standard output, where a closed pipe raises `BrokenPipeError`.
        names: The `d` column names. A .npy file does not keep them.
        batches: Arrays of shape `(m, d)`.
        rows: The number of rows in all batches together.
        whole: For each column, whether it holds counts. CSV and Parquet have these as integers.
    """
    if len(whole) != len(names):
        raise ValueError(f"`whole` has {len(whole)} entries, but there are {len(names)} names.")
    schema = _Schema(names, [bool(flag) for flag in whole], int(rows))
    checked = _checked(batches, schema)
    if destination is None:
        sys.stdout.flush()
        _write_csv(sys.stdout.buffer, schema, checked)
        sys.stdout.buffer.flush()
        return
    write = _writer_for(Path(destination))
    with atomic_output(destination) as file:
        write(file, schema, checked)


def _writer_for(path: Path) -> _Writer:
    writers = {".csv": _write_csv, ".parquet": _write_parquet, ".npy": _write_npy}
    if writer := writers.get(path.suffix.lower()):
        return writer
    if is_stream(path):
        return _write_csv
    raise ValueError(f"{path}: cannot tell what to write. End the name in .csv, .parquet or .npy.")


def _checked(batches: Iterable[np.ndarray], schema: _Schema) -> Iterator[np.ndarray]:
    count, width = 0, len(schema.names)
    count_columns = [column for column, is_whole in enumerate(schema.whole) if is_whole]
    for batch in batches:
        values = np.asarray(batch, dtype=np.float64)
        if values.ndim != 2 or values.shape[1] != width:
            raise ValueError(f"A batch has shape {values.shape}; it must be (m, {width}).")
        for column in count_columns:
            counts = values[:, column]
            if (fractions := counts[np.abs(counts) > np.abs(np.trunc(counts))]).size:
                raise ValueError(
                    f"{schema.names[column]!r} is marked as whole but has {fractions[0]}."
                )
        count += len(values)
        if len(values):
            yield values
    if count != schema.rows:
        raise ValueError(f"The batches hold {count} rows, but `rows` is {schema.rows}.")


def _pieces(batches: Iterator[np.ndarray], cells: int) -> Iterator[np.ndarray]:
    for batch in batches:
        step = max(1, cells // batch.shape[1])
        for start in range(0, len(batch), step):
            yield batch[start : start + step]


def _write_csv(file: BinaryIO, schema: _Schema, batches: Iterator[np.ndarray]) -> None:
    file.write(format_header(schema.names))
    for piece in _pieces(batches, _CSV_BLOCK_CELLS):
        file.write(format_rows(piece, schema.whole))


def _write_npy(file: BinaryIO, schema: _Schema, batches: Iterator[np.ndarray]) -> None:
    header = {"descr": "<f8", "fortran_order": False, "shape": (schema.rows, len(schema.names))}
    np.lib.format.write_array_header_1_0(file, header)
    for batch in batches:
        file.write(np.ascontiguousarray(batch, dtype="<f8").data)


def _write_parquet(file: BinaryIO, schema: _Schema, batches: Iterator[np.ndarray]) -> None:
    arrow = import_extra("pyarrow", "parquet", "Writing .parquet files")
    parquet = import_extra("pyarrow.parquet", "parquet", "Writing .parquet files")
    types = [arrow.int64() if is_whole else arrow.float64() for is_whole in schema.whole]
    fields = arrow.schema(zip(schema.names, types, strict=True))

    def to_arrow(values: np.ndarray, name: str, is_whole: bool) -> object:
        if is_whole and (unfit := values[~(np.abs(values) < 2.0**63)]).size:
            raise ValueError(
                f"{name!r} has the count {unfit[0]}, which Parquet's integers cannot hold. "
                "Write .csv or .npy instead."
            )
        data = np.ascontiguousarray(values, dtype=np.int64 if is_whole else np.float64)
        # `pyarrow.array` imports pandas wherever that is installed.
        kind = arrow.int64() if is_whole else arrow.float64()
        return arrow.Array.from_buffers(kind, len(data), [None, arrow.py_buffer(data)])

    # Dictionaries only slow down columns in which no value repeats.
    repeating = [name for name, flag in zip(schema.names, schema.whole, strict=True) if flag]
    with parquet.ParquetWriter(file, fields, use_dictionary=repeating) as writer:
        for group in _row_groups(batches):
            columns = list(map(to_arrow, group.T, schema.names, schema.whole))
            writer.write_table(arrow.Table.from_arrays(columns, schema=fields))


def _row_groups(batches: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Join small batches: the writer keeps a record of each row group until the end."""
    pending, cells = [], 0
    for piece in _pieces(batches, _ROW_GROUP_CELLS):
        pending.append(piece.copy())  # the caller may refill its array
        cells += piece.size
        if cells >= _ROW_GROUP_CELLS // 2:
            yield np.concatenate(pending)
            pending, cells = [], 0
    if pending:
        yield np.concatenate(pending)
