"""Names, labels and numbers as lines of CSV."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import BinaryIO

import numpy as np
import orjson

from jaxpoly._files.names import escape_label, escape_name
from jaxpoly._files.write.column import Column

_BLOCK_CELLS = 2**16  # text takes several times the memory of the numbers


def write_csv(file: BinaryIO, columns: Sequence[Column], batches: Iterable[np.ndarray]) -> None:
    """Each number has the shortest form that reads back exactly."""
    file.write(b",".join(_quoted(escape_name(column.name)) for column in columns) + b"\n")
    # Neighbouring numbers of one type are spelled together; each column of labels is by itself.
    kinds = [column if column.levels else column.is_count for column in columns]
    runs = [list(run) for _, run in groupby(range(len(columns)), kinds.__getitem__)]
    labels = {run[0]: _spelled_labels(columns[run[0]]) for run in runs if columns[run[0]].levels}
    step = max(1, _BLOCK_CELLS // len(columns))
    for block in (x[start : start + step] for x in batches for start in range(0, len(x), step)):
        parts = [
            labels[run[0]][block[:, run[0]].astype(int)]
            if run[0] in labels
            else _spelled_numbers(block[:, run[0] : run[-1] + 1], columns[run[0]].is_count)
            for run in runs
        ]
        lines = parts[0] if len(parts) == 1 else map(b",".join, zip(*parts, strict=True))
        file.write(b"\n".join(lines) + b"\n")


def _quoted(cell: str) -> bytes:
    # Quote more than commas, so that no reader takes a semicolon or a space for the separator.
    return (cell if re.fullmatch(r"[\w.]+", cell) else '"' + cell.replace('"', '""') + '"').encode()


def _spelled_labels(column: Column) -> np.ndarray:
    cells = (escape_label(x) if isinstance(x, str) else str(x) for x in column.labels.tolist())
    return np.array([_quoted(cell) for cell in cells], dtype=object)


def _spelled_numbers(values: np.ndarray, is_count: bool) -> list[bytes]:
    # JSON has no infinity or NaN, and orjson no integers beyond 64 bits.
    if not (np.abs(values) < (2.0**63 if is_count else np.inf)).all():
        spell = "{:.0f}".format if is_count else repr
        return [",".join(map(spell, row)).encode() for row in values.tolist()]
    values = np.ascontiguousarray(values, dtype=np.int64 if is_count else np.float64)
    return orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].split(b"],[")
