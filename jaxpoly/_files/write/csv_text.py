"""Names and numbers as lines of CSV."""

import re
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import orjson

from jaxpoly._files.names import escape_name


def format_header(names: Sequence[str]) -> bytes:
    # Quote more than commas, so that no reader takes a semicolon or a space for the separator.
    cells = (
        cell if re.fullmatch(r"[\w.]+", cell) else '"' + cell.replace('"', '""') + '"'
        for cell in map(escape_name, names)
    )
    return (",".join(cells) + "\n").encode()


def format_rows(block: np.ndarray, whole: Sequence[bool]) -> bytes:
    """One line per row, each number in the shortest form that reads back exactly."""
    runs, start = [], 0
    for is_whole, columns in groupby(whole):
        stop = start + len(list(columns))
        runs.append(_format_run(block[:, start:stop], is_whole))
        start = stop
    lines = runs[0] if len(runs) == 1 else map(b",".join, zip(*runs, strict=True))
    return b"\n".join(lines) + b"\n"


def _format_run(values: np.ndarray, is_whole: bool) -> list[bytes]:
    """The text of each row, for neighbouring columns of one kind."""
    # JSON has no infinity or NaN, and orjson no integers beyond 64 bits.
    if not (np.abs(values) < (2.0**63 if is_whole else np.inf)).all():
        spell = "{:.0f}".format if is_whole else repr
        return [",".join(map(spell, row)).encode() for row in values.tolist()]
    values = np.ascontiguousarray(values, dtype=np.int64 if is_whole else np.float64)
    return orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].split(b"],[")
