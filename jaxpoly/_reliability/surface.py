"""Derivatives of the probability, which come from the way that the failure surface moves.

dP/dθ = -∫ φ(u) (∂G/∂θ) / |∇G| dS over the surface G = 0. Unlike a score function, this serves a
parameter that moves a bound of the support, and one that `g` itself holds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxpoly._errors import warn
from jaxpoly._numerics.sizes import round_up
from jaxpoly._reliability.limit_state import LimitState, Model, PerPoint, Points, margins_of
from jaxpoly._reliability.mixture import Mixture
from jaxpoly._sampling.estimate.integrand import Integrand

_BAND = 0.3  # draws this near the surface, in standard deviations, stand for their foot on it
_ON_SURFACE = 3e-3
_NEWTON_STEPS = 8
_FURTHEST_GAP = 4 * _BAND  # a draw that seems further than this from the surface is given up
_LONGEST_WAY = 1.5 * _BAND  # and so is one that has moved this far
_FEW = 30  # effective points
_MOST_BATCHES_KEPT = 4  # of feet, in memory


class _Projection(NamedTuple):
    """The draws that lie in the band."""

    u: Points
    feet: Points  # on the surface
    distances: PerPoint
    steepness: PerPoint  # |∇G| at each foot


def surface_points(
    state: LimitState, rng: np.random.Generator, mixture: Mixture, n: int
) -> tuple[Points, PerPoint]:
    """Points and weights such that the derivative of `weights @ g(points)` is the probability's."""
    count = state.batch(n)
    batches = []
    feet_kept = 0
    for _ in range(max(round(n / count), 1)):
        band = _projected(state, mixture.draw(rng, count, state.rows).astype(float))
        batches.append((band.feet.astype(np.float32), _masses(band, mixture), band.steepness))
        feet_kept += len(band.feet)
        if feet_kept > _MOST_BATCHES_KEPT * state.most_points:
            break
    feet, masses, steepness = map(np.concatenate, zip(*batches, strict=True))
    if not len(feet):
        raise ValueError(
            "The probability has no derivative that draws can show: `g` does not pass smoothly "
            "through 0 near any of them. Give `g` a slope there, or take a difference of two runs."
        )
    shares = masses / abs(masses).max()
    effective_points = shares.sum() ** 2 / (shares @ shares)
    if effective_points < _FEW:
        warn("Few draws lie near the failure surface, so this derivative is rough. Raise n.")
    draws = count * len(batches)
    return feet, -masses / steepness / draws


def _masses(band: _Projection, mixture: Mixture) -> PerPoint:
    """Each draw's estimate of φ(u) dS at its foot."""
    log_density_gain = ((band.u - band.feet) * (band.u + band.feet)).sum(axis=1) / 2
    # A kernel of fourth order, so that bends and kinks within the band leave little bias.
    kernel = (9 - 15 * (band.distances / _BAND) ** 2) / (8 * _BAND)
    return np.exp(mixture.log_weights(band.u) + log_density_gain) * kernel


def _projected(state: LimitState, u: Points) -> _Projection:
    """Follow each draw's gradient to the surface, by Newton's method."""
    feet = u.copy()
    steepness = np.zeros(len(u))
    arrived = np.zeros(len(u), bool)
    moving = np.arange(len(u))
    for _ in range(_NEWTON_STEPS):
        if not len(moving):
            break
        slopes = state.slopes(feet[moving])
        lengths = np.linalg.norm(slopes.gradient, axis=1)
        steepness[moving] = lengths
        with np.errstate(all="ignore"):
            gaps = slopes.margin / lengths
            feet[moving] -= (gaps.clip(-_BAND, _BAND) / lengths)[:, None] * slopes.gradient
        arrived[moving] = abs(gaps) < _ON_SURFACE
        travelled = np.linalg.norm(feet[moving] - u[moving], axis=1)
        may_be_in_band = (abs(gaps) < _FURTHEST_GAP) & (travelled < _LONGEST_WAY)
        moving = moving[~arrived[moving] & may_be_in_band]
    distances = np.linalg.norm(feet - u, axis=1)
    in_band = arrived & (distances < _BAND)
    return _Projection(u[in_band], feet[in_band], distances[in_band], steepness[in_band])


def gradient_of_sum(
    state: LimitState, moving: Sequence[int], u: Points, weights: PerPoint
) -> list[np.ndarray]:
    """The gradient of `weights @ g(u)`, in the leaves of the model that have these numbers."""
    rows = state.rows
    unit = abs(weights).max()  # so that float32 does not underflow
    padding = round_up(len(u), rows) - len(u)
    shares = np.pad(weights / unit, (0, padding)).reshape(-1, rows)

    leaves = jax.tree.leaves(state.model)
    totals = [np.zeros(np.shape(leaves[i])) for i in moving]
    for block, share in zip(state.blocks(u, rows), shares, strict=True):
        gradients = _gradient_of_block(state.function, tuple(moving), state.model, block, share)
        for total, gradient in zip(totals, gradients, strict=True):
            total += unit * np.asarray(gradient, float)
    state.calls += shares.size
    return totals


@jax.jit(static_argnums=(0, 1))
def _gradient_of_block(
    function: Integrand, moving: tuple[int, ...], model: Model, u: Array, weights: Array
) -> list[Array]:
    def total(moved: list[Array]) -> Array:
        return (weights * margins_of(function, model.with_leaves(moving, moved), u)).sum()

    leaves = jax.tree.leaves(model)
    return jax.grad(total)([leaves[i] for i in moving])
