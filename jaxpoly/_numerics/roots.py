"""Elementwise root finding in NumPy or JAX, differentiated implicitly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics.arrays import Flags, Reals, Scalar
from jaxpoly._numerics.loops import while_loop
from jaxpoly._numerics.precision import namespace

Elementwise = Callable[[Float[Array, "*batch"]], Float[Array, "*batch"]]


class _Search(NamedTuple):
    """The state of `bracketed_newton`."""

    x: Any
    low: Any
    high: Any
    is_moving: Any
    steps_taken: Any


class _Bisection(NamedTuple):
    x: Any
    step: Any


def with_slope(function: Elementwise, x: Array) -> tuple[Array, Array]:
    """An elementwise function's values, and its slopes there."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def bracketed_newton(
    value_and_slope: Callable[[Any], tuple[Reals, Reals]],
    low: Reals,
    high: Reals,
    start: Reals,
    tolerance: Reals | Scalar,
    steps: int = 60,
) -> Any:
    """Where an increasing function crosses zero in [low, high], or the end nearest to that.

    A Newton step that leaves the bracket is replaced by a bisection. Stops when every step is
    below `tolerance`. Runs in NumPy if the bracket and the start are NumPy's. Not differentiable:
    see `implicit`.
    """
    xp = namespace(low, high, start)

    def advance(state: _Search) -> _Search:
        x = state.x
        value, slope = value_and_slope(x)
        low = xp.where(value < 0, x, state.low)
        high = xp.where(value > 0, x, state.high)
        newton = xp.where(value == 0, x, x - value / slope)
        # XLA may round `value` differently for each of its uses, and so leave a root that has been
        # found just outside the bracket. A bisection would then throw it away.
        clipped = xp.minimum(xp.maximum(newton, low), high)
        new = xp.where(abs(clipped - newton) <= tolerance, clipped, (low + high) / 2)
        return _Search(new, low, high, xp.any(abs(new - x) > tolerance), state.steps_taken + 1)

    def goes_on(state: _Search) -> Any:
        return state.is_moving & (state.steps_taken < steps)

    x, low, high = xp.broadcast_arrays(start, low, high)
    true = xp.any(x == x) | True  # inside `shard_map`, it must vary between devices as x does
    first = _Search(x, low.astype(x.dtype), high.astype(x.dtype), true, xp.array(0))
    with np.errstate(all="ignore"):
        return while_loop(goes_on, advance, first).x


def bisect(is_short: Callable[[Any], Flags], middle: Reals, reach: float, steps: int) -> Reals:
    """Where `is_short` turns false, within `reach` of `middle`."""

    def halve(state: _Bisection) -> _Bisection:
        x, step = state
        return _Bisection(x + namespace(x).where(is_short(x), step, -step), step / 2)

    first = _Bisection(middle, step=np.asarray(reach / 2, middle.dtype))
    last_step = reach / 2**steps
    return while_loop(lambda state: state.step >= last_step, halve, first).x


def implicit(function: Callable[[Any], Reals], root: Reals) -> Any:
    """`root`, a zero of `function`, with derivatives of every order in what that closes over."""
    if namespace(root) is np:
        return root

    def divide_by_slope(linear: Elementwise, y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1, slope)

    return jax.lax.custom_root(
        function, jax.lax.stop_gradient(root), lambda _, x: x, divide_by_slope
    )


def solve(
    function: Elementwise, low: Array, high: Array, start: Array, tolerance: Reals | Scalar
) -> Array:
    """The differentiable zero of an increasing `function` in [low, high]."""
    low, high, start, tolerance = jax.lax.stop_gradient((low, high, start, tolerance))

    def without_gradient(x: Array) -> tuple[Array, Array]:
        return jax.lax.stop_gradient(with_slope(function, x))

    return implicit(function, bracketed_newton(without_gradient, low, high, start, tolerance))
