"""A correlation that repeats for ever fits only on a torus that holds whole periods of it."""

import numpy as np
from jaxtyping import Float

from jaxpoly._processes.grid import Grid

_SAME, _VARIES = 1e-9, 1e-6
_LEAST_REPEATED = 4  # lags
_MOST_TRIED = 64  # periods
_LONG_AXIS = 2**16  # points


def in_whole_periods(grid: Grid, target: np.ndarray, *, last_resort: bool) -> Grid | None:
    """The grid on a torus of whole periods, along the axes where doubling will not do.

    Doubling comes first wherever it may work, since a key's draws depend on the torus.
    """
    torus = list(grid.torus)
    for axis, (m, points) in enumerate(zip(grid.torus, grid.shape, strict=True)):
        line = np.moveaxis(target, axis, -1)[(0,) * (target.ndim - 1)][: m // 2 + 1]
        if (period := _period(line)) is None or m % period == 0:
            continue
        doubles_into_it = (m << period.bit_length()) % period == 0
        # A part that fades can hide a weak period's seam, but not on a long axis.
        seam_shows = line[period] > 1 - _SAME or m >= _LONG_AXIS
        if last_resort or (seam_shows and not doubles_into_it):
            least = 2 * points - 1
            torus[axis] = least + -least % period
    whole = grid._replace(torus=tuple(torus))
    return whole if whole.torus != grid.torus and whole.fits else None


def _period(line: Float[np.ndarray, " lags"]) -> int | None:
    """The fewest steps after which the farther half of these correlations repeats."""
    half = len(line) // 2
    peak = half + int(line[half:].argmax())
    periods = 1 + np.flatnonzero(abs(line[:peak][::-1] - line[peak]) < _SAME)
    for period in periods[:_MOST_TRIED].tolist():
        later = line[max(half, period) :]
        earlier = line[:-period][-len(later) :]
        telling = len(later) >= _LEAST_REPEATED and np.ptp(later) > _VARIES
        if telling and abs(later - earlier).max() < _SAME:
            return period
    return None
