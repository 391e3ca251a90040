"""A standard normal that is held to an interval, however far out, in NumPy or JAX alike."""

import math

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient

# Finite stand-ins for an open end and for log 0, which keep NaN out of gradients.
_OPEN_END = 1e9
LOG_ZERO = -1e30

_ORDINARY_SIZE = 8  # of an end; normal scores seldom lie further out


def affine(end: Reals, scale: Reals | Scalar = 1.0, offset: Reals | Scalar = 0.0) -> Reals:
    """`end · scale - offset`, for a positive scale. An infinite end stays infinite."""
    xp = namespace(end, scale, offset)
    # A new infinity, through which no gradient passes.
    infinity = xp.where(end > 0, np.inf, -np.inf)
    return xp.where(xp.isinf(end), infinity, finite(end) * scale - offset)


def finite(end: Reals) -> Reals:
    """With 0 for an infinite end, so that arithmetic on it gives no NaN."""
    xp = namespace(end)
    return xp.where(xp.isinf(end), 0, end)


def widened(low: Reals, high: Reals) -> tuple[Reals, Reals]:
    """Wide enough for rounding to leave it a mass. So a point, too, can be taken as an interval."""
    xp = namespace(low, high)
    least = float(np.finfo(low.dtype).eps) ** 0.4  # rounding favours more, and curvature less
    is_narrow = high - low < least
    middle = (finite(low) + finite(high)) / 2
    wide_low = xp.where(is_narrow, middle - least / 2, low)
    wide_high = xp.where(is_narrow, middle + least / 2, high)
    return wide_low, wide_high


def widened_in_proportion(low: Reals, high: Reals) -> tuple[Reals, Reals]:
    """As `widened`, in proportion to the size of the ends, which for a t variable has no limit."""
    size = stop_gradient(namespace(low).maximum(abs(finite(low)) / _ORDINARY_SIZE, 1))
    wide_low, wide_high = widened(affine(low, 1 / size), affine(high, 1 / size))
    return affine(wide_low, size), affine(wide_high, size)


def narrowed(drawn: Reals, low: Reals, high: Reals) -> Reals:
    """Draws from `widened_in_proportion(low, high)`, brought back to the true interval."""
    xp = namespace(drawn, low)
    wide_low, wide_high = map(finite, widened_in_proportion(low, high))
    is_closed = xp.isfinite(high - low)
    ratio = (finite(high) - finite(low)) / xp.where(is_closed, wide_high - wide_low, 1)
    return xp.where(is_closed, finite(low) + (drawn - wide_low) * ratio, drawn)


class Interval:
    """A standard normal between `low` and `high`, whose log probability is `log_mass`.

    An interval that lies mostly above zero is mirrored first, since below zero Φ keeps its digits.
    Its ends are then called bottom and top.
    """

    def __init__(self, low: Reals, high: Reals):
        xp = self._xp = namespace(low, high)
        self.low = xp.clip(low, -_OPEN_END, _OPEN_END)
        self.high = xp.clip(high, -_OPEN_END, _OPEN_END)
        self._mirrored = self.low + self.high > 0
        self._bottom = xp.where(self._mirrored, -self.high, self.low)
        self._top = xp.where(self._mirrored, -self.low, self.high)

        log_cdf_bottom, self._log_cdf_top = normal.log_ndtr(xp.stack([self._bottom, self._top]))
        log_ratio = log_cdf_bottom - self._log_cdf_top
        self._has_mass = (self.low < self.high) & (log_ratio < 0)
        self._log_ratio = xp.where(self._has_mass, log_ratio, -1)
        self._share = -xp.expm1(self._log_ratio)  # of Φ(top), that is inside
        self.log_mass = xp.where(self._has_mass, self._log_cdf_top + xp.log(self._share), LOG_ZERO)

    def end_densities(self) -> tuple[Reals, Reals]:
        """The density at the low end and at the high one. The first less the second is the mean."""
        xp = self._xp
        log_mass = xp.where(self._has_mass, self.log_mass, np.inf)
        at_low = xp.exp(normal.log_density(self.low) - log_mass)
        at_high = xp.exp(normal.log_density(self.high) - log_mass)
        return at_low, at_high

    def quantile(self, below: Reals, above: Reals) -> Reals:
        """The point with these shares on either side. They sum to 1, and neither is 0."""
        xp = self._xp
        to_bottom = xp.where(self._mirrored, above, below)
        to_top = xp.where(self._mirrored, below, above)

        # The point is found from the smaller of Φ(z) and 1 - Φ(z).
        log_cdf = self._log_cdf_top + xp.log(xp.exp(self._log_ratio) + to_bottom * self._share)
        survival = to_top * self._share * xp.exp(self._log_cdf_top) - xp.expm1(self._log_cdf_top)
        is_negative = log_cdf < -math.log(2)
        log_survival = xp.log(xp.where(is_negative, 1, survival))
        z = normal.ndtri_exp(xp.where(is_negative, log_cdf, log_survival))
        z = xp.where(is_negative, z, -z)

        z = xp.clip(z, self._bottom, self._top)
        z = xp.where(self._mirrored, -z, z)
        return xp.where(self._has_mass, z, 0)
