"""A correlation that repeats for ever fits only on a torus that holds whole periods of it."""

import numpy as np
from jaxtyping import Float

from jaxpoly._numerics.sizes import round_up
from jaxpoly._processes.grid import Grid

_SAME = 1e-9  # two correlations that differ by less are equal
_VARIES = 1e-6  # and a stretch of them that varies by less is flat, which is no period
_LEAST_REPEATED = 4  # lags
_MOST_TRIED = 64  # periods
_LONG_AXIS = 2**16  # points


def in_whole_periods(grid: Grid, target: np.ndarray, *, last_resort: bool) -> Grid | None:
    """The grid on a torus of whole periods, along the axes where doubling will not do.

    Doubling comes first wherever it may work, since a key's draws depend on the torus.
    """
    torus = list(grid.torus)
    for axis, (length, points) in enumerate(zip(grid.torus, grid.shape, strict=True)):
        line = _along(target, axis)[: length // 2 + 1]
        period = _period(line)
        if period is None or length % period == 0:
            continue
        after_many_doublings = length * 2 ** period.bit_length()
        doubling_fits = after_many_doublings % period == 0
        # A part that fades can hide a weak period's seam, but not on a long axis.
        seam_shows = line[period] > 1 - _SAME or length >= _LONG_AXIS
        if last_resort or (seam_shows and not doubling_fits):
            torus[axis] = round_up(2 * points - 1, period)
    periodic = grid._replace(torus=tuple(torus))
    return periodic if periodic.torus != grid.torus and periodic.fits else None


def _along(target: np.ndarray, axis: int) -> Float[np.ndarray, " lags"]:
    """The correlations at the lags that are 0 along every other axis."""
    return target[tuple(slice(None) if other == axis else 0 for other in range(target.ndim))]


def _period(line: Float[np.ndarray, " lags"]) -> int | None:
    """The fewest steps after which the farther half of these correlations repeats."""
    half = len(line) // 2
    peak = half + int(line[half:].argmax())
    back_from_peak = line[:peak][::-1]
    candidates = 1 + np.flatnonzero(abs(back_from_peak - line[peak]) < _SAME)
    for period in candidates[:_MOST_TRIED].tolist():
        later = line[max(half, period) :]
        earlier = line[:-period][-len(later) :]
        is_evidence = len(later) >= _LEAST_REPEATED and np.ptp(later) > _VARIES
        if is_evidence and abs(later - earlier).max() < _SAME:
            return period
    return None
