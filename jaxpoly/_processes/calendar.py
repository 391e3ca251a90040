"""Which season each step has, and so which pairs of steps and which windows of them occur."""

import dataclasses
import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.loops import binned

LONGEST_CYCLE = 2**20  # steps
_MOST_ENTRIES = 2**25  # of all the windows, and of the steps' histories


@dataclasses.dataclass(frozen=True)
class Calendar:
    period: float  # steps
    seasons: int

    def season_of(self, step: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        period = self._fraction
        within = step % period.numerator * period.denominator % period.numerator
        return within * self.seasons // period.numerator

    @property
    def cycle(self) -> Int[np.ndarray, " cycle"]:
        """The seasons of the steps until they repeat, which takes 1,461 for a period of 365.25."""
        return self.season_of(np.arange(self._fraction.numerator if self.seasons > 1 else 1))

    @property
    def _fraction(self) -> Fraction:
        return Fraction(self.period).limit_denominator(int(LONGEST_CYCLE / self.period))


class Links(NamedTuple):
    """A link is a lag between a step in one season and an earlier step in the same or another.

    Each has a (d, d) matrix of correlations, of the later step's variables with the earlier's.
    """

    now: Int[np.ndarray, " links"]
    lag: Int[np.ndarray, " links"]
    then: Int[np.ndarray, " links"]
    times: Int[np.ndarray, " links"]  # how often it occurs in a cycle
    usual: Int[np.ndarray, "seasons lags"]  # the most frequent link of each season and lag
    cycle: Int[np.ndarray, " cycle"]  # each step's window
    latest: Int[np.ndarray, " windows"]  # the season of each window's last step
    entries: Int[np.ndarray, "windows m m"]  # flat positions among the links' matrices
    d: int

    @property
    def pairs(self) -> tuple[Int[np.ndarray, "links d 1"], Int[np.ndarray, "links 1 d"]]:
        """The two variables of each entry, numbered season by season."""
        own = np.arange(self.d)
        now, then = (season[:, None] * self.d + own for season in (self.now, self.then))
        return now[:, :, None], then[:, None]

    @property
    def own(self) -> np.ndarray:
        """True for a variable's correlation with itself at lag 0."""
        return (self.lag == 0)[:, None, None] & np.eye(self.d, dtype=bool)

    @property
    def copies(self) -> Int[np.ndarray, "links d d"]:
        """How often each entry stands in a window: never, above the diagonal at lag 0."""
        counts = np.bincount(self.entries.ravel(), minlength=len(self.lag) * self.d**2)
        return counts.reshape(-1, self.d, self.d)

    def windows(self, matrices: Reals) -> Reals:
        return matrices.ravel()[self.entries]

    def averaged(self, windows: Reals) -> Reals:
        """The inverse of `windows`, by the mean of each entry's copies."""
        copies = self.copies
        sums = binned(self.entries.ravel(), windows.ravel(), copies.size).reshape(copies.shape)
        return sums / copies.clip(1) + (copies == 0) * (sums / copies.clip(1)).swapaxes(1, 2)


@functools.lru_cache(maxsize=8)
def links_of(calendar: Calendar, order: int, d: int) -> Links:
    seasons, lags = calendar.seasons, np.arange(order + 1)
    steps = np.arange(len(calendar.cycle))
    require_room(len(steps) * len(lags), order, d)
    history = calendar.season_of(steps[:, None] - lags)

    def code(now: np.ndarray, lag: np.ndarray, then: np.ndarray) -> np.ndarray:
        return (now * len(lags) + lag) * seasons + then

    codes, times = np.unique(code(history[:, :1], lags, history), return_counts=True)
    now, lag, then = np.unravel_index(codes, (seasons, len(lags), seasons))
    by_frequency = np.lexsort((then != now, -times, codes // seasons))
    usual = by_frequency[np.unique(codes // seasons, return_index=True)[1]].reshape(seasons, -1)

    distinct, cycle = np.unique(history, axis=0, return_inverse=True)
    require_room(len(distinct) * (len(lags) * d) ** 2, order, d)
    index = np.arange(len(lags) * d)
    later, earlier = np.maximum.outer(index, index), np.minimum.outer(index, index)
    near, far = order - later // d, order - earlier // d  # steps before the window's last
    link = np.searchsorted(codes, code(distinct[:, near], far - near, distinct[:, far]))
    entries = (link * d + later % d) * d + earlier % d
    indices = now, lag, then, times, usual, cycle.ravel(), distinct[:, 0], entries
    # JAX remembers its cast of a lasting int64 array, even after `jax_enable_x64` has changed.
    return Links._make([*(index.astype(np.int32) for index in indices), d])


def require_room(entries: int, order: int, d: int) -> None:
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"A series of {d:,} variables and {order:,} lags needs {entries:,} correlations over "
            f"its seasons; the limit is {_MOST_ENTRIES:,}. Use fewer lags or seasons. For one "
            "variable with a long memory, use a `RandomField` with one axis."
        )
