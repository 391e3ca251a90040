"""The Johnson curve that has a given skewness and kurtosis.

Each curve is f(rate · Z + shift), which in Johnson's terms has rate = 1 / δ and shift = -γ / δ.
Skewness grows with the tilt, |shift|, from the symmetric curve to the lognormal of that rate. So
two nested bracketed searches, for the tilt and for the rate, cover the whole plane.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float
from scipy.special import expit

from jaxpoly._numerics import normal
from jaxpoly._numerics.quadrature import panel_rule

Scores = Float[np.ndarray, "*batch"]

_SAME = 1e-9  # moments this close to a normal's or a lognormal's are taken for those
_SKEW, _KURTOSIS = 0, 1  # places in a pair of moments
_LEAST_RATE = 1e-7
_EDGES = np.arange(-12.0, 37.0)
_AROUND_STEP = np.outer([-1, 1], [0, 1, 2.5, 4.5, 7, 10, 14, 19, 25, 32, 40]).ravel()


class Shape(NamedTuple):
    """A curve but for its location and scale. Only a lognormal with negative skew has rate < 0."""

    family: str
    rate: float
    shift: float

    def centred(self, z: Scores) -> Scores:
        """The curve less its median, rising in z, and free of cancellation at a small rate."""
        step = self.rate * z
        match self.family:
            case "SN":
                return z
            case "SL":
                return np.sign(self.rate) * np.expm1(step)
            case "SU":
                return 2 * np.sinh(step / 2) * np.cosh(step / 2 + self.shift)
            case _:
                upper, lower = self.shift + np.maximum(step, 0), self.shift + np.minimum(step, 0)
                return -np.sign(step) * np.expm1(-abs(step)) * expit(upper) * expit(-lower)

    def median(self) -> float:
        """What `centred` leaves out."""
        match self.family:
            case "SN":
                return 0.0
            case "SL":
                return math.copysign(1, self.rate)
            case "SU":
                return math.sinh(self.shift)
            case _:
                return float(expit(self.shift))

    def centred_support(self) -> tuple[float, float]:
        """The least and the greatest value of `centred`."""
        match self.family:
            case "SL":
                return (-1.0, np.inf) if self.rate > 0 else (-np.inf, 1.0)
            case "SB":
                return -expit(self.shift), expit(-self.shift)
            case _:
                return -np.inf, np.inf


def shape_with(skew: float, kurtosis: float) -> Shape:
    """The shape with this skewness and excess kurtosis, which must exceed skew² - 2."""
    if max(abs(skew), abs(kurtosis)) <= _SAME:
        return Shape("SN", 1.0, 0.0)
    # The lognormal's skewness is v (v² + 3), where v² = exp(rate²) - 1.
    v2 = (2 * math.sinh(math.asinh(abs(skew) / 2) / 3)) ** 2
    lognormal_rate = math.sqrt(math.log1p(v2))
    above = kurtosis - v2 * (16 + v2 * (15 + v2 * (6 + v2)))
    sign = math.copysign(1, skew)
    if abs(above) <= _SAME * max(1, abs(kurtosis)) and skew:
        return Shape("SL", sign * lognormal_rate, 0.0)
    least = max(lognormal_rate, _LEAST_RATE)
    target = (abs(skew), kurtosis)
    if above > 0:
        rate, tilt = _search(_unbounded_moments, target, _SKEW, least, lambda _: 25.0)
        return Shape("SU", rate, sign * tilt)
    # A far upper bound shows in the kurtosis long before it does in the skewness.
    by_tilt = _KURTOSIS if kurtosis > 1 else _SKEW
    rate, tilt = _search(_bounded_moments, target, by_tilt, least, lambda rate: 40 + 20 * rate)
    return Shape("SB", rate, -sign * tilt)


def _search(
    moments: Callable[[float, float], tuple[float, float]],
    target: tuple[float, float],
    by_tilt: int,
    least_rate: float,
    most_tilt: Callable[[float], float],
) -> tuple[float, float]:
    """The rate and the tilt. The tilt meets `target[by_tilt]`, and the rate the other moment."""

    def tilt_at(rate: float) -> float:
        if not target[_SKEW]:
            return 0.0
        return _root(
            lambda tilt: moments(rate, tilt)[by_tilt] - target[by_tilt], 0, most_tilt(rate)
        )

    def miss(rate: float) -> float:
        return moments(rate, tilt_at(rate))[1 - by_tilt] - target[1 - by_tilt]

    low, high = least_rate, least_rate + 0.25
    first = miss(low)
    while miss(high) * first > 0 and high < 1e12:
        low, high = high, high * (1.5 if high < 10 else 8)
    rate = _root(miss, low, high)
    return rate, tilt_at(rate)


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a monotone function is zero in [low, high], or the end nearest to that."""
    at_low, at_high = function(low), function(high)
    if not at_low * at_high < 0:
        return high if abs(at_high) < abs(at_low) else low
    root = scipy.optimize.brentq(function, low, high, xtol=1e-15, maxiter=300, disp=False)
    return float(root)  # pyright: ignore[reportArgumentType]


def _unbounded_moments(rate: float, tilt: float) -> tuple[float, float]:
    """Skewness and excess kurtosis of sinh(rate · Z + tilt), from Johnson's closed forms."""
    v2 = np.expm1(rate**2)
    w = 1 + v2
    spread = w * np.cosh(2 * tilt) + 1
    third = w * (w + 2) * np.sinh(3 * tilt) + 3 * np.sinh(tilt)
    # The fourth cumulant, with its factor w - 1 taken out so that nothing cancels near the normal.
    lognormal = 16 + v2 * (15 + v2 * (6 + v2))
    fourth = w**2 * lognormal * np.cosh(4 * tilt) + 4 * w * (w + 3) * np.cosh(2 * tilt) - 3 * v2
    return np.sqrt(w * v2 / (2 * spread**3)) * third, v2 * fourth / (2 * spread**2)


def _bounded_moments(rate: float, tilt: float) -> tuple[float, float]:
    """The same of expit(rate · Z - tilt), on panels that narrow where it steps."""
    edges = np.union1d(_EDGES, np.clip((tilt + _AROUND_STEP) / rate, _EDGES[0], _EDGES[-1]))
    z, weights = (part.ravel() for part in panel_rule(edges[:-1], edges[1:], 10))
    weights = weights * np.exp(normal.log_density(z))
    x = Shape("SB", rate, -tilt).centred(z)
    x -= weights @ x
    squares = weights * x * x
    variance = squares.sum()
    x /= np.sqrt(variance)
    squares /= variance
    return squares @ x, (squares * x) @ x - 3
