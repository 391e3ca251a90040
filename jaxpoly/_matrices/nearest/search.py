"""The two halves of a Newton step on a convex function: its direction and its length."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpoly._matrices.nearest.cone import Spectrum

_MAX_TRIALS = 30


class Point(NamedTuple):
    """A convex function at `position`, with the spectrum that its Hessian is built from."""

    position: Array
    value: Float[Array, ""]
    gradient: Array
    spectrum: Spectrum


def inner(left: Array, right: Array) -> Float[Array, ""]:
    return jnp.sum(left * right)


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    right_side: Array,
    diagonal: Array,
    reduction: Float[Array, ""] | float,
    max_steps: int,
) -> Array:
    """Solve `multiply(x) = right_side`, preconditioned by `diagonal`, to a relative `reduction`."""
    first = right_side / diagonal
    first_size = inner(right_side, first)

    def unfinished(state):
        *_, size, steps = state
        return (size > reduction**2 * first_size) & (steps < max_steps)

    def step(state):
        solution, residual, direction, size, steps = state
        image = multiply(direction)
        curvature = inner(direction, image)
        # Rounding can hide a tiny curvature; the solution so far is still a descent direction.
        curved = curvature > 0
        length = jnp.where(curved, size / curvature, 0)
        residual = residual - length * image
        scaled = residual / diagonal
        new_size = jnp.where(curved, inner(residual, scaled), 0)
        new_direction = scaled + new_size / size * direction
        return solution + length * direction, residual, new_direction, new_size, steps + 1

    start = (jnp.zeros_like(right_side), right_side, first, first_size, 0)
    return lax.while_loop(unfinished, step, start)[0]


def line_search(evaluate: Callable[[Array], Point], start: Point, direction: Array) -> Point:
    """The full step if it is good, otherwise a point near the minimum along `direction`.

    It goes by slopes, which stay informative long after the decrease in value is lost to rounding.
    """
    descent = -inner(start.gradient, direction)
    one = jnp.ones_like(descent)
    rounding = 100 * jnp.finfo(one.dtype).eps * jnp.abs(start.value)

    def unfinished(state):
        *_, accepted, trials = state
        return ~accepted & (trials < _MAX_TRIALS)

    def trial(state):
        _, length, short, long, _, trials = state
        point = evaluate(start.position + length * direction)
        slope = inner(point.gradient, direction)
        overshot = slope > 0
        accepted = jnp.where(
            overshot,
            (slope <= 0.5 * descent) & ((point.value <= start.value + rounding) | (trials > 3)),
            (slope >= -0.5 * descent) | (trials == 0),
        )
        short, long = jnp.where(overshot, short, length), jnp.where(overshot, length, long)
        length = jnp.where(short > 0, 0.5 * (short + long), 0.3 * long)
        return point, length, short, long, accepted | ~(descent > 0), trials + 1

    return lax.while_loop(unfinished, trial, (start, one, 0 * one, one, False, 0))[0]
