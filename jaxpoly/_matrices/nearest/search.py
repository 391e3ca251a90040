"""The two halves of a Newton step on a convex function: its direction and its length."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpoly._matrices.nearest.cone import Spectrum

_MAX_TRIALS = 30
_TRIALS_BY_VALUE = 4  # after these, a step is judged by its slope alone
_BACKTRACK = 0.3  # shortens a step until one falls short of the minimum


class Point(NamedTuple):
    """A convex function at `position`, with the spectrum that its Hessian is built from."""

    position: Array
    value: Float[Array, ""]
    gradient: Array
    spectrum: Spectrum


def inner(left: Array, right: Array) -> Float[Array, ""]:
    """The inner product of two vectors or two matrices."""
    return jnp.sum(left * right)


def descent_direction(
    hessian_times: Callable[[Array], Array],
    gradient: Array,
    diagonal: Array,
    reduction: Float[Array, ""] | float,
    max_steps: int,
) -> Array:
    """Newton's direction, by conjugate gradients that cut the residual by `reduction`.

    `diagonal` is roughly the Hessian's.
    """
    # Scaling the system, not passing a preconditioner, puts the test for stopping in these units.
    scale = lax.rsqrt(diagonal)
    downhill = -scale * gradient
    scaled, _ = jax.scipy.sparse.linalg.cg(
        lambda x: scale * hessian_times(scale * x),
        downhill,
        tol=reduction,  # pyright: ignore[reportArgumentType]
        maxiter=max_steps,
    )
    # Rounding can hide a tiny curvature, and the solver then divides by nothing.
    descends = jnp.isfinite(scaled).all() & (inner(scaled, downhill) > 0)
    return scale * jnp.where(descends, scaled, downhill)


class _Search(NamedTuple):
    point: Point  # the last one tried
    length: Float[Array, ""]  # the next to try
    too_short: Float[Array, ""]
    too_long: Float[Array, ""]
    finished: Bool[Array, ""]
    trials: Int[Array, ""]


def line_search(evaluate: Callable[[Array], Point], start: Point, direction: Array) -> Point:
    """The full step if it is good, otherwise a point near the minimum along `direction`.

    It goes by slopes, which stay informative long after the decrease in value is lost to rounding.
    """
    descent = -inner(start.gradient, direction)
    rounding = 100 * jnp.finfo(descent.dtype).eps * jnp.abs(start.value)

    def try_length(at: _Search) -> _Search:
        point = evaluate(start.position + at.length * direction)
        slope = inner(point.gradient, direction)
        overshot = slope > 0
        flat_enough = jnp.abs(slope) <= 0.5 * descent
        no_higher = (point.value <= start.value + rounding) | (at.trials >= _TRIALS_BY_VALUE)
        is_full_step = at.trials == 0
        accepted = jnp.where(overshot, flat_enough & no_higher, flat_enough | is_full_step)

        too_short = jnp.where(overshot, at.too_short, at.length)
        too_long = jnp.where(overshot, at.length, at.too_long)
        length = jnp.where(too_short > 0, 0.5 * (too_short + too_long), _BACKTRACK * too_long)
        finished = accepted | ~(descent > 0)
        return _Search(point, length, too_short, too_long, finished, at.trials + 1)

    first = _Search(
        point=start,
        length=jnp.ones_like(descent),
        too_short=jnp.zeros_like(descent),
        too_long=jnp.ones_like(descent),
        finished=jnp.asarray(False),
        trials=jnp.asarray(0),
    )
    last = lax.while_loop(lambda at: ~at.finished & (at.trials < _MAX_TRIALS), try_length, first)
    return last.point
