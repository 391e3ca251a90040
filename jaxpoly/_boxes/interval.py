"""A standard normal that is held to an interval, however far out, in NumPy or JAX alike."""

import math

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient

# Finite stand-ins for an open end and for log 0, which keep NaN out of gradients.
OPEN, NOTHING = 1e9, -1e30


def moved(end: Reals, scale: Reals | Scalar = 1.0, offset: Reals | Scalar = 0.0) -> Reals:
    """`end · scale - offset`, for a positive scale. An infinite end stays infinite."""
    xp = namespace(end, scale, offset)
    is_open = xp.isinf(end)
    return xp.where(is_open, xp.where(end > 0, np.inf, -np.inf), finite(end) * scale - offset)


def finite(end: Reals) -> Reals:
    xp = namespace(end)
    return xp.where(xp.isinf(end), 0, end)


def widened(low: Reals, high: Reals) -> tuple[Reals, Reals]:
    """Wide enough for rounding to leave it a mass. So a point, too, can be taken as an interval."""
    xp, least = namespace(low, high), float(np.finfo(low.dtype).eps) ** 0.4
    narrow, middle = high - low < least, (finite(low) + finite(high)) / 2
    return xp.where(narrow, middle - least / 2, low), xp.where(narrow, middle + least / 2, high)


def widened_in_proportion(low: Reals, high: Reals) -> tuple[Reals, Reals]:
    """As `widened`, in proportion to the size of the ends, which for a t variable has no limit."""
    size = stop_gradient(namespace(low).maximum(abs(finite(low)) / 8, 1))
    wide_low, wide_high = widened(moved(low, 1 / size), moved(high, 1 / size))
    return moved(wide_low, size), moved(wide_high, size)


def narrowed(drawn: Reals, low: Reals, high: Reals) -> Reals:
    """Draws from `widened_in_proportion(low, high)`, brought back to the true interval."""
    xp = namespace(drawn, low)
    wide_low, wide_high = map(finite, widened_in_proportion(low, high))
    closed = xp.isfinite(high - low)
    ratio = (finite(high) - finite(low)) / xp.where(closed, wide_high - wide_low, 1)
    return xp.where(closed, finite(low) + (drawn - wide_low) * ratio, drawn)


class Interval:
    """Worked out on the side where most of it is below zero, as there Φ keeps its digits."""

    def __init__(self, low: Reals, high: Reals):
        xp = self._xp = namespace(low, high)
        self.low, self.high = xp.clip(low, -OPEN, OPEN), xp.clip(high, -OPEN, OPEN)
        self._mirrored = self.low + self.high > 0
        self._outer = xp.where(self._mirrored, -self.high, self.low)
        self._inner = xp.where(self._mirrored, -self.low, self.high)
        log_bottom, self._log_top = normal.log_ndtr(xp.stack([self._outer, self._inner]))
        drop = log_bottom - self._log_top
        self._some = (self.low < self.high) & (drop < 0)
        self._drop = xp.where(self._some, drop, -1)
        self._share = -xp.expm1(self._drop)
        self.log_mass = xp.where(self._some, self._log_top + xp.log(self._share), NOTHING)

    def end_densities(self) -> tuple[Reals, Reals]:
        """At the low end and the high one. The first less the second is the mean."""
        xp = self._xp
        log_mass = xp.where(self._some, self.log_mass, np.inf)
        low, high = (xp.exp(normal.log_density(end) - log_mass) for end in (self.low, self.high))
        return low, high

    def quantile(self, below: Reals, above: Reals) -> Reals:
        """The point with these shares on either side. They sum to 1, and neither is 0."""
        xp, mirrored = self._xp, self._mirrored
        outward, inward = xp.where(mirrored, above, below), xp.where(mirrored, below, above)
        log_under = self._log_top + xp.log(xp.exp(self._drop) + outward * self._share)
        over = inward * self._share * xp.exp(self._log_top) - xp.expm1(self._log_top)
        negative = log_under < -math.log(2)
        z = normal.ndtri_exp(xp.where(negative, log_under, xp.log(xp.where(negative, 1, over))))
        z = xp.clip(xp.where(negative, z, -z), self._outer, self._inner)
        return xp.where(self._some, xp.where(mirrored, -z, z), 0)
