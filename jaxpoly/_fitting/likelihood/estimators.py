"""Each family's maximum likelihood parameters, in its own order, from sorted and varied data.

Where no formula gives them, a loss (the mean negative log likelihood, up to a constant) is
minimised on standardised data, in variables that may take any value. A square stands where the best
fit may be a limit, such as infinite degrees of freedom: it makes the limit an ordinary minimum.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float
from scipy.special import digamma, gammaln, logsumexp, softmax

from jaxpoly._numerics.quadrature import panel_rule

Parameters = tuple[Any, ...]
Sorted = Float[np.ndarray, " rows"]
Point = Float[np.ndarray, " unknowns"]

_FLAT = 1e-5  # the steepest slope of a loss that passes for a minimum
_RESTARTS = 3  # BFGS may stop early on a poor estimate of the curvature, which a restart forgets
_LEAST_INVERSE_DF = 1e-6
_LEAST_CURVATURE = 5e-5  # a normal a hundred times as wide as the data is as good as flat
# A bound may fit best against the data or clear of them, and a search cannot always cross over.
_MARGIN_STARTS = ((1.0, 1.0), (1e-3, 1.0), (1.0, 1e-3))


class NoMaximumError(Exception):
    """The search ended on a slope."""


def _minimum(loss: Callable[[Point], Any], *starts: Sequence[float]) -> Point:
    """The lowest of the minima that SciPy's BFGS reaches from these starts."""
    minima = []
    for point in starts:
        for _ in range(_RESTARTS):
            found = scipy.optimize.minimize(loss, point, method="BFGS", jac="3-point", tol=1e-9)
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


def _log_less_digamma(k: Any) -> Any:
    """log k - ψ(k); by its series for large k, where the terms would cancel."""
    return np.log(k) - digamma(k) if k < 1e4 else (0.5 + 1 / (12 * k)) / k


def _log_odds_loss(a: Any, b: Any, t: Sorted) -> Any:
    """The loss of a beta variable's log odds, at t past those of its mean."""
    # Of two equal forms, that of the smaller shape does not cancel; far out, one would overflow.
    by_a = np.where(abs(t) < 30, a < b, t < 0)
    power = np.where(by_a, a, b)
    size = np.where(by_a, t, -t)
    kernel = power * size - (a + b) * np.log1p(power / (a + b) * np.expm1(size))
    return _gamma_height(a + b) - _gamma_height(a) - _gamma_height(b) - kernel.mean()


class _Scaled(NamedTuple):
    """Data as origin + unit · values."""

    values: Sorted
    origin: float
    unit: float


def _unit_range(x: Sorted) -> _Scaled:
    span = x[-1] - x[0]
    return _Scaled((x - x[0]) / span, x[0], span)


def _standard(x: Sorted) -> _Scaled:
    """With a mean of 0 and a variance of 1; by way of the unit range, so no square overflows."""
    share, least, span = _unit_range(x)
    mean, std = share.mean(), share.std()
    return _Scaled((share - mean) / std, least + span * mean, span * std)


def normal(x: Sorted) -> Parameters:
    """(loc, scale): the mean and the standard deviation."""
    _, mean, std = _standard(x)
    return mean, std


def lognormal(x: Sorted) -> Parameters:
    """(mu, sigma): the normal fit of the logs."""
    return normal(np.log(x))


def exponential(x: Sorted) -> Parameters:
    """(scale,): the mean."""
    return (_standard(x).origin,)


def rayleigh(x: Sorted) -> Parameters:
    """(scale,): the root of half the mean square."""
    return (np.hypot(*normal(x)) / 2**0.5,)


def uniform(x: Sorted) -> Parameters:
    """(low, high): the extremes."""
    return x[0], x[-1]


def pareto(x: Sorted) -> Parameters:
    """(shape, scale), with the scale at the least value."""
    return 1 / np.mean(np.log(x) - np.log(x[0])), x[0]


def gumbel(x: Sorted) -> Parameters:
    """(loc, scale). The scale is a root, and the location follows from it."""
    y, centre, unit = _standard(x)
    scale = _positive_root(lambda scale: scale + softmax(-y / scale) @ y)
    log_mean = np.asarray(logsumexp(-y / scale, b=1 / len(y)))
    return centre - unit * scale * log_mean, unit * scale


