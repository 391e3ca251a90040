"""Quantiles of a density with one peak, however far out, in NumPy or JAX alike.

The line is cut into panels where the density has fallen by fixed amounts. The mass beyond a point
is that of the panels beyond it, and a Gauss–Legendre sum up to the first of them; far out, it is
one Gauss–Laguerre sum. Newton's method on its logarithm finds the quantile.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.roots import bisect, bracketed_newton, implicit

LogDensity = Callable[[Any], Reals]  # a pytree, whose leaves are all that may be traced

# At the edges, the density has fallen as much as a normal's has at these z.
_DEPTHS = np.r_[2.0 ** np.arange(-6, -2), np.arange(0.25, 4, 0.25), np.arange(4, 11, 0.5)]
_LEVELS = np.r_[-_DEPTHS[::-1], 0, _DEPTHS]
_FAR = 7.5
_LEGENDRE = panel_rule(np.zeros(()), np.ones(()))
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(8)
_LAGUERRE = _NODES, _WEIGHTS * np.exp(_NODES)


def quantile(log_density: LogDensity, z: Reals, mode: Scalar = 0.0) -> Reals:
    """The point with probability Φ(z) below it. The density need not be normalised."""
    xp, fixed, mode = (
        namespace(log_density, z, mode),
        stop_gradient(log_density),
        stop_gradient(mode),
    )
    # Whatever follows from z alone is worked out at once where z is NumPy's.
    where, peak = namespace(z).where, fixed(xp.asarray(mode, float))
    outward, far = where(z < 0, -1.0, 1.0), abs(z) > _FAR
    log_tail = normal.log_ndtr(-outward * z)
    fractions, weights = (
        where(far[..., None], laguerre.astype(z.dtype), legendre.astype(z.dtype))
        for laguerre, legendre in zip(_LAGUERRE, _LEGENDRE, strict=True)
    )

    # Newton starts where the density is down to the tail's probability. For a log-concave density
    # that lies beyond the quantile, and from there every step is an improvement.
    join = namespace(z).append
    sides, falls = join(np.sign(_LEVELS), outward), join(-(_LEVELS**2) / 2, stop_gradient(log_tail))
    log_distance = bisect(
        lambda r: fixed(mode + sides * xp.exp(r)) - peak > falls, xp.zeros(len(sides)), 40.0, 20
    )
    points = mode + sides * xp.exp(log_distance)
    edges, start = points[: len(_LEVELS)], points[len(_LEVELS) :].reshape(z.shape)
    nudge = (start - mode) / 128
    decay_length = nudge / (fixed(start - nudge) - fixed(start))

    nodes, panel_weights = panel_rule(edges[:-1], edges[1:])
    masses = xp.sum(panel_weights * xp.exp(log_density(nodes) - peak), axis=1)
    wanted = log_tail + xp.log(masses.sum())

    def excess(y: Reals, log_density: LogDensity, masses: Reals, wanted: Reals) -> tuple[Any, Any]:
        """The miss in the log of the tail's mass, signed to rise with y; and its slope."""
        ahead = outward[..., None] * (edges - stop_gradient(y)[..., None])
        first = stop_gradient(y) + outward * xp.min(xp.where(ahead >= 0, ahead, np.inf), axis=-1)
        beyond = xp.sum(xp.where((ahead[..., :-1] >= 0) & (ahead[..., 1:] >= 0), masses, 0), -1)
        span, height = xp.where(far, decay_length, first - y), fixed(stop_gradient(y))
        heights = xp.exp(
            log_density(y[..., None] + span[..., None] * fractions) - height[..., None]
        )
        mass = outward * span * xp.sum(weights * heights, axis=-1)
        mass += beyond * xp.where(far, 0, xp.exp(peak - height))
        return outward * (wanted - (height - peak) - xp.log(mass)), 1 / mass

    low = xp.where(far, mode - 2 * abs(start - mode), edges[0])
    high = xp.where(far, mode + 2 * abs(start - mode), edges[-1])
    eps, known = float(np.finfo(start.dtype).eps), stop_gradient((log_density, masses, wanted))
    tolerance = eps**0.6 * abs(start - mode) + 4 * eps * abs(mode)
    root = bracketed_newton(lambda y: excess(y, *known), low, high, start, tolerance, steps=40)
    return implicit(lambda y: excess(y, log_density, masses, wanted)[0], root)
