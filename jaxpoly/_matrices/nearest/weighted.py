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
    answer: Iterate  # of the stage before
    rise_size: Float[Array, ""]  # of the multiplier, in the stage before
    gap: Float[Array, ""]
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
    eps = jnp.finfo(target.dtype).eps

    def advance(stage: _Stage) -> _Stage:
        narrowed = stiffness / jnp.cumprod(jnp.maximum(gaps / stage.gap, 1))[rank]
        last = ~(gaps.max() > stage.gap)
        tolerance = jnp.where(last, 0, 1e-2 / stage.gap)
        answer = solve_lagrangian(target, narrowed, stage.start, tolerance, max_steps)

        # A penalty σ blurs the light entries by up to eps σ: past that, wider gaps only do harm.
        moved = jnp.abs(answer.change - stage.answer.change).max()
        blur = jnp.minimum(eps * answer.penalty, eps ** (1 / 3))
        at_limit = (stage.gap > eps**-0.4) & (moved < blur)

        # The multiplier follows a power of the gap: the first for a contradiction, a fractional
        # one for a singular block, a negative one otherwise. Predict the next from its last rises.
        rise = answer.multiplier - stage.answer.multiplier
        rise_size = jnp.abs(rise).max()
        ratio = jnp.where(stage.rise_size > 0, rise_size / stage.rise_size, 0)
        multiplier = answer.multiplier + jnp.minimum(ratio, _WIDENING) * rise
        growth = (1 + jnp.abs(multiplier).max()) / (1 + jnp.abs(answer.multiplier).max())
        penalty = answer.penalty * jnp.clip(growth, 1, _WIDENING)
        start = answer._replace(multiplier=multiplier, penalty=penalty)
        finished = last | at_limit | ~answer.converged
        return _Stage(start, answer, rise_size, _WIDENING * stage.gap, finished)

    first = Iterate.first(target)
    answer = lax.while_loop(
        lambda stage: ~stage.finished,
        advance,
        _Stage(first, first, 0 * first.penalty, _WIDENING * first.penalty, jnp.asarray(False)),
    ).answer
    return Spectrum.of(target + answer.change).correlation(), ~answer.converged


def _stiffness(weights: Matrix) -> Matrix:
    """The squared weights off the diagonal, in units of the lightest that is not zero."""
    weights = jnp.where(jnp.eye(len(weights), dtype=bool), 0, weights)
    heaviest = weights.max()
    relative = weights / jnp.where(heaviest > 0, heaviest, 1)
    lightest = jnp.min(jnp.where(relative > 0, relative, 1))
    return (relative / jnp.maximum(lightest, _LIGHTEST)) ** 2
