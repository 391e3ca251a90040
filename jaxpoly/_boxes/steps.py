"""A box as a sequence of intervals, each given the draws before it (Genz, 1992)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpoly._boxes.interval import Interval, affine
from jaxpoly._numerics.arrays import AnyArray, Flag, Reals, Scalar
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.precision import namespace, stop_gradient

_ROUNDINGS = 8  # of the float type, within which a variance or a distance is taken for 0
_LEAST_VARIANCE = 1e-10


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

    A pivot row brings in a normal of its own, with coefficient 1. Any other row is a function of
    the rest, and only narrows the interval of the next pivot row.
    """

    matrix: Float[AnyArray, "b b"]
    low: Float[AnyArray, " b"]
    high: Float[AnyArray, " b"]
    is_pivot: Bool[AnyArray, " b"]
    order: Int[AnyArray, " b"]  # the variable in each row
    unit: Float[AnyArray, " b"]  # that variable is its row times this
    possible: Flag  # false if a variable with no variance lies outside its interval
    df: Scalar | None


def likely_scale(box: Box) -> Scalar:
    """A first guess at s inside the box."""
    xp = namespace(box)
    if box.df is None:
        return xp.ones(())
    distance = xp.maximum(xp.maximum(box.low, -box.high), 0)  # of each interval from 0
    variance = xp.maximum(xp.diagonal(box.covariance), _least_variance(box.covariance))
    return 1 / xp.hypot(1, xp.max(distance / xp.sqrt(variance * box.df)))


def _least_variance(like: Reals) -> float:
    """The variance below which a variable is taken to be fixed."""
    return max(_ROUNDINGS * float(np.finfo(like.dtype).eps), _LEAST_VARIANCE)


def steps_of(box: Box) -> Steps:
    """The box in terms of its pivoted Cholesky factor."""
    xp = namespace(box)
    varies = xp.diagonal(box.covariance) > _least_variance(box.covariance)
    factor = _pivoted_cholesky(box, varies)
    step_of = xp.argmax(factor.determined, axis=0)  # the one that determines each variable
    is_pivot = factor.pivot.any(axis=0)

    # Each row is divided by its last coefficient. If that is negative, its ends change places.
    unit = xp.where(varies, factor.column[step_of, np.arange(len(box.low))], 1)
    matrix = xp.where(is_pivot, factor.column[step_of].T, 0) / unit[:, None]
    low = xp.where(unit > 0, box.low, -box.high)
    high = xp.where(unit > 0, box.high, -box.low)
    low = affine(xp.where(varies, low, -np.inf), 1 / abs(unit))
    high = affine(xp.where(varies, high, np.inf), 1 / abs(unit))

    order = xp.argsort(2 * step_of + is_pivot, stable=True)  # by step, and its pivot last
    holds_zero = (box.low <= 0) & (box.high >= 0)
    return Steps(
        matrix=matrix[order][:, order],
        low=low[order],
        high=high[order],
        is_pivot=is_pivot[order],
        order=order,
        unit=unit[order],
        possible=xp.all(varies | holds_zero),
        df=box.df,
    )


class _Remainder(NamedTuple):
    """The variables, given that each pivot so far lies at its mean within its interval."""

    covariance: Reals
    mean: Reals
    varies: Any


class _Elimination(NamedTuple):
    """One step of the factorisation; or all of them, along a first axis."""

    column: Reals  # of the factor
    determined: Any  # flags the variables whose last variance it takes away
    pivot: Any  # flags the one that it was chosen for, if any was left


def _pivoted_cholesky(box: Box, varies: Bool[AnyArray, " b"]) -> _Elimination:
    """Cholesky's factor, taking next the variable that is least likely to be inside."""
    xp = namespace(box)
    index = np.arange(len(box.low))
    least_variance = _least_variance(box.covariance)
    # The ends only choose the order, which has no gradient.
    constant = stop_gradient(box)
    scale = likely_scale(constant)
    low = affine(constant.low, scale)
    high = affine(constant.high, scale)

    def eliminate(before: _Remainder, _: Any) -> tuple[_Remainder, _Elimination]:
        covariance, mean, varies = before
        deviation = xp.sqrt(xp.where(varies, xp.diagonal(covariance), 1))
        unit = stop_gradient(deviation)
        inside = Interval((low - mean) / unit, (high - mean) / unit)
        pivot = xp.argmin(xp.where(varies, inside.log_mass, np.inf))
        column = xp.where(varies, covariance[pivot], 0) / deviation[pivot]

        covariance = covariance - xp.outer(column, column)
        at_low, at_high = inside.end_densities()
        mean = mean + stop_gradient(column) * (at_low - at_high)[pivot]
        still_varies = varies & (xp.diagonal(covariance) > least_variance) & (index != pivot)
        step = _Elimination(column, varies & ~still_varies, varies & (index == pivot))
        return _Remainder(covariance, mean, still_varies), step

    _, steps = scan(eliminate, _Remainder(box.covariance, xp.zeros_like(low), varies), index)
    return steps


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
    cost = np.append(np.zeros(kept.sum()), -1)

    def clearance(ends: np.ndarray) -> float:
        closed = np.isfinite(ends)
        best = linprog(cost, sides[closed], ends[closed], bounds=(None, None))
        return -best.fun if best.success else np.inf

    distinct, which = np.unique(np.hstack([-low, high]), axis=0, return_inverse=True)
    least = _ROUNDINGS * np.finfo(covariance.dtype).eps
    return np.array([clearance(ends) > least for ends in distinct], bool)[which.ravel()]
