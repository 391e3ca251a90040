"""Control flow for code that runs in NumPy or JAX alike: Python's own, unless an array is JAX's."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpoly._numerics.arrays import Flag, Indices, Reals
from jaxpoly._numerics.meshes import loop_state
from jaxpoly._numerics.precision import namespace

_T = TypeVar("_T")


def while_loop(going: Callable[[_T], Any], step: Callable[[_T], _T], state: _T) -> _T:
    """As `jax.lax.while_loop`."""
    if namespace(state) is not np:
        return jax.lax.while_loop(going, step, loop_state(state, step))
    while going(state):
        state = step(state)
    return state


def scan(step: Callable[[_T, Any], tuple[_T, Any]], state: _T, items: Any) -> tuple[_T, Any]:
    """As `jax.lax.scan`. A backward pass repeats each step, and so need not store its workings."""
    if namespace(state, items) is not np:
        state = loop_state(state, lambda s: step(s, jax.tree.map(itemgetter(0), items))[0])
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, items)
    leaves, structure = jax.tree.flatten(items)
    results = []
    for item in zip(*leaves, strict=True):
        state, result = step(state, structure.unflatten(item))
        results.append(result)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *results)


def map_rows(function: Callable[[Any], Any], items: Any) -> Any:
    """As `jax.lax.map`: `function` of each item along the first axis in turn, stacked."""
    _, results = scan(lambda _, item: (None, function(item)), None, items)
    return results


def repeat(count: int | jax.Array, step: Callable[[jax.Array, _T], _T], state: _T) -> _T:
    """`jax.lax.fori_loop` from 0, always compiled, and at home inside `shard_map`."""
    start = loop_state(state, lambda state: step(jax.numpy.asarray(0), state))
    return jax.lax.fori_loop(0, count, step, start)


def branch(condition: Flag, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
    """As `jax.lax.cond`."""
    if namespace(condition) is not np:
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def binned(bins: Indices, weights: Reals, count: int) -> Reals:
    """The sum of the weights in each of `count` bins."""
    xp = namespace(bins, weights)
    if xp is np:
        return np.bincount(bins, weights, minlength=count)
    return xp.bincount(bins, weights, length=count)


def in_any_batch(condition: Flag) -> Flag:
    """`condition` for any member of a `vmap`, so that a `branch` on it still skips its work."""
    return condition if namespace(condition) is np else _in_any_batch(condition)


@jax.custom_batching.custom_vmap
def _in_any_batch(condition: Any) -> jax.Array:
    return condition


@_in_any_batch.def_vmap
def _over_batch(size: int, batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_batch(condition.any()), False
