"""The flat stretches of a map that never falls, which are the point masses of its values."""

from typing import NamedTuple

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._tables import adaptive, mixed, steps
from jaxpoly._tables.table import BODY, REACH, Table
from jaxpoly._tables.tails import NEAR_UNDERFLOW, Quantile

_PROBES = np.union1d(np.linspace(-8.5, 8.5, 2**15 - 128), adaptive.within_trust(adaptive.GRID))
_CHECKED = 6.0  # beyond this |z|, a function may break down
_RUN = 16  # probes: rounding noise does not rise so many times in a row
_NOISE = 1e-7  # the most that a flat may wobble, as a share of its value and of the map's range
_STEP = 1e-3  # in z: by then the map has clearly left a flat that is not just rounding
_HEAVY = 0.05  # a flat this probable is a point mass even if rounding made it
_BISECTIONS = 56  # which narrow an edge to the last digit


class Levelled(NamedTuple):
    """A map that is exactly `values[i]` from z = `starts[i]` to `stops[i]`."""

    quantile: Quantile
    values: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        started = np.searchsorted(self.starts, z, side="right")
        flat_below = np.r_[-np.inf, self.values][started]
        flat_above = np.r_[self.values, np.inf][started]
        is_on_flat = z <= np.r_[-np.inf, self.stops][started]
        return np.where(is_on_flat, flat_below, self.quantile(z).clip(flat_below, flat_above))


def find(quantile: Quantile) -> Levelled | None:
    """A concrete map with its flats, in order; None if draws would hardly ever meet one."""
    with np.errstate(all="ignore"):
        x = quantile(_PROBES)
        first, last = _runs(x)
        if not _reach_within(_PROBES[first], _PROBES[last], _CHECKED).any():
            return None
        values = np.array([_low_median(x[i : j + 1]) for i, j in zip(first, last, strict=True)])
        starts, steep_before = _edges(quantile, x, values, first, last, sign=-1)
        stops, steep_after = _edges(quantile, x, values, last, first, sign=1)
    is_heavy = normal.ndtr(stops) - normal.ndtr(starts) > _HEAVY
    kept = steep_before | steep_after | is_heavy
    if not np.any(kept & _reach_within(starts, stops, _CHECKED)):
        return None
    # Nothing lies beyond a flat that has no end.
    kept &= ~_follows_any(stops == REACH)
    kept &= ~_follows_any(starts[::-1] == -REACH)[::-1]
    return Levelled(quantile, values[kept], starts[kept], stops[kept])


def tabulate_with_flats(levelled: Levelled, support: np.ndarray) -> Table:
    """The table, with a point mass for each flat."""
    _, values, starts, stops = levelled
    if starts[0] == -REACH and stops[0] == REACH:
        return steps.constant(values[0])
    atoms = np.stack([starts, stops])
    support = np.where(mixed.has_tails(atoms), support, values[[0, -1]])
    return mixed.tabulate_with_atoms(levelled, support, atoms, gaps=np.zeros(0))


def _reach_within(starts: np.ndarray, stops: np.ndarray, depth: float) -> np.ndarray:
    """Which stretches of z have a part with |z| < `depth`."""
    return (stops > -depth) & (starts < depth)


def _low_median(x: np.ndarray) -> float:
    """A median that is itself one of the values."""
    return np.sort(x)[(len(x) - 1) // 2]


def _follows_any(flags: np.ndarray) -> np.ndarray:
    """For each place, whether an earlier flag is true."""
    return np.cumsum(flags) - flags > 0


def _runs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last probe of each stretch over which x does not rise.

    A difference such as (x - a) - (x - b) is level only up to rounding, and still one stretch.
    """
    noise = _NOISE * np.minimum(abs(x), np.ptp(x[abs(_PROBES) < _CHECKED]))
    rise = np.diff(x)
    stalls = np.flatnonzero((rise <= 0) & (rise >= -noise[1:]))
    if not len(stalls):
        return stalls, stalls
    is_same_run = (np.diff(stalls) <= _RUN) & (abs(np.diff(x[stalls])) <= noise[stalls[1:]])
    first = stalls[np.r_[True, ~is_same_run]]
    last = stalls[np.r_[~is_same_run, True]] + 1
    drawn = _reach_within(_PROBES[first], _PROBES[last], BODY)
    return first[drawn], last[drawn]


def _edges(
    quantile: Quantile,
    x: np.ndarray,
    values: np.ndarray,
    end: np.ndarray,
    other_end: np.ndarray,
    sign: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The z at which each run ends on one side, and whether the map clearly moves on from there.

    `end` is each run's last probe in the direction of `sign`, and `other_end` its first.
    """
    inward = sign * np.minimum(np.arange(4 * _RUN)[:, None], abs(end - other_end))
    wobble = 2 * abs(x[end - inward] - values).max(axis=0)
    beyond = (end + sign * _RUN).clip(0, len(x) - 1)
    inside, outside = _PROBES[end], _PROBES[beyond]
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        has_left = sign * (quantile(middle) - values) > wobble
        inside = np.where(has_left, inside, middle)
        outside = np.where(has_left, middle, outside)

    typical = abs(x[abs(_PROBES) < 1]).max()
    rounding = 16 * (np.spacing(abs(values) + typical) + wobble) + NEAR_UNDERFLOW
    is_steep = sign * (quantile(inside + sign * _STEP) - values) > rounding

    # Far out, a map that gives NaN or comes back has broken down, and has not left the flat.
    outside_in = slice(None, None, -sign)
    least_from_here_out = np.minimum.accumulate((sign * x)[outside_in])[outside_in]
    stays_away = least_from_here_out[beyond] > sign * values
    is_endless = (sign * inside > _CHECKED) & ~stays_away
    return np.where(is_endless, sign * REACH, inside), is_steep & ~is_endless
