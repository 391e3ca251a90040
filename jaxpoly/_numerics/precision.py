"""Which float type a computation runs in.

Set-up from concrete inputs runs in float64 whatever `jax_enable_x64` says, and keeps its results
as NumPy arrays, which JAX casts when they are used. Traced inputs stay in the caller's type,
because `jax.enable_x64` does not carry through an outer `vmap` or `grad`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_P = ParamSpec("_P")
_T = TypeVar("_T")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value is not known yet."""
    leaves = jax.tree.leaves(trees)  # mostly NumPy's, for which `isinstance` is slow to say no
    return any(type(x) is not np.ndarray and isinstance(x, jax.core.Tracer) for x in leaves)


def runs_now(*trees: Any) -> bool:
    """Whether JAX gives numbers for these. Under `jit`, even work on constants gives tracers."""
    with jax.transfer_guard("allow"):
        return not (is_traced(trees) or is_traced(jax.lax.add(0, 0)))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for JAX arrays and tracers; otherwise NumPy, which has nothing to compile."""
    for leaf in jax.tree_util.tree_leaves(trees):
        # Set-up asks this thousands of times, and `isinstance` with `jax.Array` is slow to say no.
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):
            return jnp
    return np


def if_concrete(function: Callable[..., _T], *values: Any, otherwise: _T) -> _T:
    """`function(*values)` where the values are known now: numbers for a message, or a shortcut."""
    return otherwise if is_traced(values) else function(*values)


def stop_gradient(tree: _T) -> _T:
    """Without its derivatives. Concrete leaves stay as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def standard_promotion(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For entry points: our code is NumPy's too, so it broadcasts whatever the user's settings."""

    @functools.wraps(function)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return run


def as_numbers(value: Any) -> Any:
    """A float array of `value`: NumPy float64 unless it holds a tracer."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    return np.asarray(value, dtype=np.float64)


def stacked(leaves: Sequence[Any]) -> Any:
    """One array of `leaves`: NumPy unless one is traced."""
    return (jnp if is_traced(leaves) else np).stack(leaves)


def as_result(value: Any) -> Array:
    """The final cast: a JAX array of the default float type."""
    if is_traced(value) or isinstance(value, jax.Array):
        return jnp.asarray(value, dtype=float)
    with np.errstate(over="ignore"), jax.core.eval_context():
        return jax.device_put(np.asarray(value, dtype=jax.dtypes.canonicalize_dtype(float)))


def in_default_type(tree: _T) -> _T:
    """With its floats cast to JAX's default type, which may have changed since it was built."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)


@contextlib.contextmanager
def eager_float64() -> Iterator[None]:
    """Evaluate at once and in float64, even inside a user's `jit`."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def fresh(array: _T) -> _T:
    """A new view of a lasting NumPy array, for handing to JAX.

    JAX 0.10 remembers each array's cast by its identity, even after `jax_enable_x64` has changed.
    """
    return array.view() if isinstance(array, np.ndarray) else array


def to_host(tree: _T) -> _T:
    """With NumPy's arrays in place of JAX's."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def setup(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run a JAX function in float64, with NumPy results, unless an argument is traced."""

    def widen(leaf: Any) -> Any:
        is_float = isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype.kind == "f"
        return fresh(np.asarray(leaf, dtype=np.float64) if is_float else leaf)

    @functools.wraps(function)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if is_traced(args, kwargs):
            return function(*args, **kwargs)
        wide_args, wide_kwargs = jax.tree.map(widen, (args, kwargs))
        with eager_float64():
            return to_host(cast(Any, function)(*wide_args, **wide_kwargs))

    return run


def compiled_if_traced(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For code that runs in NumPy or JAX alike: NumPy if it can, else as one compiled program.

    Without this, a `grad` or `vmap` outside any `jit` would compile each operation on its own.
    """
    compiled: Any = eqx.filter_jit(function)

    @functools.wraps(function)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if is_traced(args, kwargs):
            return compiled(*args, **kwargs)
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return run