def weibull(x: Sorted) -> Parameters:
    """(shape, scale), since minus the log of a Weibull is a Gumbel."""
    loc, scale = gumbel(-np.log(x[::-1]))
    return 1 / scale, np.exp(-loc)


def logistic(x: Sorted) -> Parameters:
    """(loc, scale), by a search."""
    y, centre, unit = _standard(x)

    def loss(point: Point) -> Any:
        ratio, log_scale = point  # of loc to scale
        u = y * np.exp(-log_scale) - ratio
        return log_scale + np.mean(u + 2 * np.logaddexp(0, -u))

    ratio, log_scale = _minimum(loss, (0.0, np.log(0.7 * abs(y).mean())))
    scale = unit * np.exp(log_scale)
    return centre + ratio * scale, scale


def student(x: Sorted) -> Parameters:
    """(df, loc, scale), by a search from the median."""
    centre = np.median(x)  # the mean and the variance may be all outlier
    unit = np.median(abs(x - centre)[x != centre])
    y = (x - centre) / unit

    def loss(point: Point) -> Any:
        loc, log_scale, root = point  # of 1 / df
        half = 0.5 / (_LEAST_INVERSE_DF + root**2)
        u = (y - loc) * np.exp(-log_scale)
        spread = np.mean(np.log1p(u**2 / (2 * half))) - np.log1p(0.5 / half)
        return log_scale - _gamma_height(half) + _gamma_height(half + 0.5) + (half + 0.5) * spread

    loc, log_scale, root = _minimum(loss, (0.0, 0.2, 0.5))
    return 1 / (_LEAST_INVERSE_DF + root**2), centre + unit * loc, unit * np.exp(log_scale)


def gamma(x: Sorted) -> Parameters:
    """(shape, scale). The shape is a root, and the mean is the sample's."""
    mean = _standard(x).origin
    excess = (x - mean) / mean
    log_ratio = np.where(abs(excess) < 0.5, np.log1p(excess), np.log(x) - np.log(mean))
    log_gap = np.mean(excess - log_ratio)  # the log of the mean, less the mean log
    shape = _positive_root(lambda k: _log_less_digamma(k) - log_gap)
    return shape, mean / shape


def chi_squared(x: Sorted) -> Parameters:
    """(df,), at which the mean log is the sample's."""
    log_typical = np.mean(np.log(x / 2))
    return (2 * _positive_root(lambda half: digamma(half) - log_typical),)


def beta(x: Sorted) -> Parameters:
    """(a, b), by a search on the log odds."""
    y, centre, unit = _standard(np.log(x) - np.log1p(-x))

    def shapes(point: Point) -> Parameters:
        """From the y of the mean, and the log of ab / (a + b)."""
        mean, log_size = point
        log_odds = centre + unit * mean
        size = np.exp(log_size)
        return size * (1 + np.exp(log_odds)), size * (1 + np.exp(-log_odds))

    def loss(point: Point) -> Any:
        mean, _ = point
        return _log_odds_loss(*shapes(point), t=unit * (y - mean))

    sample_mean = (np.log(x.mean()) - np.log((1 - x).mean()) - centre) / unit
    return shapes(_minimum(loss, (sample_mean, np.log(1 / unit**2 + 0.5 / unit))))


def fisher(x: Sorted) -> Parameters:
    """(df1, df2), since the log of an F is the log odds of a beta, shifted."""
    logs = np.log(x)
    square = np.mean(logs**2)

    def halves(roots: Point) -> Point:
        return (2 / square + 1 / square**0.5) / (_LEAST_INVERSE_DF + roots**2)

    def loss(roots: Point) -> Any:
        return _log_odds_loss(*halves(roots), t=logs)

    return tuple(2 * halves(_minimum(loss, (0.9, 0.9))))


