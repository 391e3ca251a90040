"""The nearest correlation matrix under elementwise weights: a path through ever wider weights.

Where trusted entries contradict one another, the penalty of the augmented Lagrangian must grow as
large as their squared weights, and its minimum then lies along a curved valley so narrow that
Newton steps crawl. So the gaps between weights start small and widen tenfold a stage. The long
moves are made while the valley is wide, and each stage starts close to its answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxpoly._matrices.nearest.cone import Matrix, Spectrum
from jaxpoly._matrices.nearest.lagrangian import Iterate, solve_lagrangian

_WIDENING = 10.0
# Keeps the squared weights, and products of two of them, within float32's range.
_LIGHTEST = 1e-9


class _Stage(NamedTuple):
    start: Iterate
    widest_gap: Float[Array, ""]  # the greatest ratio of one stiffness to the next below it
    previous: Iterate  # the answer of the stage before
    previous_rise: Float[Array, ""]  # the largest change of the multiplier in that stage
    finished: Bool[Array, ""]


@jax.jit
def solve_weighted(
    target: Matrix, weights: Matrix, max_steps: int
) -> tuple[Matrix, Bool[Array, ""]]:
    """The correlation matrix nearest to `target`, and whether the steps ran out first."""
    stiffness = _stiffness(weights)
    levels = jnp.sort(jnp.maximum(stiffness, 1).ravel())
    gaps = levels / jnp.concatenate([levels[:1], levels[:-1]])
    rank = jnp.searchsorted(levels, stiffness)

    def advance(stage: _Stage) -> _Stage:
        excess = jnp.maximum(gaps / stage.widest_gap, 1)
        narrowed = stiffness / jnp.cumprod(excess)[rank]
        is_last = ~(gaps.max() > stage.widest_gap)
        tolerance = jnp.where(is_last, 0, 1e-2 / stage.widest_gap)
        answer = solve_lagrangian(target, narrowed, stage.start, tolerance, max_steps)
        rise = answer.multiplier - stage.previous.multiplier
        return _Stage(
            start=_predicted_start(answer, rise, stage.previous_rise),
            widest_gap=_WIDENING * stage.widest_gap,
            previous=answer,
            previous_rise=jnp.abs(rise).max(),
            finished=is_last | _is_down_to_rounding(stage, answer) | ~answer.converged,
        )

    start = Iterate.first(target)
    first = _Stage(
        start=start,
        widest_gap=jnp.asarray(_WIDENING, target.dtype),
        previous=start,
        previous_rise=jnp.zeros((), target.dtype),
        finished=jnp.asarray(False),
    )
    answer = lax.while_loop(lambda stage: ~stage.finished, advance, first).previous
    return Spectrum.of(target + answer.change).correlation(), ~answer.converged


def _is_down_to_rounding(stage: _Stage, answer: Iterate) -> Bool[Array, ""]:
    """A penalty σ blurs the light entries by up to eps σ: past that, wider gaps only do harm."""
    eps = jnp.finfo(answer.change.dtype).eps
    moved = jnp.abs(answer.change - stage.previous.change).max()
    blur = jnp.minimum(eps * answer.penalty, eps ** (1 / 3))
    return (stage.widest_gap > eps**-0.4) & (moved < blur)


def _predicted_start(answer: Iterate, rise: Matrix, previous_rise: Float[Array, ""]) -> Iterate:
    """Where the next stage's multiplier will be, from its last two rises.

    It follows a power of the gap: the first for a contradiction, a fractional one for a singular
    block, a negative one otherwise.
    """
    ratio = jnp.where(previous_rise > 0, jnp.abs(rise).max() / previous_rise, 0)
    multiplier = answer.multiplier + jnp.minimum(ratio, _WIDENING) * rise
    growth = (1 + jnp.abs(multiplier).max()) / (1 + jnp.abs(answer.multiplier).max())
    penalty = answer.penalty * jnp.clip(growth, 1, _WIDENING)
    return answer._replace(multiplier=multiplier, penalty=penalty)


def _stiffness(weights: Matrix) -> Matrix:
    """The squared weights off the diagonal, in units of the lightest that is not zero."""
    weights = jnp.where(jnp.eye(len(weights), dtype=bool), 0, weights)
    heaviest = weights.max()
    relative = weights / jnp.where(heaviest > 0, heaviest, 1)
    lightest = jnp.min(jnp.where(relative > 0, relative, 1))
    return (relative / jnp.maximum(lightest, _LIGHTEST)) ** 2
