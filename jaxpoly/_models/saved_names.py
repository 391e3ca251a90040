"""The name of a variable or a factor in the saved format."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxpoly._models.fields import wrong

_DEEPEST_NAME = 8


def write_name(name: Hashable, depth: int = 0) -> Any:
    """A plain value; a tuple becomes a list."""
    if isinstance(name, np.str_ | np.number | np.bool_):
        name = name.item()
    if isinstance(name, tuple) and depth < _DEEPEST_NAME:
        return [write_name(part, depth + 1) for part in name]
    if name is None or isinstance(name, str):
        return name
    if isinstance(name, int) and -(2**63) <= name < 2**64:
        return name
    if isinstance(name, float) and math.isfinite(name):
        return name
    raise TypeError(
        f"The name {name!r} cannot be saved. A name must be text, a finite number, a bool, None "
        "or a tuple of these: build the vector with `str(name)`."
    )


def read_name(value: Any, depth: int = 0) -> Hashable:
    """The name that `write_name` wrote."""
    if isinstance(value, list) and depth < _DEEPEST_NAME:
        return tuple(read_name(part, depth + 1) for part in value)
    if isinstance(value, list | dict):
        raise wrong("name", f"a plain value, or lists of them up to {_DEEPEST_NAME} deep", value)
    return value
