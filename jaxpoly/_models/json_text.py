"""Strict JSON, laid out for people to read, and made a piece at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson


def json_pieces(value: Any, indent: bytes = b"\n") -> Iterator[bytes]:
    """An entry a line, down to lists and objects of plain values, which take one line each.

    Floats read back exactly. NaN and the infinities become null.
    """
    if isinstance(value, np.ndarray):
        value = list(value) if value.ndim > 1 else value.tolist()
    entries = value.values() if isinstance(value, dict) else value
    if not isinstance(value, dict | list) or {dict, list, np.ndarray}.isdisjoint(
        map(type, entries)
    ):
        yield orjson.dumps(value)
        return
    is_object = isinstance(value, dict)
    keys = [orjson.dumps(key) + b": " for key in value] if is_object else [b""] * len(value)
    yield b"{" if is_object else b"["
    for position, (key, entry) in enumerate(zip(keys, entries, strict=True)):
        yield b"," * (position > 0) + indent + b" " + key
        yield from json_pieces(entry, indent + b" ")
    yield indent + (b"}" if is_object else b"]")
