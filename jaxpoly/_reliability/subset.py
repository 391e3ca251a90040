"""Subset simulation (Au and Beck, 2001): Markov chains that are led down to the event by levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpoly._reliability.limit_state import LimitState, PerPoint, Points

STEPS = 6  # of each chain on a level, which therefore keeps one point in so many
_ACCEPTANCE = 0.4
_CORRELATION = 3  # the least by which chains are taken to raise the variance of independent draws
_UNSEEN = 3  # events expected, at 95% confidence, where none was seen


class Run(NamedTuple):
    probability: float  # 0 if the event was not reached
    variance: float  # relative
    bound: float  # on the probability, where the event was not reached
    failures: Points
    calls: int


def simulate(state: LimitState, rng: np.random.Generator, chains: int, levels: int) -> Run:
    start, size = state.calls, STEPS * chains
    u = rng.standard_normal((size, state.width), np.float32)
    margins, roots = state.margins(u), np.arange(size)
    probability, independent_variance, spread, level, tried = 1.0, 0.0, 0.6, np.inf, size
    for _ in range(levels):
        lower = _next_level(margins, chains)
        if lower <= 0 or (margins <= 0).sum() >= chains:
            break
        kept = np.flatnonzero(margins <= lower)
        if len(kept) == size and level == np.inf:  # a plateau: all that helps is to look again
            rng.standard_normal(dtype=np.float32, out=u)
            margins, tried = state.margins(u), tried + size
            continue
        if len(kept) < size:
            probability *= len(kept) / tried
            independent_variance += 1 / len(kept) - 1 / tried
            level, tried = lower, 0
        seeds = np.resize(rng.permutation(kept), chains)
        spread = _walk(state, rng, u, margins, seeds, level, spread)
        roots, tried = np.tile(roots[seeds], STEPS), tried + size

    failed, calls = margins <= 0, state.calls - start
    if not failed.any():
        independent = tried if level == np.inf else tried / STEPS
        return Run(0.0, np.inf, probability * min(_UNSEEN / independent, 1), u[failed], calls)
    # The descendants of different first draws are nearly independent (Chan and Lai, 2013). This
    # sees the correlation between levels, which the usual formula leaves out.
    shares = np.bincount(roots[failed]) / failed.sum()
    usual = _CORRELATION * (independent_variance + 1 / failed.sum() - 1 / tried)
    variance = max(shares @ shares - 1 / size, usual)
    return Run(probability * failed.sum() / tried, variance, np.nan, u[failed], calls)


def _next_level(margins: PerPoint, wanted: int) -> float:
    """The level at or below which about `wanted` margins lie, as nearly as their ties allow."""
    values, counts = np.unique(margins, return_counts=True)
    if len(values) == 1:
        return values[0]
    below = counts.cumsum()[:-1]
    # Just under the next value, so that the share below it is an unbiased estimate.
    return np.nextafter(values[1 + abs(np.log(below / wanted)).argmin()], -np.inf)


def _walk(
    state: LimitState,
    rng: np.random.Generator,
    u: Points,
    margins: PerPoint,
    seeds: np.ndarray,
    level: float,
    spread: float,
) -> float:
    """Overwrite the points with chains from the seeds, and return the size of step that suited.

    The steps leave the normal law unchanged, so they are accepted as often in any dimension.
    """
    here, margin = u[seeds], margins[seeds]
    for rows in np.split(np.arange(len(u)), STEPS):
        proposed = rng.standard_normal(here.shape, np.float32)
        proposed *= spread
        proposed += (1 - spread**2) ** 0.5 * here
        found = state.margins(proposed)
        accepted = found <= level
        here[accepted], margin[accepted] = proposed[accepted], found[accepted]
        u[rows], margins[rows] = here, margin
        spread = float(np.clip(spread * np.exp(1.2 * (accepted.mean() - _ACCEPTANCE)), 1e-3, 1))
    return spread


def pooled(runs: Sequence[Run]) -> tuple[float, float]:
    """The estimate from several runs, and its standard error. A run that gave up says nothing."""
    reached = [run for run in runs if run.probability]
    if not reached:
        return 0.0, min(run.bound for run in runs)
    calls, found, variances = np.array([(r.calls, r.probability, r.variance) for r in reached]).T
    shares = calls / calls.sum()
    mean, spread = shares @ found, np.sqrt(shares**2 @ variances)
    # The estimate is nearly lognormal, so an interval must reach further up than its spread says.
    return mean, mean * np.expm1(2 * spread) / 2
