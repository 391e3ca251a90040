"""Tabulating a concrete quantile function in NumPy, halving pieces until each is accurate."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals
from jaxpoly._tables import pieces, tails
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import BODY, TRUSTED_REACH, Ends, Table, region_at

# The first edges, with more in the tails than a plain grid has.
_IN_TAIL = np.array([9.5, 13.5, 19.0, 26.0, TRUSTED_REACH])
GRID = np.union1d(pieces.grid(per_unit=4, per_doubling=2), np.r_[-_IN_TAIL, _IN_TAIL])

_NONE = np.zeros(0)
_MOST_PIECES = 2**15
_TOLERANCE = 1e-10  # in z, at the median
_NEGLIGIBLE = 1e-11  # a probability
_SLIVER = 1e-7  # in z: a piece this narrow may be all jump


def tabulate_concrete_quantile(
    quantile: tails.Quantile,
    support: np.ndarray,
    knots: np.ndarray | None = None,
    jumps: np.ndarray | None = None,
) -> Table:
    """The table of an increasing `quantile`, with kinks at the z in `knots`, gaps in `jumps`."""
    with np.errstate(all="ignore"):
        x = quantile(within_trust(GRID))
        support = _reached_bounds(x, support)
        trusted = tails.trusted_range(GRID, x, support)
        first, last = trusted
        if last - first < 2 or not x[last] > x[first]:
            raise ValueError(
                "the quantile function is constant, not finite, or too close to a bound for "
                "floats to resolve. Check the parameters, or shift and rescale the variable."
            )
        ends = tails.choose_ends(GRID, x, support, trusted)
        jumps = _NONE if jumps is None else distinct_jumps(jumps)
        rows = fit_pieces(quantile, edges_with(knots, jumps), ends, GRID[trusted], jumps)
        return assemble(rows, ends, support)


def within_trust(z: np.ndarray) -> np.ndarray:
    """z, held to where a quantile function may be asked for its value."""
    return z.clip(-TRUSTED_REACH, TRUSTED_REACH)


def edges_with(knots: np.ndarray | None, jumps: np.ndarray) -> np.ndarray:
    """The first edges. A knot that only rounding parts from a jump is that jump."""
    knots = _NONE if knots is None else knots[abs(knots) < TRUSTED_REACH]
    blur = _blur(knots)
    is_clear = np.searchsorted(jumps, knots - blur) == np.searchsorted(jumps, knots + blur)
    return np.unique(np.r_[GRID, knots[is_clear], jumps])


def distinct_jumps(z: np.ndarray) -> np.ndarray:
    """In order, and once each, though rounding may have given one jump several scores."""
    z = np.sort(z[abs(z) < TRUSTED_REACH])
    return z[np.diff(z, prepend=-np.inf) > 2 * _blur(z)]


def _blur(z: np.ndarray) -> np.ndarray:
    """How far from a jump a quantile function can be relied on to tell its sides apart."""
    from_its_own_error = 1e-11 * (1 + z * z / 2)
    from_rounded_probability = np.minimum(1e-15 / np.exp(normal.log_density(z)), 1e-5)
    return from_its_own_error + from_rounded_probability


def _reached_bounds(x: np.ndarray, support: np.ndarray) -> np.ndarray:
    """A tail that comes to a standstill has a bound, whatever the source says of its support."""
    near, far, farthest = (x[abs(GRID) == depth] for depth in (BODY, 19.0, TRUSTED_REACH))
    has_slowed = abs(far - near) < 1e-3 * np.ptp(near)
    has_stopped = abs(farthest - far) <= 1e-14 * abs(far)
    is_bound = np.isinf(support) & np.isfinite(far) & has_slowed & has_stopped
    return np.where(is_bound, farthest, support)


def fit_pieces(
    quantile: tails.Quantile,
    edges: np.ndarray,
    ends: Ends,
    limits: np.ndarray,
    jumps: np.ndarray = _NONE,
) -> np.ndarray:
    """Rows of pieces from the first edge to the last; outside `limits` the tails are continued."""
    tail = tails.continuation(limits, quantile(tails.continuation_probes(limits)), ends)
    left, right = edges[:-1], edges[1:]
    finished = []
    count = 0
    while len(left):
        z = pieces.points(left, right, pieces.NODES_AND_CHECKS)
        x = _quantiles_at(quantile, _clear_of_jumps(z, left, jumps).clip(*limits))
        values = tails.stored_values(z, x, left, ends, tail)
        done = _is_accurate(left, right, x, values, ends, limits)
        if count + 2 * len(left) > _MOST_PIECES:
            done[:] = True
        finished.append(_rows_through(left[done], right[done], values[done]))
        count += int(done.sum())
        left, right = _halved(left[~done], right[~done])
    return pieces.in_order(np.concatenate(finished))


def _clear_of_jumps(z: Reals, left: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Each piece's points, kept safely on its own side of any jump at its ends."""
    floors = np.r_[-np.inf, jumps + _blur(jumps)]
    ceilings = np.r_[jumps - _blur(jumps), np.inf]
    stretch = np.searchsorted(jumps, left, side="right")[:, None]
    return np.clip(z, floors[stretch], ceilings[stretch])


