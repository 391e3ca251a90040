"""A box as a sequence of intervals, each given the draws before it (Genz, 1992)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpoly._boxes.interval import Interval, moved
from jaxpoly._numerics.arrays import AnyArray, Flag, Reals, Scalar
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.precision import namespace, stop_gradient


class Box(NamedTuple):
    """The event `s · low ≤ G ≤ s · high`, for centred normals G. Ends may be infinite.

    The scale s is 1, or with `df` it is √(χ² / df), so that G / s are t variables.
    """

    covariance: Float[AnyArray, "b b"]
    low: Float[AnyArray, "... b"]
    high: Float[AnyArray, "... b"]
    df: Scalar | None


class Steps(NamedTuple):
    """The event `s · low ≤ matrix @ u ≤ s · high`, for independent normals u.

    A row that `draws` brings in a normal of its own, with coefficient 1. Any other row is a
    function of the rest, and only narrows the interval of the next row that draws.
    """

    matrix: Float[AnyArray, "b b"]
    low: Float[AnyArray, " b"]
    high: Float[AnyArray, " b"]
    draws: Bool[AnyArray, " b"]
    order: Int[AnyArray, " b"]  # the variable in each row
    unit: Float[AnyArray, " b"]  # that variable is its row times this
    possible: Flag  # false if a variable with no variance lies outside its interval
    df: Scalar | None


def likely_scale(box: Box) -> Scalar:
    """A first guess at s inside the box."""
    xp = namespace(box)
    if box.df is None:
        return xp.ones(())
    nearest = xp.maximum(xp.maximum(box.low, -box.high), 0)
    variance = xp.maximum(xp.diagonal(box.covariance), _least_variance(box.covariance))
    return 1 / xp.hypot(1, xp.max(nearest / xp.sqrt(variance * box.df)))


def _least_variance(like: Reals) -> float:
    return max(8 * float(np.finfo(like.dtype).eps), 1e-10)


def steps_of(box: Box) -> Steps:
    """Cholesky's factor, taking next the variable that is least likely to be inside."""
    xp, index, floor = namespace(box), np.arange(len(box.low)), _least_variance(box.covariance)
    low, high = (
        moved(end, likely_scale(stop_gradient(box))) for end in stop_gradient((box.low, box.high))
    )

    def eliminate(state: tuple[Any, Any, Any], _: Any) -> tuple[Any, Any]:
        covariance, mean, live = state
        spread = xp.sqrt(xp.where(live, xp.diagonal(covariance), 1))
        inside = Interval(
            (low - mean) / stop_gradient(spread), (high - mean) / stop_gradient(spread)
        )
        pivot = xp.argmin(xp.where(live, inside.log_mass, np.inf))
        column = xp.where(live, covariance[pivot], 0) / spread[pivot]
        covariance = covariance - xp.outer(column, column)
        left = live & (xp.diagonal(covariance) > floor) & (index != pivot)
        mean = mean + stop_gradient(column) * xp.subtract(*inside.end_densities())[pivot]
        return (covariance, mean, left), (column, live & ~left, live & (index == pivot))

    varies = xp.diagonal(box.covariance) > floor
    start = box.covariance, xp.zeros_like(low), varies
    columns, settled, pivots = scan(eliminate, start, index)[1]
    step, draws = xp.argmax(settled, axis=0), pivots.any(axis=0)
    unit = xp.where(varies, columns[step, index], 1)
    first = xp.where(varies, xp.where(unit > 0, box.low, -box.high), -np.inf)
    last = xp.where(varies, xp.where(unit > 0, box.high, -box.low), np.inf)
    matrix = xp.where(draws, columns[step].T, 0) / unit[:, None]
    order = xp.argsort(2 * step + draws, stable=True)
    return Steps(
        matrix[order][:, order],
        moved(first, 1 / abs(unit))[order],
        moved(last, 1 / abs(unit))[order],
        draws[order],
        order,
        unit[order],
        xp.all(varies | ((box.low <= 0) & (box.high >= 0))),
        box.df,
    )


def has_room(
    covariance: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Bool[np.ndarray, " rows"]:
    """Whether each of these concrete boxes has any probability at all, by a linear program."""
    from scipy.optimize import linprog

    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _least_variance(covariance)
    factor = axes[:, kept] * np.sqrt(variances[kept])
    # The unknowns are the normals, and last the distance to the nearest side.
    sides = np.column_stack([np.vstack([-factor, factor]), np.ones(2 * len(factor))])
    cost = np.r_[np.zeros(kept.sum()), -1]

    def margin(ends: np.ndarray) -> float:
        closed = np.isfinite(ends)
        best = linprog(cost, sides[closed], ends[closed], bounds=(None, None))
        return -best.fun if best.success else np.inf

    distinct, which = np.unique(np.hstack([-low, high]), axis=0, return_inverse=True)
    least = 8 * np.finfo(covariance.dtype).eps
    return np.array([margin(ends) > least for ends in distinct], bool)[which.ravel()]
