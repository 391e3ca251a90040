"""Control flow for code that runs in NumPy or JAX alike: Python's own, unless an array is JAX's."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpoly._numerics.arrays import Flag, Indices, Reals
from jaxpoly._numerics.precision import namespace

_T = TypeVar("_T")


def while_loop(going: Callable[[_T], Any], step: Callable[[_T], _T], state: _T) -> _T:
    if namespace(state) is not np:
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def scan(step: Callable[[_T, Any], tuple[_T, Any]], state: _T, items: Any) -> tuple[_T, Any]:
    """As `jax.lax.scan`. A backward pass repeats each step, and so need not store its workings."""
    if namespace(state, items) is not np:
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, items)
    leaves, structure = jax.tree.flatten(items)
    results = []
    for item in zip(*leaves, strict=True):
        state, result = step(state, structure.unflatten(item))
        results.append(result)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *results)


def branch(condition: Flag, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
    if namespace(condition) is not np:
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def binned(bins: Indices, weights: Reals, count: int) -> Reals:
    """The sum of the weights in each of `count` bins."""
    xp = namespace(bins, weights)
    return xp.bincount(bins, weights, **{"minlength" if xp is np else "length": count})


def in_any_batch(condition: Flag) -> Flag:
    """`condition` for any member of a `vmap`, so that a `branch` on it still skips its work."""
    return condition if namespace(condition) is np else _in_any_batch(condition)


@jax.custom_batching.custom_vmap
def _in_any_batch(condition: Any) -> jax.Array:
    return condition


@_in_any_batch.def_vmap
def _over_batch(size: int, batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_batch(condition.any()), False
