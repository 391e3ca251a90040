"""Tabulating a concrete quantile function in NumPy, halving pieces until each is accurate."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._tables import pieces, tails
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import Ends, Table, region_at

GRID = np.union1d(
    pieces.grid(4, 2), [-36.0, -26.0, -19.0, -13.5, -9.5, 9.5, 13.5, 19.0, 26.0, 36.0]
)
_FRACTIONS = np.concatenate([pieces.NODES, pieces.CHECKS])
_NO_JUMPS = np.zeros(0)
_MOST_PIECES = 2**15
_NEGLIGIBLE = 1e-11  # a probability


def tabulate_concrete_quantile(
    quantile: tails.Quantile,
    support: np.ndarray,
    knots: np.ndarray | None = None,
    jumps: np.ndarray | None = None,
) -> Table:
    """The table of an increasing `quantile`, with kinks at the z in `knots`, gaps in `jumps`."""
    with np.errstate(all="ignore"):
        x = quantile(np.clip(GRID, -36, 36))
        support = _reached_bounds(x, support)
        trusted = tails.trusted_range(GRID, x, support)
        if trusted[1] - trusted[0] < 2 or not x[trusted[1]] > x[trusted[0]]:
            raise ValueError(
                "the quantile function is constant, not finite, or too close to a bound for "
                "floats to resolve. Check the parameters, or shift and rescale the variable."
            )
        ends = tails.choose_ends(GRID, x, support, trusted)
        jumps = _NO_JUMPS if jumps is None else distinct_jumps(jumps)
        rows = fit_pieces(quantile, edges_with(knots, jumps), ends, GRID[trusted], jumps)
        return assemble(rows, ends, support)


def edges_with(knots: np.ndarray | None, jumps: np.ndarray) -> np.ndarray:
    """The first edges. A knot that only rounding parts from a jump is that jump."""
    knots = _NO_JUMPS if knots is None else knots[abs(knots) < 36]
    before, after = np.searchsorted(jumps, [knots - _blur(knots), knots + _blur(knots)])
    return np.unique(np.r_[GRID, knots[before == after], jumps])


def distinct_jumps(z: np.ndarray) -> np.ndarray:
    """In order, and once each, though rounding may have given one jump several scores."""
    z = np.sort(z[abs(z) < 36])
    return z[np.diff(z, prepend=-np.inf) > 2 * _blur(z)]


def _blur(z: np.ndarray) -> np.ndarray:
    """How far from a jump a quantile function can be relied on to tell its sides apart."""
    return 1e-11 * (1 + z * z / 2) + np.minimum(1e-15 / np.exp(normal.log_density(z)), 1e-5)


def _reached_bounds(x: np.ndarray, support: np.ndarray) -> np.ndarray:
    """A tail that comes to a standstill has a bound, whatever the source says of its support."""
    near, far, farther = (x[abs(GRID) == depth] for depth in (8, 19, 36))
    still = (abs(farther - far) <= 1e-14 * abs(far)) & (abs(far - near) < 1e-3 * np.ptp(near))
    return np.where(np.isinf(support) & np.isfinite(far) & still, farther, support)


def fit_pieces(
    quantile: tails.Quantile,
    edges: np.ndarray,
    ends: Ends,
    limits: np.ndarray,
    jumps: np.ndarray = _NO_JUMPS,
) -> np.ndarray:
    """Rows of pieces from the first edge to the last; outside `limits` the tails are continued."""
    tail = tails.continuation(limits, quantile(tails.continuation_probes(limits)), ends)
    left, right = edges[:-1], edges[1:]
    floors, ceilings = np.r_[-np.inf, jumps + _blur(jumps)], np.r_[jumps - _blur(jumps), np.inf]
    finished, count = [], 0
    while len(left):
        z = pieces.points(left, right, _FRACTIONS)
        stretch = np.searchsorted(jumps, left, side="right")[:, None]
        own_side = z.clip(floors[stretch], ceilings[stretch])
        # Neighbours share a node, and the continued tails need none.
        distinct, back = np.unique(own_side.clip(*limits), return_inverse=True)
        x = _without_holes(distinct, quantile(distinct))[back].reshape(z.shape)
        values = tails.stored_values(z, x, left, ends, tail)
        done = _is_accurate(left, right, x, values, ends, limits)
        if count + 2 * len(left) > _MOST_PIECES:
            done[:] = True
        coefficients = pieces.monotone_quintics(values[done, :6])
        _close_gaps(coefficients, left[done], right[done], values[done])
        finished.append(pieces.rows(left[done], right[done], coefficients))
        count += int(done.sum())
        left, right = left[~done], right[~done]
        middle = (left + right) / 2
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
    return pieces.in_order(np.concatenate(finished))


def _without_holes(z: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Bridge isolated points where the source failed."""
    known = np.isfinite(x)
    return x if known.all() or not known.any() else np.interp(z, z[known], x[known])


def _is_accurate(
    left: np.ndarray,
    right: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
    ends: Ends,
    limits: np.ndarray,
) -> np.ndarray:
    coefficients = pieces.interpolate(values[:, :6])
    width, depth = right - left, np.minimum(abs(left), abs(right))
    # The least slope between nodes turns a miss in x into one in z.
    steps = abs(np.diff(values[:, :6])) / np.diff(pieces.NODES)
    slope = steps.min(axis=1) / width
    outer, anchor, _ = region_at(ends, left[:, None])
    continued = (right <= limits[0]) | (left >= limits[1])
    size = np.where(outer, abs(x / (x - anchor)) * ~continued[:, None] + abs(values), abs(x))
    rounding = 8 * np.finfo(float).eps * size.max(axis=1)
    miss = pieces.miss(coefficients, values[:, 6:])
    error = np.where(miss > rounding, miss / slope, 0)
    error = np.where(
        pieces.is_monotone(coefficients) | (slope * width < 100 * rounding), error, width
    )
    error = np.minimum(error, width)
    in_probability = error * np.exp(normal.log_density(depth))
    # Past a modest width, what is left in a tail is a kink or noise that no one can draw.
    hopeless = (in_probability < _NEGLIGIBLE) & (width <= np.maximum(depth**2 / 512, 1 / 32))
    return (error <= 1e-10 * (1 + depth**2 / 2)) | hopeless | np.isnan(miss)


def _close_gaps(
    coefficients: np.ndarray, left: np.ndarray, right: np.ndarray, values: np.ndarray
) -> None:
    """Make a sliver that jumps over a gap in the support constant, so nothing is drawn inside."""
    steps = abs(np.diff(values[:, :6]))
    jumps = (right - left < 1e-7) & (steps.max(axis=1) > 0.99 * steps.sum(axis=1))
    coefficients[jumps, 1:] = 0
