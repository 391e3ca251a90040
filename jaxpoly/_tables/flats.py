"""The flat stretches of a map that never falls, which are the point masses of its values."""

from typing import NamedTuple

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._tables import adaptive, mixed, steps
from jaxpoly._tables.table import BODY, REACH, Table
from jaxpoly._tables.tails import Quantile

_PROBES = np.union1d(np.linspace(-8.5, 8.5, 2**15 - 128), adaptive.GRID.clip(-36, 36))
_CHECKED = 6.0  # beyond this |z|, a function may break down
_RUN = 16  # probes: rounding noise does not rise so many times in a row
_NOISE = 1e-7  # the most that a flat may wobble, as a share of its value and of the map's range
_STEP = 1e-3  # in z: by then the map has clearly left a flat that is not just rounding
_HEAVY = 0.05  # a flat this probable is a point mass even if rounding made it


class Levelled(NamedTuple):
    """A map that is exactly `values[i]` from z = `starts[i]` to `stops[i]`."""

    quantile: Quantile
    values: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        after = np.searchsorted(self.starts, z, side="right")
        below, above = np.r_[-np.inf, self.values][after], np.r_[self.values, np.inf][after]
        is_flat = z <= np.r_[-np.inf, self.stops][after]
        return np.where(is_flat, below, self.quantile(z).clip(below, above))


def find(quantile: Quantile) -> Levelled | None:
    """A concrete map with its flats, in order; None if draws would hardly ever meet one."""
    with np.errstate(all="ignore"):
        x = quantile(_PROBES)
        first, last = _runs(x)
        if not np.any((_PROBES[last] > -_CHECKED) & (_PROBES[first] < _CHECKED)):
            return None
        values = np.array(
            [np.sort(x[i : j + 1])[(j - i) // 2] for i, j in zip(first, last, strict=True)]
        )
        starts, steep_before = _edges(quantile, x, values, first, last, -1)
        stops, steep_after = _edges(quantile, x, values, last, first, 1)
    kept = steep_before | steep_after | (normal.ndtr(stops) - normal.ndtr(starts) > _HEAVY)
    if not np.any(kept & (stops > -_CHECKED) & (starts < _CHECKED)):
        return None
    # Nothing lies beyond a flat that has no end.
    kept &= (np.cumsum(stops == REACH) - (stops == REACH)) == 0
    kept &= (np.cumsum(starts[::-1] == -REACH)[::-1] - (starts == -REACH)) == 0
    return Levelled(quantile, values[kept], starts[kept], stops[kept])


def tabulate_with_flats(levelled: Levelled, support: np.ndarray) -> Table:
    """The table, with a point mass for each flat."""
    _, values, starts, stops = levelled
    if starts[0] == -REACH and stops[0] == REACH:
        return steps.constant(values[0])
    support = np.where(np.abs([starts[0], stops[-1]]) < REACH, support, values[[0, -1]])
    return mixed.tabulate_with_atoms(levelled, support, np.stack([starts, stops]), np.zeros(0))


def _runs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last probe of each stretch over which x does not rise.

    A difference such as (x - a) - (x - b) is level only up to rounding, and still one stretch.
    """
    noise = _NOISE * np.minimum(abs(x), np.ptp(x[abs(_PROBES) < _CHECKED]))
    rise = np.diff(x)
    stalls = np.flatnonzero((rise <= 0) & (rise >= -noise[1:]))
    is_same = (np.diff(stalls) <= _RUN) & (abs(np.diff(x[stalls])) <= noise[stalls[1:]])
    if not len(stalls):
        return stalls, stalls
    first, last = stalls[np.r_[True, ~is_same]], stalls[np.r_[~is_same, True]] + 1
    drawn = (_PROBES[last] > -BODY) & (_PROBES[first] < BODY)
    return first[drawn], last[drawn]


def _edges(
    quantile: Quantile,
    x: np.ndarray,
    values: np.ndarray,
    end: np.ndarray,
    other_end: np.ndarray,
    side: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The z at which each run ends on one side, and whether the map clearly moves on from there."""
    inward = side * np.minimum(np.arange(4 * _RUN)[:, None], abs(end - other_end))
    wobble = 2 * abs(x[end - inward] - values).max(axis=0)
    beyond = (end + side * _RUN).clip(0, len(x) - 1)
    inside, outside = _PROBES[end], _PROBES[beyond]
    for _ in range(56):
        middle = (inside + outside) / 2
        has_left = side * (quantile(middle) - values) > wobble
        inside, outside = np.where(has_left, inside, middle), np.where(has_left, middle, outside)

    typical = abs(x[abs(_PROBES) < 1]).max()
    rounding = 16 * (np.spacing(abs(values) + typical) + wobble) + 1e-280
    is_steep = side * (quantile(inside + side * _STEP) - values) > rounding
    # Far out, a map that gives NaN or comes back has broken down, and has not left the flat.
    nearest_beyond = np.minimum.accumulate((side * x)[::-side])[::-side][beyond]
    is_endless = (side * inside > _CHECKED) & ~(nearest_beyond > side * values)
    return np.where(is_endless, side * REACH, inside), is_steep & ~is_endless
