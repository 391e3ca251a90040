"""A map from the whole line onto a support, in which densities and their tails are gentle."""

from typing import Any, NamedTuple

import numpy as np

from jaxpoly._numerics.arrays import Same, Scalar
from jaxpoly._numerics.checks import scalar
from jaxpoly._numerics.precision import namespace


class Warp(NamedTuple):
    """Logistic between two bounds, exponential from one, and sinh about `centre` with none."""

    bounded: tuple[bool, bool]
    low: Scalar
    high: Scalar
    centre: Scalar = 0.0
    unit: Scalar = 1.0

    def to_support(self, y: Same) -> Same:
        """The x that y stands for."""
        xp = namespace(y)
        match self.bounded:
            case (True, True):
                # From the nearer bound, so that x resolves its distance to that one.
                small = xp.exp(xp.where(y < 0, y, -y))
                gap = (self.high - self.low) * small / (1 + small)
                return xp.where(y < 0, self.low + gap, self.high - gap)
            case (True, False):
                return self.low + xp.exp(y)
            case (False, True):
                return self.high - xp.exp(-y)
            case _:
                return self.centre + self.unit * xp.sinh(y)

    def log_stretch(self, y: Same) -> Same:
        """log dx/dy."""
        xp = namespace(y)
        match self.bounded:
            case (True, True):
                return xp.log(self.high - self.low) - xp.logaddexp(0, y) - xp.logaddexp(0, -y)
            case (True, False):
                return y
            case (False, True):
                return xp.negative(y)
            case _:
                return xp.log(self.unit / 2) + xp.logaddexp(y, -y)

    def to_line(self, x: Same) -> Same:
        """The inverse of `to_support`."""
        xp = namespace(x)
        has_low, has_high = self.bounded
        if not (has_low or has_high):
            return xp.arcsinh((x - self.centre) / self.unit)
        from_low: Any = xp.log(x - self.low) if has_low else 0
        to_high: Any = xp.log(self.high - x) if has_high else 0
        return from_low - to_high

    def extent(self, dtype: np.dtype) -> tuple[Scalar, Scalar]:
        """The range of y over which floats hold x, and resolve its distance to the bounds."""
        xp = namespace(self.low, self.high)
        info = np.finfo(dtype)
        largest = 0.97 * float(np.log(info.max))
        log_width = xp.log(self.high - self.low) if all(self.bounded) else 0.0

        def depth(bound: Scalar) -> Scalar:
            # This close to the bound, a quarter of the digits of the distance are left.
            closest = xp.maximum(info.eps**0.75 * abs(bound), np.exp(-largest))
            return xp.minimum(log_width - xp.log(closest), largest)

        has_low, has_high = self.bounded
        lowest = -depth(self.low) if has_low else -largest
        highest = depth(self.high) if has_high else largest
        return lowest, highest


def warp_onto(support: np.ndarray, centre: float = 0.0, unit: float = 1.0) -> Warp:
    """The warp onto a concrete support, whose open ends are infinite."""
    low, high = support
    return Warp((bool(np.isfinite(low)), bool(np.isfinite(high))), low, high, centre, unit)


def read_support(support: Any) -> tuple[Scalar, Scalar]:
    """`(low, high)` as numbers; None, for either or for both, is an open end."""
    try:
        low, high = (None, None) if support is None else support
    except (TypeError, ValueError):
        raise ValueError(f"`support` must be a pair (low, high); got {support!r}.") from None
    low = -np.inf if low is None else low
    high = np.inf if high is None else high
    return scalar(low, "low"), scalar(high, "high")
