"""Subset simulation (Au and Beck, 2001): Markov chains that are led down to the event by levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpoly._reliability.limit_state import LimitState, PerPoint, Points

STEPS = 6  # of each chain on a level, which therefore keeps one point in so many

# The size of the chains' steps is adapted so that this share of them is accepted.
_ACCEPTANCE = 0.4
_ADAPTATION_RATE = 1.2
_FIRST_STEP_SIZE = 0.6
_LEAST_STEP_SIZE = 1e-3

_CORRELATION = 3  # the least by which chains are taken to raise the variance of independent draws
_UNSEEN = 3  # events expected, at 95% confidence, where none was seen


class Run(NamedTuple):
    """What one simulation found."""

    probability: float  # 0 if the event was not reached
    variance: float  # relative
    bound: float  # on the probability, where the event was not reached
    failures: Points
    calls: int


def simulate(state: LimitState, rng: np.random.Generator, chains: int, levels: int) -> Run:
    """One run of so many chains, which gives up after so many levels."""
    calls_before = state.calls
    size = STEPS * chains
    points = _Population(state, rng, size)
    level = np.inf  # all the points have margins at or below it
    probability = 1.0  # of that
    independent_variance = 0.0  # its relative variance, were the points independent
    tried = size  # points that have been drawn on this level

    for _ in range(levels):
        next_level = _next_level(points.margins, chains)
        if next_level <= 0 or (points.margins <= 0).sum() >= chains:
            break
        kept = np.flatnonzero(points.margins <= next_level)
        if len(kept) < size:
            probability *= len(kept) / tried
            independent_variance += 1 / len(kept) - 1 / tried
            level = next_level
            tried = 0
        if level == np.inf:  # a plateau from the start: all that helps is to look again
            points.redraw()
        else:
            seeds = np.resize(rng.permutation(kept), chains)
            points.walk(seeds, level)
        tried += size

    failed = points.margins <= 0
    failures = points.u[failed]
    calls = state.calls - calls_before
    if not failed.any():
        independent_draws = tried if level == np.inf else tried / STEPS
        bound = probability * min(_UNSEEN / independent_draws, 1)
        return Run(0.0, np.inf, bound, failures, calls)

    # The descendants of different first draws are nearly independent (Chan and Lai, 2013). This
    # sees the correlation between levels, which the usual formula leaves out.
    shares = np.bincount(points.ancestors[failed]) / failed.sum()
    by_ancestry = shares @ shares - 1 / size
    usual = _CORRELATION * (independent_variance + 1 / failed.sum() - 1 / tried)
    return Run(probability * failed.sum() / tried, max(by_ancestry, usual), np.nan, failures, calls)


def _next_level(margins: PerPoint, wanted: int) -> float:
    """The level at or below which about `wanted` margins lie, as nearly as their ties allow."""
    values, counts = np.unique(margins, return_counts=True)
    if len(values) == 1:
        return values[0]
    at_or_below = counts.cumsum()[:-1]
    last_kept = abs(np.log(at_or_below / wanted)).argmin()
    # Just under the next value, so that the share below it is an unbiased estimate.
    return np.nextafter(values[last_kept + 1], -np.inf)


class _Population:
    """The points of the present level, with their margins and the first draw behind each."""

    def __init__(self, state: LimitState, rng: np.random.Generator, size: int):
        self._state = state
        self._rng = rng
        self._step_size = _FIRST_STEP_SIZE
        self.u = np.empty((size, state.width), np.float32)
        self.ancestors = np.arange(size)
        self.redraw()

    def redraw(self) -> None:
        """Replace the points by independent draws."""
        self._rng.standard_normal(dtype=np.float32, out=self.u)
        self.margins = self._state.margins(self.u)

    def walk(self, seeds: np.ndarray, level: float) -> None:
        """Replace the points by chains that start at the `seeds`, and stay at or below `level`.

        The steps are preconditioned Crank-Nicolson ones. They leave the normal law unchanged, so
        they are accepted as often in any dimension.
        """
        here = self.u[seeds]
        margins_here = self.margins[seeds]
        for rows in np.split(np.arange(len(self.u)), STEPS):
            proposed = self._rng.standard_normal(here.shape, np.float32)
            proposed *= self._step_size
            proposed += (1 - self._step_size**2) ** 0.5 * here
            margins = self._state.margins(proposed)
            accepted = margins <= level
            here[accepted] = proposed[accepted]
            margins_here[accepted] = margins[accepted]
            self.u[rows] = here
            self.margins[rows] = margins_here

            factor = np.exp(_ADAPTATION_RATE * (accepted.mean() - _ACCEPTANCE))
            self._step_size = float(np.clip(self._step_size * factor, _LEAST_STEP_SIZE, 1))
        self.ancestors = np.tile(self.ancestors[seeds], STEPS)


def pooled(runs: Sequence[Run]) -> tuple[float, float]:
    """The estimate from several runs, and its standard error. A run that gave up says nothing."""
    reached = [run for run in runs if run.probability]
    if not reached:
        return 0.0, min(run.bound for run in runs)
    table = np.array([(run.calls, run.probability, run.variance) for run in reached])
    calls, probabilities, variances = table.T
    shares = calls / calls.sum()
    mean = shares @ probabilities
    relative_error = np.sqrt(shares**2 @ variances)
    # The estimate is nearly lognormal, so an interval must reach further up than that says.
    return mean, mean * np.expm1(2 * relative_error) / 2
