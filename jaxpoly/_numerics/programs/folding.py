"""The few operations of a jaxpr that indices are made with, in NumPy, which compiles nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
CALLS = {"jit", "closed_call", "checkpoint", "remat2", *CUSTOM_RULES}


def _broadcast(x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any):
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any):
    slices = map(slice, start_indices, limit_indices, strides or [1] * x.ndim)
    return x[tuple(slices)]


def _reshape(x: np.ndarray, new_sizes: Sequence[int], dimensions: Any, **_: Any):
    if dimensions is not None:
        x = x.transpose(dimensions)
    return x.reshape(new_sizes)


def _iota(shape: Sequence[int], dimension: int, **_: Any):
    return _broadcast(np.arange(shape[dimension]), shape, [dimension])


# These only move entries about. Each takes the operands, and then the equation's parameters.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "convert_element_type": lambda x, **_: x,
    "copy": lambda x, **_: x,
    "reshape": _reshape,
    "rev": lambda x, dimensions, **_: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda x, dimensions, **_: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}


def folded(equation: Any, operands: Sequence[np.ndarray]) -> np.ndarray | None:
    """The value of an equation whose operands are known, if it is one of the few."""
    name = equation.primitive.name
    if name in ARITHMETIC:
        value = ARITHMETIC[name](*operands)
    elif name in MOVES:
        value = MOVES[name](*operands, **equation.params)
    elif name == "iota":
        value = _iota(**equation.params)
    else:
        return None
    return np.asarray(value).astype(equation.outvars[0].aval.dtype, copy=False)


def called(equation: Any) -> Any:
    """The program that one of the `CALLS` runs."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]
