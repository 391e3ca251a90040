"""Streaming samples to CSV, workbooks, Parquet or NumPy files."""

import struct
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxpoly._errors import import_extra
from jaxpoly._files.write.atomic import atomic_output
from jaxpoly._files.write.column import Column
from jaxpoly._files.write.csv_text import write_csv
from jaxpoly._files.write.workbook import write_workbook

_ROW_GROUP_CELLS = 2**20

Batches = Iterable[np.ndarray]


def write_samples(path: Path | None, columns: Sequence[Column], batches: Batches, n: int) -> None:
    """Write `n` rows as they come, in the format of the suffix, and else as CSV.

    The file appears whole or not at all. None is standard output.
    """
    if path is None:
        sys.stdout.flush()
        write_csv(sys.stdout.buffer, columns, batches)
        sys.stdout.buffer.flush()
        return
    with atomic_output(path) as file:
        match path.suffix.lower():
            case ".npy":
                _write_npy(file, columns, batches, n)
            case ".parquet":
                _write_parquet(file, columns, batches)
            case ".xlsx":
                write_workbook(file, columns, batches, n)
            case _:
                write_csv(file, columns, batches)


def _typed(columns: Sequence[Column], batch: np.ndarray) -> list[np.ndarray]:
    return list(map(Column.typed, columns, batch.T))


def _write_npy(file: BinaryIO, columns: Sequence[Column], batches: Batches, n: int) -> None:
    """A matrix of floats or, since that cannot hold labels, records with a field for each name."""
    fields = np.dtype([(column.name, column.typed(np.zeros(0)).dtype) for column in columns])
    has_labels = any(column.levels for column in columns)
    descr, shape = (fields.descr, (n,)) if has_labels else ("<f8", (n, len(columns)))
    # NumPy's own writer of headers fails on names outside Latin-1.
    header = ascii({"descr": descr, "fortran_order": False, "shape": shape}).encode()
    header += b" " * (-(len(header) + 13) % 64) + b"\n"
    file.write(np.lib.format.magic(2, 0) + struct.pack("<I", len(header)) + header)
    for x in batches:
        block = np.rec.fromarrays(_typed(columns, x), fields) if has_labels else x.astype("<f8")
        file.write(block.tobytes())


def _write_parquet(file: BinaryIO, columns: Sequence[Column], batches: Batches) -> None:
    arrow = import_extra("pyarrow", "parquet", "Writing .parquet files")
    parquet = import_extra("pyarrow.parquet", "parquet", "Writing .parquet files")

    def to_arrow(column: Column, draws: np.ndarray) -> Any:
        if column.levels:
            labels, codes = arrow.array(column.labels), arrow.array(draws.astype(np.int32))
            if column.labels.dtype.kind != "U":
                return labels.take(codes)
            return arrow.DictionaryArray.from_arrays(codes, labels, ordered=True)
        data = column.typed(draws)
        # `pyarrow.array` imports pandas wherever that is installed.
        kind = arrow.from_numpy_dtype(data.dtype)
        return arrow.Array.from_buffers(kind, len(data), [None, arrow.py_buffer(data)])

    schema = arrow.schema((column.name, to_arrow(column, np.zeros(0)).type) for column in columns)
    # Dictionaries only slow down columns in which no value repeats.
    repeating = [column.name for column in columns if column.is_count or column.levels]
    with parquet.ParquetWriter(file, schema, use_dictionary=repeating) as writer:
        for group in _row_groups(batches):
            writer.write_table(arrow.table(list(map(to_arrow, columns, group.T)), schema=schema))


def _row_groups(batches: Batches) -> Iterator[np.ndarray]:
    """Join small batches: the writer keeps a record of each row group until the end."""
    pending: list[np.ndarray] = []
    for batch in batches:
        pending.append(batch)
        if sum(each.size for each in pending) >= _ROW_GROUP_CELLS:
            yield np.concatenate(pending)
            pending = []
    if pending:
        yield np.concatenate(pending)
