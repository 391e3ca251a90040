"""Finding the point masses and gaps of a law, from its distribution function alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpoly._marginals.foreign.law import Function, Law

_LEAST = 1e-9  # a smaller jump is left to the table's pieces
_NOISE = 1e-6  # roughness below this may be everywhere, so only so many cells of it are followed
_MOST_NOISY, _MOST_CELLS = 32, 2**16
_EIGHTHS = np.arange(9) / 8


class Survey(NamedTuple):
    values: np.ndarray  # of the point masses, increasing
    masses: np.ndarray
    gaps: np.ndarray  # a point in each stretch that has no probability
    x: np.ndarray  # the points looked at, increasing
    below: np.ndarray  # the probability up to each


def survey(cdf: Function) -> Survey:
    """Cut cells into eighths for as long as `cdf` is rough on them: only a jump stays rough."""
    edges = _powers_of_two(cdf)
    left, right = edges[:-1], edges[1:]
    seen, jumps, gaps = [(edges, cdf(edges))], [np.zeros((0, 2))], [np.zeros(0)]
    size = abs(edges[np.searchsorted(seen[0][1], [0.1, 0.9]).clip(max=len(left))]).max()
    while len(left):
        x = left[:, None] + (right - left)[:, None] * _EIGHTHS
        below = cdf(x)
        seen.append((x.ravel(), below.ravel()))
        mass = np.diff(below)
        inner = (below[:, 1:] > _LEAST) & (below[:, 1:] < 1 - _LEAST)
        wide = np.diff(x) > 1e-9 * np.maximum(abs(x[:, 1:]), size)  # enough to show any mass
        empty = (mass == 0) & inner & wide
        gaps.append(((x[:, :-1] + x[:, 1:]) / 2)[empty])
        roughness = np.nan_to_num(abs(np.diff(below, 7)).max(axis=1))
        rank = np.argsort(np.argsort(-roughness))
        allowed = np.where(roughness > _NOISE, _MOST_CELLS, _MOST_NOISY)
        followed = ((roughness > _LEAST) & (rank < allowed))[:, None] & (mass > _LEAST)
        left, right = x[:, :-1][followed], x[:, 1:][followed]
        finest = (np.nextafter(left, np.inf) >= right) | (right - left < 2.0**-1008)
        jumps.append(np.stack([left[finest], right[finest]], axis=1))
        left, right = left[~finest], right[~finest]
    x, first = np.unique(np.concatenate([x for x, _ in seen]), return_index=True)
    below = np.concatenate([below for _, below in seen])[first]
    values, masses = _point_masses(cdf, np.concatenate(jumps))
    return Survey(values, masses, np.concatenate(gaps), x, below)


def _powers_of_two(cdf: Function) -> np.ndarray:
    """Those, of either sign, between which there is mass. Eighths of such cells are exact."""
    exponents = np.arange(-1008, 321)
    ladder = np.r_[-(2.0 ** exponents[::-1]), 0, 2.0**exponents]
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
    near, far = (cdf(right + k * (right - left)) - cdf(left - k * (right - left)) for k in (2, 64))
    masses = cdf(right) - cdf(left)
    # Where a jump lies between two floats depends on whether it was written with < or ≤.
    values = np.array(
        [min(b, a, key=lambda x: len(repr(x))) for a, b in zip(left, right, strict=True)]
    )
    alone = far - near < 1e-3 * masses
    return values[alone] + 0.0, masses[alone]


def with_cdf(law: Law) -> Law:
    """Of a law that is given by its quantiles."""

    def cdf(x: np.ndarray) -> np.ndarray:
        return _last_float(lambda p: law.ppf(p.clip(1e-300, 1 - 2.0**-53)) <= x, x.shape)

    return law._replace(cdf=cdf, sf=lambda x: 1 - cdf(x))


def _last_float(holds: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The greatest probability for which each of these conditions holds, by halving its bits."""
    low, high = np.zeros(shape, np.int64), np.full(shape, np.float64(1).view(np.int64) + 1)
    while np.any(high - low > 1):
        middle = low + (high - low) // 2
        held = holds(middle.view(float))
        low, high = np.where(held, middle, low), np.where(held, high, middle)
    return low.view(float)
