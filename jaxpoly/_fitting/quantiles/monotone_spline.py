"""A strictly increasing, twice differentiable curve through increasing points.

Each piece is a ratio of quadratics, which rises for any positive slopes at its ends (Gregory and
Delbourgo). No slope is ever clipped, so the curve is also smooth in the points that it meets.
Beyond the outermost points it is straight.
"""

from typing import NamedTuple

from jaxtyping import Float

from jaxpoly._numerics.arrays import AnyArray, Reals
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.precision import namespace

_SWEEPS = 100  # each roughly halves the jumps in curvature


class Spline(NamedTuple):
    """The curve's heights and slopes at its knots."""

    knots: Float[AnyArray, " knots"]
    heights: Float[AnyArray, " knots"]
    slopes: Float[AnyArray, " knots"]

    def at(self, z: Float[AnyArray, "*batch"]) -> Float[AnyArray, "*batch"]:
        """The curve's height at z."""
        xp = namespace(self, z)
        knots, heights, slopes = self
        # Not `clip`, which would halve the slope at an outermost knot.
        inside = xp.where(z > knots[-1], knots[-1], z)
        inside = xp.where(z < knots[0], knots[0], inside)
        piece = xp.clip(xp.searchsorted(knots, inside) - 1, 0, len(knots) - 2)
        width, rise = xp.diff(knots)[piece], xp.diff(heights)[piece]
        t = (inside - knots[piece]) / width
        bend = t * (1 - t) * width / rise
        behind = t**2 + slopes[piece] * bend
        ahead = (1 - t) ** 2 + slopes[piece + 1] * bend
        straight = (z - inside) * xp.where(z < knots[0], slopes[0], slopes[-1])
        return heights[piece] + rise * behind / (behind + ahead) + straight


def through(knots: Float[AnyArray, " knots"], heights: Float[AnyArray, " knots"]) -> Spline:
    """The spline whose curvature is continuous, and so zero at the outermost knots."""
    xp = namespace(knots, heights)
    # In units of the overall slope, so that no square below can overflow.
    unit = (heights[-1] - heights[0]) / (knots[-1] - knots[0])
    widths = xp.diff(knots)
    secants = xp.diff(heights) / widths / unit

    def at_knots(for_left_end: Reals, for_right_end: Reals) -> Reals:
        return xp.pad(for_left_end / widths, (0, 1)) + xp.pad(for_right_end / widths, (1, 0))

    a, c = at_knots(1 / secants, 1 / secants), at_knots(secants, secants)

    def sweep(slopes: Reals) -> Reals:
        """Given its neighbours, a slope d matches the curvatures where a·d² + b·d = c."""
        b = at_knots(slopes[1:] / secants - 1, slopes[:-1] / secants - 1)
        # Of the two forms of the positive root, the one in which nothing cancels.
        total = xp.where(b > 0, b, -b) + xp.sqrt(b * b + 4 * a * c)
        return xp.where(b > 0, 2 * c / total, total / (2 * a))

    slopes, _ = scan(lambda slopes, _: (sweep(slopes), None), xp.sqrt(c / a), xp.arange(_SWEEPS))
    return Spline(knots, heights, unit * slopes)
