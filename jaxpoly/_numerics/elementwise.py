"""Running a function that is written for NumPy and JAX alike, wherever its input is."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    if_concrete,
    is_traced,
    standard_promotion,
)

# In values. NumPy gets through this many sooner than JAX compiles; its every pass costs some more.
_BEFORE_COMPILING, _PER_PASS = 2**19, 2**11


@standard_promotion
def apply(function: Callable[..., Any], shared: Any, x: Any, *, keep_digits: bool = False) -> Array:
    """`function(shared, x)` in the default float type.

    With `keep_digits`, a concrete `x` that is not a JAX array is not rounded to that type first.
    """
    x = x if isinstance(x, jax.Array) else as_numbers(x)
    if keep_digits and isinstance(x, np.ndarray) and jnp.result_type(float) != np.float64:
        result = if_concrete(lambda table: _run(function, table, x), shared, otherwise=None)
    else:
        result = in_numpy(function, shared, x)
    return compiled(function, shared, x) if result is None else result


def in_numpy(function: Callable[..., Any], shared: Any, x: Reals, passes: int = 1) -> Array | None:
    """`function(shared, x)` by NumPy; or None where it should be compiled.

    That is where anything is traced or was put on particular devices, and once the calls with this
    shape have taken about as long as compiling does.
    """
    if is_traced(shared, x) or getattr(x, "committed", False):
        return None
    if next(_calls(function, x.shape, passes)) * (x.size + passes * _PER_PASS) > _BEFORE_COMPILING:
        return None
    with np.errstate(over="ignore"):
        return _run(function, shared, np.asarray(x, jnp.result_type(float)))


@functools.lru_cache(maxsize=1024)
def _calls(*signature: Hashable) -> Iterator[int]:
    return itertools.count(1)


def _run(function: Callable[..., Any], shared: Any, x: np.ndarray) -> Array | None:
    with np.errstate(all="ignore"):
        shared = jax.tree.map(lambda leaf: np.asarray(leaf, x.dtype), shared)
        try:
            # With no dimension, NumPy would take Python's floats for float64.
            result = function(shared, np.atleast_1d(x))
        except np.linalg.LinAlgError:  # JAX gives NaN
            return None
    return as_result(result if x.ndim else result[0])


@standard_promotion
def compiled(function: Callable[..., Any], shared: Any, x: Any) -> Array:
    """As `apply`, always in JAX."""
    return _on_any_mesh(function, jax.tree.map(as_result, shared), as_result(x))


@jax.jit(static_argnums=0)
def _on_any_mesh(function: Callable[..., Any], shared: Any, x: Array) -> Array:
    return on_any_mesh(function)(shared, x)
