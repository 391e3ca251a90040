"""Which season each step has, and so which pairs of steps and which windows of them occur."""

import dataclasses
import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.loops import binned
from jaxpoly._numerics.precision import namespace

LONGEST_CYCLE = 2**20  # steps
_MOST_ENTRIES = 2**25  # of all the windows, and of the steps' histories


@dataclasses.dataclass(frozen=True)
class Calendar:
    """A period that is divided into seasons of equal length."""

    period: float  # steps
    seasons: int

    def season_of(self, step: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """Worked out in whole numbers, so that it never drifts."""
        steps, periods = self._fraction.as_integer_ratio()  # of one cycle
        phase = (step % steps) * periods % steps  # in parts of a period, of which there are `steps`
        return phase * self.seasons // steps

    @property
    def cycle(self) -> Int[np.ndarray, " cycle"]:
        """The seasons of the steps until they repeat, which takes 1,461 for a period of 365.25."""
        steps = self._fraction.numerator if self.seasons > 1 else 1
        return self.season_of(np.arange(steps))

    @property
    def _fraction(self) -> Fraction:
        return Fraction(self.period).limit_denominator(int(LONGEST_CYCLE / self.period))


class Links(NamedTuple):
    """A link is a lag between a step in one season and an earlier step in the same or another.

    Each has a (d, d) matrix of correlations, of the later step's variables with the earlier's.
    """

    now: Int[np.ndarray, " links"]  # the later step's season
    lag: Int[np.ndarray, " links"]
    then: Int[np.ndarray, " links"]  # the earlier step's season
    times: Int[np.ndarray, " links"]  # how often it occurs in a cycle
    usual: Int[np.ndarray, "seasons lags"]  # the most frequent link of each season and lag
    cycle: Int[np.ndarray, " cycle"]  # each step's window
    latest: Int[np.ndarray, " windows"]  # the season of each window's last step
    entries: Int[np.ndarray, "windows m m"]  # flat positions among the links' matrices
    d: int

    @property
    def pairs(self) -> tuple[Int[np.ndarray, "links d 1"], Int[np.ndarray, "links 1 d"]]:
        """The two variables of each entry, numbered season by season."""
        variables = np.arange(self.d)
        now = self.now[:, None] * self.d + variables
        then = self.then[:, None] * self.d + variables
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
        """From a matrix for each link, the correlation matrix of each run of p + 1 steps."""
        return matrices.ravel()[self.entries]

    def averaged(self, windows: Reals) -> Reals:
        """The inverse of `windows`, by the mean of each entry's copies."""
        copies = self.copies
        sums = binned(self.entries.ravel(), windows.ravel(), copies.size).reshape(copies.shape)
        means = sums / copies.clip(1)
        return namespace(means).where(copies == 0, means.swapaxes(1, 2), means)


@functools.lru_cache(maxsize=8)
def links_of(calendar: Calendar, order: int, d: int) -> Links:
    """The links and windows that occur in a cycle, for lags up to `order` and `d` variables."""
    lags = np.arange(order + 1)
    steps = np.arange(len(calendar.cycle))
    require_room(len(steps) * len(lags), order, d)
    history = calendar.season_of(steps[:, None] - lags)  # of each step, the seasons at every lag

    # A link's code is the flat position of (now, lag, then), so codes sort in that order.
    possible = (calendar.seasons, len(lags), calendar.seasons)
    occurring = np.ravel_multi_index((history[:, :1], lags, history), possible)
    codes, times = np.unique(occurring, return_counts=True)
    now, lag, then = np.unravel_index(codes, possible)

    # Of equally frequent links, the one that stays within its season comes first.
    season_and_lag = now * len(lags) + lag
    by_frequency = np.lexsort((then != now, -times, season_and_lag))
    _, first_of_each = np.unique(season_and_lag, return_index=True)
    usual = by_frequency[first_of_each].reshape(calendar.seasons, -1)

    windows, window_of_step = np.unique(history, axis=0, return_inverse=True)
    require_room(len(windows) * (len(lags) * d) ** 2, order, d)

    # JAX remembers its cast of a lasting int64 array, even after `jax_enable_x64` has changed.
    return Links(
        now=now.astype(np.int32),
        lag=lag.astype(np.int32),
        then=then.astype(np.int32),
        times=times.astype(np.int32),
        usual=usual.astype(np.int32),
        cycle=window_of_step.ravel().astype(np.int32),
        latest=windows[:, 0].astype(np.int32),
        entries=_entries(windows, codes, possible, d).astype(np.int32),
        d=d,
    )


def _entries(
    windows: Int[np.ndarray, "windows lags"],
    codes: Int[np.ndarray, " links"],
    possible: tuple[int, int, int],
    d: int,
) -> Int[np.ndarray, "windows m m"]:
    """Where each entry of each window is, among the links' matrices. Rows run forward in time."""
    order = windows.shape[1] - 1
    rows = np.arange((order + 1) * d)
    later_step, later_variable = np.divmod(np.maximum.outer(rows, rows), d)
    earlier_step, earlier_variable = np.divmod(np.minimum.outer(rows, rows), d)
    now = windows[:, order - later_step]
    then = windows[:, order - earlier_step]
    code = np.ravel_multi_index((now, later_step - earlier_step, then), possible)
    link = np.searchsorted(codes, code)
    return (link * d + later_variable) * d + earlier_variable


def require_room(entries: int, order: int, d: int) -> None:
    """Refuse a series that would need this many correlations, if they are too many."""
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"A series of {d:,} variables and {order:,} lags needs {entries:,} correlations over "
            f"its seasons; the limit is {_MOST_ENTRIES:,}. Use fewer lags or seasons. For one "
            "variable with a long memory, use a `RandomField` with one axis."
        )
