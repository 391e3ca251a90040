"""Finding the point masses and gaps of a law, from its distribution function alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpoly._marginals.foreign.law import LEAST_EXPONENT, LEAST_STEP, Function, Law

_LEAST = 1e-9  # a smaller jump is left to the table's pieces
_NOISE = 1e-6  # roughness below this may be everywhere, so only so many cells of it are followed
_MOST_NOISY = 32
_MOST_CELLS = 2**16
_MOST_EXPONENT = 320
_EIGHTHS = np.arange(9) / 8


class Survey(NamedTuple):
    """What a distribution function shows of its law."""

    values: np.ndarray  # of the point masses, increasing
    masses: np.ndarray
    gaps: np.ndarray  # a point in each stretch that has no probability
    x: np.ndarray  # the points looked at, increasing
    below: np.ndarray  # the probability up to each


def survey(cdf: Function) -> Survey:
    """Cut cells into eighths for as long as `cdf` is rough on them: only a jump stays rough."""
    edges = _powers_of_two(cdf)
    at_edges = cdf(edges)
    deciles = edges[np.searchsorted(at_edges, [0.1, 0.9]).clip(max=len(edges) - 1)]
    size = abs(deciles).max()

    points, probabilities = [edges], [at_edges]
    jumps = [np.zeros((0, 2))]
    gaps = [np.zeros(0)]
    left, right = edges[:-1], edges[1:]
    while len(left):
        x = left[:, None] + (right - left)[:, None] * _EIGHTHS
        below = cdf(x)
        points.append(x.ravel())
        probabilities.append(below.ravel())
        gaps.append(_empty_middles(x, below, size))
        followed = _worth_following(below)
        left, right = x[:, :-1][followed], x[:, 1:][followed]
        finest = (np.nextafter(left, np.inf) >= right) | (right - left < LEAST_STEP)
        jumps.append(np.stack([left[finest], right[finest]], axis=1))
        left, right = left[~finest], right[~finest]

    x, first = np.unique(np.concatenate(points), return_index=True)
    below = np.concatenate(probabilities)[first]
    values, masses = _point_masses(cdf, np.concatenate(jumps))
    return Survey(values, masses, np.concatenate(gaps), x, below)


def _empty_middles(x: np.ndarray, below: np.ndarray, size: float) -> np.ndarray:
    """The middles of the eighths that have no mass, though there is some on both sides."""
    is_inner = (below[:, 1:] > _LEAST) & (below[:, 1:] < 1 - _LEAST)
    is_wide = np.diff(x) > 1e-9 * np.maximum(abs(x[:, 1:]), size)  # enough to show any mass
    is_empty = (np.diff(below) == 0) & is_inner & is_wide
    return ((x[:, :-1] + x[:, 1:]) / 2)[is_empty]


def _worth_following(below: np.ndarray) -> np.ndarray:
    """Which eighths to cut again: those that have mass, in the roughest cells."""
    roughness = np.nan_to_num(abs(np.diff(below, 7)).max(axis=1))  # nil for a smooth function
    rank = np.argsort(np.argsort(-roughness))
    allowed = np.where(roughness > _NOISE, _MOST_CELLS, _MOST_NOISY)
    is_rough = (roughness > _LEAST) & (rank < allowed)
    return is_rough[:, None] & (np.diff(below) > _LEAST)


def _powers_of_two(cdf: Function) -> np.ndarray:
    """Those, of either sign, between which there is mass. Eighths of such cells are exact."""
    exponents = np.arange(LEAST_EXPONENT, _MOST_EXPONENT + 1)
    ladder = np.r_[-(2.0 ** exponents[::-1]), 0, 2.0**exponents]
    # Every sixteenth is tried first, and the others only where those show mass.
    rungs = np.flatnonzero(np.r_[exponents[::-1], 0, exponents] % 16 == 0)
    below = cdf(ladder[rungs])
    # Far out, a formula may overflow into nonsense.
    top = np.r_[np.flatnonzero(below > 1 - _LEAST), len(rungs) - 1][0]
    bottom = np.r_[0, np.flatnonzero(below[:top] < _LEAST)][-1]
    filled = [
        np.arange(rungs[i], rungs[i + 1])
        for i in range(bottom, top)
        if not below[i + 1] - below[i] < _LEAST
    ]
    return ladder[np.unique(np.concatenate([rungs[bottom : top + 1], *filled]))]


def _point_masses(cdf: Function, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the steps between neighbouring floats, those that no steep density explains."""
    left, right = jumps[np.argsort(jumps[:, 0])].T

    def mass_within(steps: int) -> np.ndarray:
        margin = steps * (right - left)
        return cdf(right + margin) - cdf(left - margin)

    masses = cdf(right) - cdf(left)
    stands_alone = mass_within(64) - mass_within(2) < 1e-3 * masses
    # Where a jump lies between two floats depends on whether it was written with < or ≤.
    values = np.array([_rounder(high, low) for low, high in zip(left, right, strict=True)])
    return values[stands_alone] + 0.0, masses[stands_alone]  # the sum turns -0.0 into 0.0


def _rounder(first: float, second: float) -> float:
    """The one that is written with fewer digits; the first, if neither is."""
    return min(first, second, key=lambda x: len(repr(x)))


def with_cdf(law: Law) -> Law:
    """A law that is given by its quantiles, with the `cdf` and the `sf` that invert them."""

    def cdf(x: np.ndarray) -> np.ndarray:
        return _last_float(lambda p: law.ppf(p.clip(1e-300, 1 - 2.0**-53)) <= x, x.shape)

    return law._replace(cdf=cdf, sf=lambda x: 1 - cdf(x))


def _last_float(holds: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The greatest probability for which each of these conditions holds, by halving its bits."""
    # Read as integers, the bits of positive floats are in the floats' own order.
    low = np.zeros(shape, np.int64)
    high = np.full(shape, np.float64(1).view(np.int64) + 1)
    while np.any(high - low > 1):
        middle = low + (high - low) // 2
        held = holds(middle.view(float))
        low, high = np.where(held, middle, low), np.where(held, high, middle)
    return low.view(float)