def _quantiles_at(quantile: tails.Quantile, z: np.ndarray) -> np.ndarray:
    """The source is asked once for each distinct z. Isolated points where it fails are bridged."""
    distinct, back = np.unique(z, return_inverse=True)
    x = quantile(distinct)
    known = np.isfinite(x)
    if known.any() and not known.all():
        x = np.interp(distinct, distinct[known], x[known])
    return x[back].reshape(z.shape)


def _halved(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    middle = (left + right) / 2
    return np.concatenate([left, middle]), np.concatenate([middle, right])


def _is_accurate(
    left: np.ndarray,
    right: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
    ends: Ends,
    limits: np.ndarray,
) -> np.ndarray:
    """Which pieces need no more halving. Their errors are measured in z."""
    at_nodes, at_checks = pieces.split_checks(values)
    coefficients = pieces.interpolate(at_nodes)
    width = right - left
    depth = np.minimum(abs(left), abs(right))
    is_continued = (right <= limits[0]) | (left >= limits[1])
    rounding = _rounding(left, x, values, ends, is_continued)

    # The least slope between nodes turns a miss in x into one in z.
    slope = (abs(np.diff(at_nodes)) / np.diff(pieces.NODES)).min(axis=1) / width
    miss = pieces.miss(coefficients, at_checks)
    error = np.where(miss > rounding, miss / slope, 0)
    # A piece that may turn is wrong by its whole width, unless its rise is mostly rounding.
    is_sound = pieces.is_monotone(coefficients) | (slope * width < 100 * rounding)
    error = np.where(is_sound, np.minimum(error, width), width)

    # Past a modest width, what is left in a tail is a kink or noise that no one can draw.
    is_narrow = width <= np.maximum(depth**2 / 512, 1 / 32)
    is_negligible = error * np.exp(normal.log_density(depth)) < _NEGLIGIBLE
    is_within_tolerance = error <= _TOLERANCE * (1 + depth**2 / 2)
    return is_within_tolerance | (is_narrow & is_negligible) | np.isnan(miss)


def _rounding(
    left: np.ndarray, x: np.ndarray, values: np.ndarray, ends: Ends, is_continued: np.ndarray
) -> np.ndarray:
    """The rounding error in each piece's values. A continued tail has none from x."""
    outer, anchor, _ = region_at(ends, left[:, None])
    cancellation = abs(x / (x - anchor)) * ~is_continued[:, None]
    magnitude = np.where(outer, cancellation + abs(values), abs(x))
    return 8 * np.finfo(float).eps * magnitude.max(axis=1)


def _rows_through(left: np.ndarray, right: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A sliver that jumps over a gap in the support is constant, so nothing is drawn inside."""
    at_nodes, _ = pieces.split_checks(values)
    coefficients = pieces.monotone_quintics(at_nodes)
    steps = abs(np.diff(at_nodes))
    rises_in_one_step = steps.max(axis=1) > 0.99 * steps.sum(axis=1)
    coefficients[(right - left < _SLIVER) & rises_in_one_step, 1:] = 0
    return pieces.rows(left, right, coefficients)
