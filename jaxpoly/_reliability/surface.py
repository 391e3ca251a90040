"""Derivatives of the probability, which come from the way that the failure surface moves.

dP/dθ = -∫ φ(u) (∂G/∂θ) / |∇G| dS over the surface G = 0. Unlike a score function, this serves a
parameter that moves a bound of the support, and one that `g` itself holds.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxpoly._errors import warn
from jaxpoly._reliability.limit_state import LimitState, Model, PerPoint, Points, margins_of
from jaxpoly._reliability.mixture import Mixture
from jaxpoly._sampling.estimate.integrand import Integrand

_BAND = 0.3  # draws this near the surface, in standard deviations, stand for their foot on it
_ON_SURFACE = 3e-3
_NEWTON_STEPS = 8
_FEW = 30  # effective points


def surface_points(
    state: LimitState, rng: np.random.Generator, mixture: Mixture, n: int
) -> tuple[Points, PerPoint]:
    """Points and weights such that the derivative of `weights @ g(points)` is the probability's."""
    parts, count = [], state.batch(n)
    for _ in range(max(round(n / count), 1)):
        u = mixture.draw(rng, count, state.rows).astype(float)
        near, feet, gaps, steepness = _projected(state, u)
        u = u[near]
        logs = mixture.log_weights(u) + ((u - feet) * (u + feet)).sum(axis=1) / 2
        # A kernel of fourth order, so that bends and kinks within the band leave little bias.
        kernel = (9 - 15 * (gaps / _BAND) ** 2) / (8 * _BAND)
        parts.append((feet.astype(np.float32), np.exp(logs) * kernel, steepness))
        if sum(len(part[0]) for part in parts) > 4 * state.most_points:
            break
    feet, masses, steepness = map(np.concatenate, zip(*parts, strict=True))
    if not len(feet):
        raise ValueError(
            "The probability has no derivative that draws can show: `g` does not pass smoothly "
            "through 0 near any of them. Give `g` a slope there, or take a difference of two runs."
        )
    shares = masses / abs(masses).max()
    if shares.sum() ** 2 < _FEW * (shares @ shares):
        warn("Few draws lie near the failure surface, so this derivative is rough. Raise n.")
    return feet, -masses / steepness / (count * len(parts))


def _projected(state: LimitState, u: Points) -> tuple[np.ndarray, Points, PerPoint, PerPoint]:
    """Which points lie in the band; their feet, their distances, and the steepness at each foot."""
    feet, steepness = u.copy(), np.zeros(len(u))
    moving, arrived = np.arange(len(u)), np.zeros(len(u), bool)
    for _ in range(_NEWTON_STEPS):
        if not len(moving):
            break
        margins, slopes, _ = state.slopes(feet[moving])
        steepness[moving] = lengths = np.linalg.norm(slopes, axis=1)
        with np.errstate(all="ignore"):
            gaps = margins / lengths
            feet[moving] -= (gaps.clip(-_BAND, _BAND) / lengths)[:, None] * slopes
        arrived[moving] = abs(gaps) < _ON_SURFACE
        travelled = np.linalg.norm(feet[moving] - u[moving], axis=1)
        moving = moving[~arrived[moving] & (abs(gaps) < 4 * _BAND) & (travelled < 1.5 * _BAND)]
    distances = np.linalg.norm(feet - u, axis=1)
    near = arrived & (distances < _BAND)
    return near, feet[near], distances[near], steepness[near]


def gradient_of_sum(
    state: LimitState, moving: Sequence[int], u: Points, weights: PerPoint
) -> list[np.ndarray]:
    """Of `weights @ g(u)`, in the leaves of the model that have these numbers."""
    leaves, moving = jax.tree.leaves(state.model), tuple(moving)
    unit, rows = abs(weights).max(), state.rows  # so that float32 does not underflow
    shares = np.pad(weights / unit, (0, -len(u) % rows)).reshape(-1, rows)
    total = [np.zeros(np.shape(leaves[i])) for i in moving]
    for block, share in zip(state.blocks(u, rows), shares, strict=True):
        parts = _of_block(state.function, moving, state.model, block, share)
        for so_far, part in zip(total, parts, strict=True):
            so_far += unit * np.asarray(part, float)
    state.calls += shares.size
    return total


@jax.jit(static_argnums=(0, 1))
def _of_block(
    function: Integrand, moving: tuple[int, ...], model: Model, u: Array, weights: Array
) -> list[Array]:
    def total(moved: list[Array]) -> Array:
        return (weights * margins_of(function, model.with_leaves(moving, moved), u)).sum()

    leaves = jax.tree.leaves(model)
    return jax.grad(total)([leaves[i] for i in moving])
