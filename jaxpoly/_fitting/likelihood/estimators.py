"""Each family's maximum likelihood parameters, in its own order, from sorted and varied data.

Where no formula gives them, a loss (the mean negative log likelihood, up to a constant) is
minimised on standardised data, in variables that may take any value. A square stands where the best
fit may be a limit, such as infinite degrees of freedom: it makes the limit an ordinary minimum.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.optimize
from jaxtyping import Float
from scipy.special import digamma, gammaln, logsumexp, softmax

from jaxpoly._numerics.quadrature import panel_rule

Parameters = tuple[Any, ...]
Sorted = Float[np.ndarray, " rows"]
Point = Float[np.ndarray, " unknowns"]

_FLAT = 1e-5  # the steepest slope of a loss that passes for a minimum
_LEAST_INVERSE_DF = 1e-6
_LEAST_CURVATURE = 5e-5  # a normal a hundred times as wide as the data is as good as flat
# A bound may fit best against the data or clear of them, and the descent cannot always cross over.
_MARGIN_STARTS = ((1.0, 1.0), (1e-3, 1.0), (1.0, 1e-3))


class NoMaximumError(Exception):
    """The descent ended on a slope."""


def _least(loss: Callable[[Point], Any], *starts: Sequence[float]) -> Point:
    """The lowest of the minima that are reached from these starts."""
    minima = []
    for point in starts:
        for _ in range(3):
            found = scipy.optimize.minimize(loss, point, jac="3-point", tol=1e-9)
            point = found.x
            if abs(found.jac).max() <= _FLAT and np.isfinite(found.fun):
                minima.append(found)
                break
    if not minima:
        raise NoMaximumError
    return min(minima, key=lambda found: found.fun).x


def _positive_root(function: Callable[[Any], Any]) -> float:
    if not function(np.exp(-100)) * function(np.exp(100)) < 0:
        raise NoMaximumError
    log_root: Any = scipy.optimize.brentq(lambda t: function(np.exp(t)), -100, 100, xtol=1e-14)
    return np.exp(log_root)


def _gamma_height(k: Any) -> Any:
    """k log k - k - log Γ(k); by Stirling's series for large k, where the terms would cancel."""
    if k < 50:
        return k * np.log(k) - k - gammaln(k)
    return np.log(k / (2 * np.pi)) / 2 - (1 / 12 - (1 / 360 - 1 / (1260 * k**2)) / k**2) / k


def _log_odds_loss(a: Any, b: Any, t: Sorted) -> Any:
    """The loss of a beta variable's log odds, at t past those of its mean."""
    # Of two equal forms, that of the smaller shape does not cancel; far out, one would overflow.
    by_a = np.where(abs(t) < 30, a < b, t < 0)
    power, size = np.where(by_a, a, b), np.where(by_a, t, -t)
    kernel = power * size - (a + b) * np.log1p(power / (a + b) * np.expm1(size))
    return _gamma_height(a + b) - _gamma_height(a) - _gamma_height(b) - kernel.mean()


def _unit_range(x: Sorted) -> tuple[Sorted, float, float]:
    return (x - x[0]) / (x[-1] - x[0]), x[0], x[-1] - x[0]


def _standard(x: Sorted) -> tuple[Sorted, float, float]:
    """Data of mean 0 and variance 1, with the centre and the unit that undo that."""
    share, least, span = _unit_range(x)
    mean, std = share.mean(), share.std()
    return (share - mean) / std, least + span * mean, span * std


def normal(x: Sorted) -> Parameters:
    return _standard(x)[1:]


def lognormal(x: Sorted) -> Parameters:
    return normal(np.log(x))


def exponential(x: Sorted) -> Parameters:
    return (_standard(x)[1],)


def rayleigh(x: Sorted) -> Parameters:
    return (np.hypot(*normal(x)) / 2**0.5,)


def uniform(x: Sorted) -> Parameters:
    return x[0], x[-1]


def pareto(x: Sorted) -> Parameters:
    return 1 / np.mean(np.log(x) - np.log(x[0])), x[0]


def gumbel(x: Sorted) -> Parameters:
    y, centre, unit = _standard(x)
    scale = _positive_root(lambda scale: scale + softmax(-y / scale) @ y)
    return centre - unit * scale * np.asarray(logsumexp(-y / scale, b=1 / len(y))), unit * scale


def weibull(x: Sorted) -> Parameters:
    loc, scale = gumbel(-np.log(x[::-1]))
    return 1 / scale, np.exp(-loc)


def logistic(x: Sorted) -> Parameters:
    y, centre, unit = _standard(x)

    def loss(point: Point) -> Any:
        u = y * np.exp(-point[1]) - point[0]
        return point[1] + np.mean(u + 2 * np.logaddexp(0, -u))

    ratio, log_scale = _least(loss, (0.0, np.log(0.7 * abs(y).mean())))
    scale = unit * np.exp(log_scale)
    return centre + ratio * scale, scale


def student(x: Sorted) -> Parameters:
    centre = np.median(x)  # the mean and the variance may be all outlier
    unit = np.median(abs(x - centre)[x != centre])
    y = (x - centre) / unit

    def loss(point: Point) -> Any:
        half, u = 0.5 / (_LEAST_INVERSE_DF + point[2] ** 2), (y - point[0]) * np.exp(-point[1])
        spread = np.mean(np.log1p(u**2 / (2 * half))) - np.log1p(0.5 / half)
        return point[1] - _gamma_height(half) + _gamma_height(half + 0.5) + (half + 0.5) * spread

    loc, log_scale, root = _least(loss, (0.0, 0.2, 0.5))
    return 1 / (_LEAST_INVERSE_DF + root**2), centre + unit * loc, unit * np.exp(log_scale)


