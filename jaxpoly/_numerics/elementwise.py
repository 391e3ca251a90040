"""Running a function that is written for NumPy and JAX alike, by the route that suits its input."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.dispatch import runs_in_numpy
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import as_numbers, as_result, if_concrete, standard_promotion

_WORK_PER_PASS = 2**11  # NumPy's overhead for going through one table, however few the values


@standard_promotion
def apply(function: Callable[..., Any], shared: Any, x: Any, *, keep_digits: bool = False) -> Array:
    """`function(shared, x)` in the default float type.

    With `keep_digits`, a concrete `x` that is not a JAX array is not rounded to that type first.
    """
    if not isinstance(x, jax.Array):
        x = as_numbers(x)
    default_is_narrower = jnp.result_type(float) != np.float64
    if keep_digits and default_is_narrower and isinstance(x, np.ndarray):
        result = if_concrete(lambda known: _by_numpy(function, known, x), shared, otherwise=None)
    else:
        result = in_numpy(function, shared, x)
    return compiled(function, shared, x) if result is None else result


def in_numpy(function: Callable[..., Any], shared: Any, x: Reals, passes: int = 1) -> Array | None:
    """`function(shared, x)` by NumPy, which takes so many `passes`; None if it must be compiled."""
    if not runs_in_numpy(shared, x, work=x.size + passes * _WORK_PER_PASS):
        return None
    with np.errstate(over="ignore"):
        rounded = np.asarray(x, jnp.result_type(float))
        return _by_numpy(function, shared, rounded)


def _by_numpy(function: Callable[..., Any], shared: Any, x: np.ndarray) -> Array | None:
    """In the float type of `x`. None for a singular matrix, where JAX gives NaN."""
    with np.errstate(all="ignore"):
        shared = jax.tree.map(lambda leaf: np.asarray(leaf, x.dtype), shared)
        try:
            # With no dimension, NumPy would take Python's floats for float64.
            result = function(shared, np.atleast_1d(x))
        except np.linalg.LinAlgError:
            return None
    return as_result(result if x.ndim else result[0])


@standard_promotion
def compiled(function: Callable[..., Any], shared: Any, x: Any) -> Array:
    """As `apply`, always in JAX."""
    return _by_jax(function, jax.tree.map(as_result, shared), as_result(x))


@jax.jit(static_argnums=0)
def _by_jax(function: Callable[..., Any], shared: Any, x: Array) -> Array:
    return on_any_mesh(function)(shared, x)
