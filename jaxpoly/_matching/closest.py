"""The closest correlations in X-space that lie in a convex cone of valid ones in normal space.

The method is the alternating direction method of multipliers (ADMM; Boyd, Parikh, Chu, Peleato and
Eckstein, 2011). Each round moves every correlation towards its own target, and then projects them
all on the cone: by one eigendecomposition for a vector, a few for a series, two FFTs for a field.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpoly._matching.measure import Curve, Measure
from jaxpoly._numerics.arrays import Flag, Flags, Indices, Reals, Scalar
from jaxpoly._numerics.loops import while_loop
from jaxpoly._numerics.precision import namespace

FIXED = np.inf  # the weight of an entry that must stay at its start
_OVER_RELAXATION = 1.6
_MAY_REACH_BOUND = 0.75  # a pair beyond this gets a curve that is exact all the way to ±1


def _unchanged(values: Reals) -> Reals:
    return values


class Cone(NamedTuple):
    """Valid correlations, in a layout of their own that may hold several copies of each."""

    project: Callable[[Reals], Reals]  # to the nearest point of the cone
    spread: Callable[[Reals], Reals] = _unchanged  # to the cone's layout
    gather: Callable[[Reals], Reals] = _unchanged  # back, as the mean of the copies


class Closest(NamedTuple):
    """Two views of the answer, which agree if the search has converged."""

    normal: Reals  # has the fixed entries, but may lie just outside the cone
    projected: Reals  # lies in the cone, and has its layout
    converged: Flag


class _Iterate(NamedTuple):
    normal: Reals
    projected: Reals
    dual: Reals  # the scaled dual variable: the running sum of what the projections took away
    residual: Scalar
    rounds: Indices


def curve_for_repair(
    measure: Measure, first: Indices, second: Indices, start: Reals, fixed: Flags
) -> Curve:
    """Each pair's curve, exact wherever a repair from `start` is likely to take that pair."""
    xp = namespace(start)
    strong = (abs(start) > _MAY_REACH_BOUND) & ~fixed
    return measure.curve(first, second, xp.where(strong, xp.sign(start), 0))


def closest(
    curve: Curve,
    target: Reals,
    weight: Reals,
    start: Reals,
    cone: Cone,
    most_rounds: int,
    tolerance: float = 1e-7,
) -> Closest:
    """The ρz in the cone that make Σ copies · weight · (curve(ρz) - target)² least.

    An entry of weight 0 is free, and one of weight `FIXED` stays at `start`.
    """
    xp = namespace(target, start)
    tolerance = max(tolerance, 16 * float(np.finfo(start.dtype).eps))
    fixed = weight == FIXED
    weight = xp.where(fixed, 0, weight)

    def towards_target(at: _Iterate) -> Reals:
        """A Gauss-Newton step on weight · (curve(ρz) - target)² + (ρz - anchor)²."""
        anchor = cone.gather(at.projected - at.dual)
        reached, slope = _value_and_slope(curve, at.normal)
        pull = weight * slope * (target - reached) + anchor - at.normal
        curvature = weight * slope**2 + 1
        return xp.where(fixed, start, xp.clip(at.normal + pull / curvature, -1, 1))

    def advance(at: _Iterate) -> _Iterate:
        normal = towards_target(at)
        copies = cone.spread(normal)
        proposed = _OVER_RELAXATION * copies + (1 - _OVER_RELAXATION) * at.projected + at.dual
        projected = cone.project(proposed)
        off_cone = abs(copies - projected).max()
        step = abs(normal - at.normal).max()
        dual = proposed - projected
        return _Iterate(normal, projected, dual, xp.maximum(off_cone, step), at.rounds + 1)

    def unfinished(at: _Iterate) -> Flag:
        return (at.residual > tolerance) & (at.rounds < most_rounds)

    projected = cone.project(cone.spread(start))
    first = _Iterate(
        normal=start,
        projected=projected,
        dual=xp.zeros_like(projected),
        residual=xp.ones((), start.dtype),
        rounds=xp.asarray(0),
    )
    last = while_loop(unfinished, advance, first)
    return Closest(last.normal, last.projected, last.residual <= tolerance)


def _value_and_slope(curve: Curve, normal: Reals) -> tuple[Reals, Reals]:
    """By a difference towards zero, which works in NumPy and stays finite at ±1."""
    size = float(np.finfo(normal.dtype).eps) ** 0.45
    step = namespace(normal).where(normal > 0, -size, size)
    value = curve(normal)
    return value, (curve(normal + step) - value) / step
