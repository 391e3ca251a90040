"""A rising cubic spline in z through a stretch of data, with only the knots that it needs."""

from typing import NamedTuple

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.polynomials import horner
from jaxpoly._tables import pieces

PER_UNIT = 32  # knots on these fractions of z need no search when sampling
_MOST_GAPS = 16
_MOMENT_TOLERANCE = 0.01


class Knots(NamedTuple):
    z: np.ndarray
    x: np.ndarray


class Yardstick(NamedTuple):
    """What a miss is measured against."""

    probability: float
    mean: float
    std: float


def cubic_rows(knots: Knots) -> np.ndarray:
    """Table rows of the monotone spline, with the slopes of Fritsch and Butland."""
    width, rise = np.diff(knots.z), np.diff(knots.x)
    secant = rise / width
    weight = (1 + width[1:] / (width[:-1] + width[1:])) / 3
    with np.errstate(over="ignore"):
        inner = 1 / (weight / secant[:-1] + (1 - weight) / secant[1:])
    outer = secant[[0, -1]]
    if len(inner):
        # Data often set off steeply from a point mass, so an end's slope continues the trend.
        outer = outer * np.clip(outer / inner[[0, -1]], 0.5, 3**0.5) ** 2
    slopes = np.r_[outer[0], inner, outer[1]]
    start, end = slopes[:-1] * width, slopes[1:] * width
    cubics = [knots.x[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise]
    return pieces.rows(knots.z[:-1], knots.z[1:], np.stack(cubics, axis=1))


def follow(
    probs: np.ndarray, values: np.ndarray, ends: np.ndarray, yardstick: Yardstick, share: float
) -> Knots:
    """Knots that follow the points (probs, values), whose first and last have the scores `ends`.

    `share` is the part of all distinct values that lie in this stretch.
    """
    grid = np.arange(np.floor(ends[0] * PER_UNIT) + 1, np.ceil(ends[1] * PER_UNIT)) / PER_UNIT
    z = np.r_[ends[0], grid, ends[1]]
    x = np.r_[values[0], np.interp(normal.ndtr(grid), probs, values), values[-1]]
    rims = _rims_of_gaps(probs, values, Knots(z, x), int(_MOST_GAPS * share + 0.5))
    z, first = np.unique(np.r_[z, normal.ndtri(probs[rims])], return_index=True)
    x = np.r_[x, values[rims]][first]
    rising = np.r_[True, (x[1:-1] > np.maximum.accumulate(x)[:-2]) & (x[1:-1] < x[-1]), True]
    z, x = z[rising], x[rising]

    kept = np.isin(z, ends) | (z % 0.5 == 0)
    while True:
        knots = Knots(z[kept], x[kept])
        piece = np.minimum(np.cumsum(kept) - 1, len(knots.z) - 2)
        left, inverse_width, *coefficients = cubic_rows(knots)[piece].T
        fitted = horner(coefficients, (z - left) * inverse_width)
        in_probability = abs(np.interp(fitted, values, probs) - normal.ndtr(z))
        # A miss too rare to show in probability can still move the mean and the variance.
        leverage = (1 + 2 * abs(x - yardstick.mean) / yardstick.std) * np.exp(normal.log_density(z))
        in_moments = abs(fitted - x) / yardstick.std * leverage
        miss = np.maximum(in_probability / yardstick.probability, in_moments / _MOMENT_TOLERANCE)
        miss[kept] = 0
        worst = np.maximum.reduceat(miss, np.flatnonzero(kept)[:-1])[piece]
        if not (wanted := (miss == worst) & (miss > 1)).any():
            return knots
        kept |= wanted


def _rims_of_gaps(probs: np.ndarray, values: np.ndarray, grid: Knots, most: int) -> np.ndarray:
    """The points on either side of the widest empty stretches, which the grid would fill in."""
    cuts = np.searchsorted(probs, normal.ndtr(grid.z))
    found = []
    for start, stop in zip(np.maximum(cuts[:-1] - 1, 0), cuts[1:] + 1, strict=True):
        gaps = np.diff(values[start:stop])
        if len(gaps) < 3:
            continue
        widest = int(gaps.argmax())
        part = gaps[widest] / gaps.sum()
        by_chance = len(gaps) * (1 - part) ** (len(gaps) - 1)  # among evenly scattered points
        if part > 0.5 and by_chance < 1e-6:
            found.append((gaps[widest], start + widest))
    before = np.array([position for _, position in sorted(found, reverse=True)[:most]], dtype=int)
    rims = np.r_[before, before + 1]
    return rims[(probs[rims] > normal.ndtr(grid.z[0])) & (rims > 0) & (rims < len(values) - 1)]
