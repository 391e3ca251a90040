"""Seasons that merge steps of the cycle whose data are plainly unlike, such as night and dawn."""

from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import Float, Int
from scipy.special import rel_entr

from jaxpoly._errors import listed, warn
from jaxpoly._fitting.data.columns import Column
from jaxpoly._processes.calendar import Calendar

Groups = Int[np.ndarray, " rows"]

# In probability. A year's drift within a month stays under the first; a night has no noise at all.
_LARGEST_GAP, _LARGEST_GAP_IF_CONSTANT = 0.35, 0.05
_BY_CHANCE = 1e-3


def warn_of_blur(columns: Mapping[Hashable, Column], calendar: Calendar, fewest: int) -> None:
    """Warn of steps unlike their season, if each has the `fewest` values to be one of its own."""
    finest = Calendar(calendar.period, int(calendar.period))
    if calendar.seasons == finest.seasons:
        return
    rows = np.arange(len(next(iter(columns.values()))))
    season, step = calendar.season_of(rows), finest.season_of(rows)
    blurred = []
    for name, column in columns.items():
        seen = ~np.isnan(column)
        gaps = _plain_gaps(column[seen], season[seen], step[seen], fewest, len(columns))
        if gaps.any():
            blurred.append(f"{name!r} at step {step[seen][gaps.argmax()]} (by {gaps.max():.2f})")
    if blurred:
        warn(
            f"With `seasons={calendar.seasons}`, steps of the cycle that are unlike share a "
            f"marginal, so the draws miss the data's probabilities: {listed(blurred, 3, str)}. "
            f"Give each step its own with `seasons={finest.seasons}`."
        )


def _plain_gaps(
    x: Column, season: Groups, step: Groups, fewest: int, columns: int
) -> Float[np.ndarray, " rows"]:
    """At each value, the gap between its step's distribution and its season's; 0 if not plain."""
    rank = np.unique(x, return_inverse=True)[1]
    cell = np.unique(season * (step.max() + 1) + step, return_inverse=True)[1]
    own, merged, size = _shares(rank, cell), _shares(rank, season), np.bincount(cell)[cell]
    is_constant = own[1] - own[0] == 1
    gap = abs(own - merged)
    noise = 1.5 / size**0.5
    is_large = gap > np.where(is_constant, _LARGEST_GAP_IF_CONSTANT, _LARGEST_GAP + noise)
    # Chernoff's bound on the chance of such a share, counted once for every value that is tried.
    others = np.bincount(season)[season] - size
    rest = np.clip(merged + (merged - own) * size / others.clip(1), 0, 1)
    surprise = size * _divergence(own, merged) + others * _divergence(rest, merged)
    is_sure = surprise > np.log(len(x) * columns / _BY_CHANCE)
    return (gap * (is_large & is_sure & (size >= fewest))).max(axis=0)


def _divergence(share: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return rel_entr(share, expected) + rel_entr(1 - share, 1 - expected)


def _shares(rank: Groups, group: Groups) -> Float[np.ndarray, "2 rows"]:
    """The share of each value's group that lies below it, and that lies at or below it."""
    sizes = np.bincount(group)
    keys = group * len(rank) + rank
    _, place, counts = np.unique(keys, return_inverse=True, return_counts=True)
    up_to = np.cumsum(counts)[place] - (np.cumsum(sizes) - sizes)[group]
    return np.stack([up_to - counts[place], up_to]) / sizes[group]