def extreme_value(x: Sorted) -> Parameters:
    """(shape, loc, scale), by a search in which the data never leave the support."""
    share, least, width = _unit_range(x)

    def loss(point: Point) -> Any:
        """At (u, log span, shape · span): the data's Gumbel scores run from u to u + span."""
        lowest, log_span, bend = point
        bend = bend or 1e-30  # the Gumbel is the limit at 0
        if bend > -1:
            stretch = np.log1p(share * np.expm1(bend))
        else:
            stretch = np.log(1 - share + share * np.exp(bend))
        u = lowest + np.exp(log_span) * stretch / bend
        return np.mean(u + np.exp(-u) + stretch) - log_span - np.log(np.expm1(bend) / bend)

    lowest, middle, highest = -np.log(-np.log([0.5 / len(x), 0.5, 1 - 0.5 / len(x)]))
    # Start from the shape that puts the median where the data have it.
    span = highest - lowest
    shapes = np.linspace(-0.75, 4.05, 49)
    medians = np.expm1(shapes * (middle - lowest)) / np.expm1(shapes * span)
    shape = np.interp(np.median(share), medians[::-1], shapes[::-1])
    lowest, log_span, bend = _minimum(loss, (lowest, np.log(span), shape * span))
    shape = bend / np.exp(log_span)
    if shape <= -1:  # from there on the likelihood has no limit
        raise NoMaximumError
    scale = width * shape * np.exp(-shape * lowest) / np.expm1(bend)
    return shape, least - scale * np.expm1(shape * lowest) / shape, scale


def _margins(point: Point, rows: int) -> Float[np.ndarray, "2"]:
    """How far the two bounds lie outside data on [0, 1]."""
    return 1e-12 + point[:2] ** 2 / rows**0.5


def triangular(x: Sorted) -> Parameters:
    """(low, mode, high). The bounds are searched for, and the mode is one of the values."""
    share, _, span = _unit_range(x)
    rows = len(x)

    def by_mode(point: Point) -> Sorted:
        """The loss with the mode at each value; between two of them it is never lower."""
        below, above = _margins(point, rows)
        logs = np.log([share + below, 1 - share[::-1] + above])
        rising, falling = np.cumsum(logs, axis=1) - logs * np.arange(1, rows + 1)
        return np.log(1 + below + above) - (rising + falling[::-1]) / rows

    point = _minimum(lambda point: by_mode(point).min(), *_MARGIN_STARTS)
    below, above = span * _margins(point, rows)
    return x[0] - below, x[by_mode(point).argmin()], x[-1] + above


def pert(x: Sorted) -> Parameters:
    """(low, mode, high), by a search."""
    share, _, span = _unit_range(x)

    def peak(point: Point) -> Any:
        """The mode's place between the bounds, from an angle."""
        return np.sin(point[-1]) ** 2

    def loss(point: Point) -> Any:
        below, above = _margins(point, len(x))
        a = 1 + 4 * peak(point)
        kernel = (a - 1) * np.log(share + below) + (5 - a) * np.log(1 - share + above)
        return 5 * np.log(1 + below + above) + gammaln(a) + gammaln(6 - a) - kernel.mean()

    inside = np.arcsin(np.clip(1.5 * share.mean() - 0.25, 0.05, 0.95) ** 0.5)
    angles = [inside, 1e-3, np.pi / 2 - 1e-3]  # the mode inside, and at each bound
    point = _minimum(loss, *np.c_[_MARGIN_STARTS, angles])
    low, high = x[[0, -1]] + span * _margins(point, len(x)) * [-1, 1]
    return low, min(low + (high - low) * peak(point), high), high


def truncated_normal(x: Sorted) -> Parameters:
    """(loc, scale, low, high), with the bounds at the extremes."""
    y, centre, unit = _standard(x)
    edges = np.linspace(max(y[0], -50), min(y[-1], 50), 101)  # no tail is heavier than exp(-|y|)
    nodes, weights = panel_rule(edges[:-1], edges[1:], 8)

    def loss(point: Point) -> Any:
        tilt, root = point
        bend = _LEAST_CURVATURE + root**2
        return bend + logsumexp(tilt * nodes - bend * nodes**2, b=weights)

    tilt, root = _minimum(loss, (0.0, 0.6))
    variance = 0.5 / (_LEAST_CURVATURE + root**2)
    return centre + unit * tilt * variance, unit * variance**0.5, x[0], x[-1]