def gamma(x: Sorted) -> Parameters:
    mean = _standard(x)[1]
    excess = (x - mean) / mean
    log_ratio = np.where(abs(excess) < 0.5, np.log1p(excess), np.log(x) - np.log(mean))
    log_gap = np.mean(excess - log_ratio)  # the log of the mean, less the mean log
    shape = _positive_root(
        lambda k: (np.log(k) - digamma(k) if k < 1e4 else (0.5 + 1 / (12 * k)) / k) - log_gap
    )
    return shape, mean / shape


def chi_squared(x: Sorted) -> Parameters:
    log_typical = np.mean(np.log(x / 2))
    return (2 * _positive_root(lambda half: digamma(half) - log_typical),)


def beta(x: Sorted) -> Parameters:
    y, centre, unit = _standard(np.log(x) - np.log1p(-x))

    def shapes(point: Point) -> Parameters:
        """From the y of the mean, and the log of ab / (a + b)."""
        return tuple(np.exp(point[1]) * (1 + np.exp((centre + unit * point[0]) * np.r_[1, -1])))

    mean = (np.log(x.mean()) - np.log((1 - x).mean()) - centre) / unit
    start = (mean, np.log(1 / unit**2 + 0.5 / unit))
    return shapes(
        _least(lambda point: _log_odds_loss(*shapes(point), t=unit * (y - point[0])), start)
    )


def fisher(x: Sorted) -> Parameters:
    logs = np.log(x)
    square = np.mean(logs**2)

    def halves(roots: Point) -> Point:
        return (2 / square + 1 / square**0.5) / (_LEAST_INVERSE_DF + roots**2)

    return tuple(
        2 * halves(_least(lambda roots: _log_odds_loss(*halves(roots), t=logs), (0.9, 0.9)))
    )


def extreme_value(x: Sorted) -> Parameters:
    share, least, width = _unit_range(x)

    def loss(point: Point) -> Any:
        """At (u, log span, shape · span): the data's Gumbel scores run from u to u + span."""
        span, bend = np.exp(point[1]), point[2] or 1e-30
        far = np.log(1 - share + share * np.exp(bend))
        stretch = np.log1p(share * np.expm1(bend)) if bend > -1 else far
        u = point[0] + span * stretch / bend
        return np.mean(u + np.exp(-u) + stretch) - point[1] - np.log(np.expm1(bend) / bend)

    lowest, middle, highest = -np.log(-np.log([0.5 / len(x), 0.5, 1 - 0.5 / len(x)]))
    # Start from the shape that puts the median where the data have it.
    span, shapes = highest - lowest, np.linspace(-0.75, 4.05, 49)
    medians = np.expm1(shapes * (middle - lowest)) / np.expm1(shapes * span)
    shape = np.interp(np.median(share), medians[::-1], shapes[::-1])
    lowest, log_span, bend = _least(loss, (lowest, np.log(span), shape * span))
    shape = bend / np.exp(log_span)
    if shape <= -1:  # from there on the likelihood has no limit
        raise NoMaximumError
    scale = width * shape * np.exp(-shape * lowest) / np.expm1(bend)
    return shape, least - scale * np.expm1(shape * lowest) / shape, scale


def _margins(point: Point, rows: int) -> Float[np.ndarray, "2"]:
    """How far the two bounds lie outside data on [0, 1]."""
    return 1e-12 + point[:2] ** 2 / rows**0.5


def triangular(x: Sorted) -> Parameters:
    (share, _, span), rows = _unit_range(x), len(x)

    def by_mode(point: Point) -> Sorted:
        """The loss with the mode at each value; between two of them it is never lower."""
        below, above = _margins(point, rows)
        logs = np.log([share + below, 1 - share[::-1] + above])
        rising, falling = np.cumsum(logs, axis=1) - logs * np.arange(1, rows + 1)
        return np.log(1 + below + above) - (rising + falling[::-1]) / rows

    point = _least(lambda point: by_mode(point).min(), *_MARGIN_STARTS)
    below, above = span * _margins(point, rows)
    return x[0] - below, x[by_mode(point).argmin()], x[-1] + above


def pert(x: Sorted) -> Parameters:
    share, _, span = _unit_range(x)

    def loss(point: Point) -> Any:
        (below, above), a = _margins(point, len(x)), 1 + 4 * np.sin(point[2]) ** 2
        kernel = (a - 1) * np.log(share + below) + (5 - a) * np.log(1 - share + above)
        return 5 * np.log(1 + below + above) + gammaln(a) + gammaln(6 - a) - kernel.mean()

    inside = np.arcsin(np.clip(1.5 * share.mean() - 0.25, 0.05, 0.95) ** 0.5)
    point = _least(loss, *np.c_[_MARGIN_STARTS, [inside, 1e-3, np.pi / 2 - 1e-3]])
    low, high = x[[0, -1]] + span * _margins(point, len(x)) * [-1, 1]
    return low, min(low + (high - low) * np.sin(point[2]) ** 2, high), high


def truncated_normal(x: Sorted) -> Parameters:
    y, centre, unit = _standard(x)
    edges = np.linspace(max(y[0], -50), min(y[-1], 50), 101)  # no tail is heavier than exp(-|y|)
    nodes, weights = panel_rule(edges[:-1], edges[1:], 8)

    def loss(point: Point) -> Any:
        bend = _LEAST_CURVATURE + point[1] ** 2
        return bend + logsumexp(point[0] * nodes - bend * nodes**2, b=weights)

    tilt, root = _least(loss, (0.0, 0.6))
    variance = 0.5 / (_LEAST_CURVATURE + root**2)
    return centre + unit * tilt * variance, unit * variance**0.5, x[0], x[-1]
