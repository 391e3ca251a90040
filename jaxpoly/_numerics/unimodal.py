"""Panels for a density with one peak, so that `density` gives its quantiles however far out.

The line is cut where the density has fallen by fixed amounts. That takes few panels, and no search
for where they are needed.
"""

import numpy as np

from jaxpoly._numerics import density, normal
from jaxpoly._numerics.arrays import Flags, Reals, Scalar
from jaxpoly._numerics.density import Bracket, FarTail, LogDensity
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.roots import bisect

# At the edges, the density has fallen as much as a normal's has at these z.
_DEPTHS = np.r_[2.0 ** np.arange(-6, -2), np.arange(0.25, 4, 0.25), np.arange(4, 11, 0.5)]
_EDGE_SCORES = np.r_[-_DEPTHS[::-1], 0, _DEPTHS]
_FAR = 7.5  # beyond this score, the mass that the panels leave out would begin to count
_LOG_FAR_TAIL = float(normal.log_ndtr(np.array(-_FAR)))


def quantile(log_density: LogDensity, z: Reals, mode: Scalar = 0.0) -> Reals:
    """The point with probability Φ(z) below it. The density need not be normalised.

    `log_density` is a pytree, whose leaves are all that may be traced.
    """
    xp = namespace(log_density, z, mode)
    z_xp = namespace(z)  # what follows from z alone is worked out at once where z is NumPy's
    fixed_density, mode = stop_gradient((log_density, mode))
    log_tail, upper = density.tail_at(z)
    is_far = abs(z) > _FAR

    # In a far tail, Newton starts where the density is down to the tail's probability. For a
    # log-concave density that lies beyond the quantile, and every step from there is a gain.
    sides = z_xp.append(np.sign(_EDGE_SCORES), z_xp.where(upper, 1.0, -1.0))
    log_heights = z_xp.append(-(_EDGE_SCORES**2) / 2, stop_gradient(log_tail))
    points = _where_fallen(fixed_density, xp.asarray(mode, float), sides, log_heights)
    edges = points[: len(_EDGE_SCORES)]
    far_start = points[len(_EDGE_SCORES) :].reshape(z.shape)

    integral = density.integrate(log_density, edges)
    near = density.locate(integral, z_xp.where(is_far, _LOG_FAR_TAIL, log_tail), upper)
    bracket = Bracket(
        outer=xp.where(is_far, mode + 2 * (far_start - mode), near.outer),
        inner=xp.where(is_far, mode, near.inner),
        start=xp.where(is_far, far_start, near.start),
        covered=near.covered,
    )
    nudge = (far_start - mode) / 128
    decay_length = nudge / (fixed_density(far_start - nudge) - fixed_density(far_start))
    far = FarTail(is_far, decay_length)
    return density.solve(log_density, integral, bracket, log_tail, upper, far)


def _where_fallen(log_density: LogDensity, mode: Reals, sides: Reals, log_heights: Reals) -> Reals:
    """The points on these sides of the mode, ±1, at these log heights relative to the peak."""
    xp = namespace(mode)
    peak = log_density(mode)

    def point(log_distance: Reals) -> Reals:
        return mode + sides * xp.exp(log_distance)

    def is_higher(log_distance: Reals) -> Flags:
        return log_density(point(log_distance)) - peak > log_heights

    return point(bisect(is_higher, xp.zeros(len(sides)), reach=40.0, steps=20))
