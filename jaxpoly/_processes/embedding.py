"""A field's circulant embedding: the torus is enlarged until the target fits on it, or cannot."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpoly._dependence.base import Correlations
from jaxpoly._dependence.circulant import Circulant
from jaxpoly._matching.match import match_jointly, match_pairs
from jaxpoly._matching.measure import Measure
from jaxpoly._matching.structure import Trial
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.checks import known_to_fail
from jaxpoly._numerics.precision import if_concrete, stop_gradient
from jaxpoly._processes.grid import MOST_POINTS, Grid
from jaxpoly._processes.periods import in_whole_periods
from jaxpoly._processes.torus import FieldLags, corr_at_folds, negative_on_any_torus

_MOST_REPAIRED = 2**20  # points; a repair takes many FFTs, so it does without a larger torus


class Embedded(NamedTuple):
    """A field's dependence, and its correlations."""

    dependence: Circulant
    held: Correlations  # of each point of the grid with the first
    change: Scalar  # the largest gap to the target, over lags of either sign


def embedded(
    grid: Grid,
    target_of: Callable[[Grid], Reals],
    measure: Measure,
    kind: str,
    *,
    enlarge: bool,
    repair: bool,
) -> Embedded:
    """Match the target on the grid's torus; with `enlarge`, on a larger one if it needs that."""

    def trial_on(grid: Grid) -> Trial:
        return match_pairs(FieldLags.of(grid, kind), measure, target_of(grid), repair=repair)

    smallest = grid
    tried = {grid.torus}
    trial = trial_on(grid)
    while enlarge:
        unspaced = grid._replace(spacing=())  # the spacing may be traced when the trial is not
        other = if_concrete(_next_to_try, unspaced, trial, otherwise=None)
        if other is None or other.torus in tried:
            break
        grid = grid._replace(torus=other.torus)
        tried.add(grid.torus)
        del trial  # frees its memory for the next
        trial = trial_on(grid)

    if repair and known_to_fail(trial.normals.valid) and grid.points > _MOST_REPAIRED:
        grid = _small_enough_to_repair(smallest, grid)
        trial = trial_on(grid)

    structure = FieldLags.of(grid, kind)
    found = match_jointly(structure, measure, trial, repair=repair)
    corner = tuple(slice(points) for points in grid.shape)
    held = Correlations(
        *(lags[corner].copy() for lags in (trial.target, found.normal, found.achieved))
    )
    if repair:
        misses = structure.stated(found.achieved) - structure.stated(trial.target)
        change = stop_gradient(abs(misses)).max()
    else:
        change = 0 * found.achieved.sum()  # NaN if a check has failed
    return Embedded(Circulant.of(found.decomposition, grid.shape, grid.torus), held, change)


def _next_to_try(grid: Grid, trial: Trial) -> Grid | None:
    """The grid on another torus, if this one fails and another may not."""
    normals = trial.normals
    if normals.valid or not np.isfinite(normals.decomposition).all():
        return None
    if negative_on_any_torus(grid, normals.corr) is not None:
        return None
    doubled = _doubled(grid, normals.corr)
    can_double = doubled.points <= MOST_POINTS and doubled.fits
    periodic = in_whole_periods(grid, np.asarray(trial.target), last_resort=not can_double)
    if periodic is not None and periodic.points <= max(MOST_POINTS, grid.points):
        return periodic
    return doubled if can_double else None


def _doubled(grid: Grid, corr: Reals) -> Grid:
    """Twice as long on the axes where most correlation is left at the fold."""
    left = corr_at_folds(grid, corr)
    too_short = left >= left.max() / 4
    torus = np.where(too_short, 2, 1) * grid.torus
    return grid._replace(torus=tuple(torus.tolist()))


def _small_enough_to_repair(smallest: Grid, largest: Grid) -> Grid:
    """A torus between the two, found by halving the axis that has grown most."""
    torus = np.array(largest.torus)
    while math.prod(torus) > max(_MOST_REPAIRED, smallest.points):
        torus[np.argmax(torus / smallest.torus)] //= 2
    return smallest._replace(torus=tuple(torus.tolist()))
