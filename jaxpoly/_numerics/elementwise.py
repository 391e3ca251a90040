"""Running an elementwise function, written for NumPy and JAX alike, wherever its input is."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import as_result, if_concrete, standard_promotion

_FEW = 2**14  # NumPy is done with this many values long before JAX has compiled


@standard_promotion
def apply(function: Callable[..., Any], shared: Any, x: Any, *, keep_digits: bool = False) -> Array:
    """`function(shared, x)` in the default float type.

    With `keep_digits`, a concrete `x` that is not a JAX array is not rounded to that type first.
    """
    result = if_concrete(
        functools.partial(_in_numpy, function, keep_digits), shared, x, otherwise=None
    )
    return compiled(function, shared, x) if result is None else result


def _in_numpy(function: Callable[..., Any], keep_digits: bool, shared: Any, x: Any) -> Array | None:
    """None for many values, and for those that were put on particular devices."""
    if isinstance(x, jax.Array) and (x.committed or x.size > _FEW):
        return None
    dtype = np.dtype(np.float64 if keep_digits else jnp.result_type(float))
    with np.errstate(all="ignore"):
        x = np.asarray(x, dtype)
        if x.size > _FEW and dtype == jnp.result_type(float):
            return None
        shared = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), shared)
        return as_result(function(shared, x.ravel()).reshape(x.shape))


@standard_promotion
def compiled(function: Callable[..., Any], shared: Any, x: Any) -> Array:
    """As `apply`, always in JAX."""
    return _on_any_mesh(function, jax.tree.map(as_result, shared), as_result(x))


@jax.jit(static_argnums=0)
def _on_any_mesh(function: Callable[..., Any], shared: Any, x: Array) -> Array:
    return on_any_mesh(function)(shared, x)
