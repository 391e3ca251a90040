"""Correlations near ρz = ±1, where the series of a map with steps or kinks converges slowly.

With ρz = ±cos(angle), the curve is smooth in the logarithm of the angle. So a pair is integrated at
fixed nodes, once for all the targets that it may have, and a Chebyshev series joins them. That
series is a `Patch`; `integration.py` finds its values at the nodes.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxpoly._matching.measure import Solution, is_met, step_tolerance
from jaxpoly._numerics.arrays import AnyArray, Indices, Reals, Scalar
from jaxpoly._numerics.chebyshev import clenshaw
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import fresh, namespace
from jaxpoly._numerics.roots import bracketed_newton

WIDEST = 0.55  # an angle; beyond it, the terms that the series lacks come to under 1.2e-9
NODE_COUNT = 64
_NARROWEST_START = 0.02  # for Newton's method: at an angle of 0, the curve may be flat
_HARMLESS_COSINE = 0.9  # stands in outside a patch, where arccos may have no finite slope

_NODES = np.cos(np.pi * (np.arange(NODE_COUNT) + 0.5) / NODE_COUNT)  # from wide angles to narrow
_VALUE_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, NODE_COUNT - 1))
_SLOPE_FIT = np.pad(chebyshev.chebder(_VALUE_FIT), ((0, 1), (0, 0)))

AtNodes = Float[AnyArray, " nodes"]


def node_angles(least: Scalar, widest: float = WIDEST) -> AtNodes:
    """The angles at which a curve is integrated: Chebyshev's points in the logarithm."""
    return widest * (least / widest) ** ((1 - _NODES) / 2)


def terms_through(values: Float[AnyArray, "curves nodes"]) -> Float[AnyArray, "nodes 2 curves"]:
    """The Chebyshev series through each curve's values at the nodes, and that of its slope."""
    of_value = dot(fresh(_VALUE_FIT), values.T)
    of_slope = dot(fresh(_SLOPE_FIT), values.T)
    return namespace(values).stack([of_value, of_slope], axis=1)


class Patch(NamedTuple):
    """Curves near a bound. Each field from `which` to `bound` has an entry for each pair."""

    terms: Float[AnyArray, "nodes 2 curves"]  # of the value, and of its slope
    which: Indices  # the pair's curve
    side: Reals  # the sign of ρz, or 0 for a pair that has no curve
    least: Reals  # the narrowest angle that the integration resolves
    bound: Reals  # the correlation at ρz = side
    widest: float = WIDEST

    def __call__(self, rho: Reals, elsewhere: Reals) -> Reals:
        """The correlation where the patch covers ρz, and `elsewhere` where it does not."""
        xp = namespace(self, rho)
        cosine = self.side * rho
        least_cosine = round(math.cos(self.widest), 15)  # so that a right angle gives exactly 0
        inside = (cosine >= least_cosine) & (cosine < 1)
        value, _ = _at_angle(self, xp.arccos(xp.where(inside, cosine, _HARMLESS_COSINE)))
        outside = xp.where(cosine >= 1, self.bound, elsewhere)
        return xp.where(inside, value, outside)

    def solve(self, target: Reals, guess: Solution) -> Solution:
        """Improves on `guess` for the pairs that have a curve, and keeps it for the others."""
        xp = namespace(self, target)

        def shortfall(angle: Reals) -> tuple[Reals, Reals]:
            reached, slope = _at_angle(self, angle)
            return self.side * (target - reached), -self.side * slope

        has_curve = self.side != 0
        rounding = max(1e-12, 8 * np.finfo(target.dtype).eps)
        within_bound = self.side * (self.bound - target) > abs(self.bound) * rounding
        # Any other pair has an empty bracket, and so stays at the angle 0.
        widest = xp.where(within_bound & has_curve, self.widest, 0 * target)
        start = xp.maximum(xp.arccos(abs(guess.normal)), _NARROWEST_START)
        start = xp.minimum(start, widest)
        angle = bracketed_newton(shortfall, 0 * start, widest, start, step_tolerance(target))
        found = Solution(self.side * xp.cos(angle), within_bound | is_met(self.bound, target))
        return found.where(has_curve, guess)


def _at_angle(patch: Patch, angle: Reals) -> tuple[Reals, Reals]:
    """The correlation, and its slope in the angle."""
    xp = namespace(patch, angle)
    resolved = xp.maximum(angle, patch.least)
    half_range = xp.log(patch.widest / patch.least) / 2
    x = 1 + xp.log(resolved / patch.widest) / half_range  # from -1 to 1
    zeros = xp.stack([0 * x, 0 * x])
    value, slope_in_x = clenshaw(patch.terms, x, zeros, lambda term: term[:, patch.which])
    slope = slope_in_x / (half_range * resolved)

    fraction = angle / patch.least
    near_value, near_slope = _parabola_from_bound(patch, fraction, value, slope)
    unresolved = fraction < 1
    return xp.where(unresolved, near_value, value), xp.where(unresolved, near_slope, slope)


def _parabola_from_bound(
    patch: Patch, fraction: Reals, value: Reals, slope: Reals
) -> tuple[Reals, Reals]:
    """The value and slope at a fraction of the least angle, from those at that angle.

    A shared step leaves the exact bound linearly, and smooth maps quadratically; a curve flatter
    still has already arrived.
    """
    xp = namespace(patch, fraction)
    gap = value - patch.bound
    nonzero_gap = xp.where(abs(gap) < 1e-15, 1, gap)
    power = xp.clip(slope * patch.least / nonzero_gap, 1, 2)
    linear, quadratic = 2 - power, power - 1
    near_value = patch.bound + gap * fraction * (linear + quadratic * fraction)
    near_slope = gap * (linear + 2 * quadratic * fraction) / patch.least
    return near_value, near_slope
