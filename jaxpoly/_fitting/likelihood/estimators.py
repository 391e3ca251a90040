"""Each family's maximum likelihood parameters, in its own order, from sorted and varied data.

A formula gives them where one exists. The others are found by descent on standardised data, so
that neither the location nor the scale of the data matters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxpoly._fitting.likelihood import losses
from jaxpoly._numerics.minimise import Minimum, minimise
from jaxpoly._numerics.precision import setup
from jaxpoly._numerics.quadrature import panel_rule

Parameters = tuple[Any, ...]

_STEPS, _RESTARTS = 200, 3
_AIM, _FLAT = 1e-9, 1e-5  # slopes of the mean log likelihood: to stop at, and to accept
# A bound may fit best against the data or clear of them, and the descent cannot always cross over.
_MARGIN_STARTS = ((1.0, 1.0), (1e-3, 1.0), (1.0, 1e-3))


class NoMaximumError(Exception):
    """The descent ended on a slope."""


@functools.partial(jax.jit, static_argnums=0)
def _descend(loss: Callable[..., Array], start: Array, *data: Array) -> Minimum:
    return minimise(lambda point: loss(point, *data), start, _AIM, _STEPS)


def _least(loss: Callable[..., Array], starts: Sequence[Sequence[float]], *data: Any) -> np.ndarray:
    """The lowest of the minima that are reached from these starts."""
    descend = setup(functools.partial(_descend, loss))
    minima, data = [], tuple(map(np.asarray, data))
    for start in starts:
        point = np.asarray(start, dtype=np.float64)
        for _ in range(_RESTARTS):
            point, value, slope = descend(point, *data)
            if slope <= _FLAT and np.isfinite(value):
                minima.append((float(value), np.asarray(point)))
                break
    if not minima:
        raise NoMaximumError
    return min(minima, key=lambda minimum: minimum[0])[1]


def _unit_range(x: np.ndarray) -> tuple[np.ndarray, float, float]:
    return (x - x[0]) / (x[-1] - x[0]), x[0], x[-1] - x[0]


def _standard(x: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Data of mean 0 and variance 1, with the centre and the unit that undo that."""
    share, least, span = _unit_range(x)
    mean, std = share.mean(), share.std()
    return (share - mean) / std, least + span * mean, span * std


def normal(x: np.ndarray) -> Parameters:
    return _standard(x)[1:]


def lognormal(x: np.ndarray) -> Parameters:
    return normal(np.log(x))


def exponential(x: np.ndarray) -> Parameters:
    return (_standard(x)[1],)


def rayleigh(x: np.ndarray) -> Parameters:
    return (np.hypot(*normal(x)) / 2**0.5,)


def uniform(x: np.ndarray) -> Parameters:
    return x[0], x[-1]


def pareto(x: np.ndarray) -> Parameters:
    return 1 / np.mean(np.log(x) - np.log(x[0])), x[0]


def gumbel(x: np.ndarray) -> Parameters:
    y, centre, unit = _standard(x)
    # Wide enough that a low outlier cannot overflow the first exponential.
    ratio, log_scale = _least(losses.gumbel, [(-0.5, np.log(max(0.8, -y[0] / 5)))], y)
    scale = unit * np.exp(log_scale)
    return centre + ratio * scale, scale


def weibull(x: np.ndarray) -> Parameters:
    loc, scale = gumbel(-np.log(x[::-1]))
    return 1 / scale, np.exp(-loc)


def logistic(x: np.ndarray) -> Parameters:
    y, centre, unit = _standard(x)
    ratio, log_scale = _least(losses.logistic, [(0.0, np.log(0.7 * abs(y).mean()))], y)
    scale = unit * np.exp(log_scale)
    return centre + ratio * scale, scale


def student(x: np.ndarray) -> Parameters:
    centre = np.median(x)  # the mean and the variance may be all outlier
    unit = np.median(abs(x - centre)[x != centre])
    loc, log_scale, root = _least(losses.student, [(0.0, 0.2, 0.5)], (x - centre) / unit)
    return losses.degrees(root, 1.0), centre + unit * loc, unit * np.exp(log_scale)


def gamma(x: np.ndarray) -> Parameters:
    mean = _standard(x)[1]
    excess = (x - mean) / mean
    log_ratio = np.where(abs(excess) < 0.5, np.log1p(excess), np.log(x) - np.log(mean))
    log_gap = np.mean(excess - log_ratio)
    shape = np.exp(_least(losses.gamma, [(np.log(0.6 / log_gap),)], log_gap)[0])
    return shape, mean / shape


def chi_squared(x: np.ndarray) -> Parameters:
    log_typical = np.mean(np.log(x / 2))
    # The maximum is where the digamma function equals `log_typical`; these are its asymptotes.
    start = np.exp(log_typical) + 0.5 if log_typical > -2 else -1 / (log_typical + np.euler_gamma)
    step = _least(losses.chi_squared, [(0.0,)], log_typical, start)[0]
    return (2 * losses.half_df(step, start),)


def beta(x: np.ndarray) -> Parameters:
    y, centre, unit = _standard(np.log(x) - np.log1p(-x))
    mean = (np.log(x.mean()) - np.log((1 - x).mean()) - centre) / unit
    point = _least(losses.beta, [(mean, np.log(1 / unit**2 + 0.5 / unit))], y, centre, unit)
    return losses.beta_shapes(point, centre, unit)


def fisher(x: np.ndarray) -> Parameters:
    logs = np.log(x)
    square = np.mean(logs**2)
    typical = 4 / square + 2 / square**0.5
    return tuple(losses.degrees(_least(losses.fisher, [(0.9, 0.9)], logs, typical), typical))


def extreme_value(x: np.ndarray) -> Parameters:
    share, least, width = _unit_range(x)
    lowest, middle, highest = -np.log(-np.log([0.5 / len(x), 0.5, 1 - 0.5 / len(x)]))
    # Start from the shape that puts the median where the data have it.
    span, shapes = highest - lowest, np.linspace(-0.75, 4.05, 49)
    medians = np.expm1(shapes * (middle - lowest)) / np.expm1(shapes * span)
    shape = np.interp(np.median(share), medians[::-1], shapes[::-1])
    lowest, log_span, bend = _least(
        losses.extreme_value, [(lowest, np.log(span), shape * span)], share
    )
    shape = bend / np.exp(log_span)
    if shape <= -1:  # from there on the likelihood has no limit
        raise NoMaximumError
    scale = width * shape * np.exp(-shape * lowest) / np.expm1(bend)
    return shape, least - scale * np.expm1(shape * lowest) / shape, scale


def _bounds(point: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x[[0, -1]] + np.array([-1, 1]) * (x[-1] - x[0]) * losses.margins(point, len(x))


def triangular(x: np.ndarray) -> Parameters:
    share = _unit_range(x)[0]
    point = _least(losses.triangular, _MARGIN_STARTS, share)
    low, high = _bounds(point, x)
    return low, x[losses.triangular_by_mode(point, share).argmin()], high


def pert(x: np.ndarray) -> Parameters:
    share = _unit_range(x)[0]
    inside = np.arcsin(np.clip(1.5 * share.mean() - 0.25, 0.05, 0.95) ** 0.5)
    angles = (inside, 1e-3, np.pi / 2 - 1e-3)
    starts = [(*start, angle) for start, angle in zip(_MARGIN_STARTS, angles, strict=True)]
    point = _least(losses.pert, starts, share)
    low, high = _bounds(point, x)
    return low, min(low + (high - low) * losses.peak(point[2]), high), high


def truncated_normal(x: np.ndarray) -> Parameters:
    y, centre, unit = _standard(x)
    edges = np.linspace(max(y[0], -50), min(y[-1], 50), 101)  # no tail is heavier than exp(-|y|)
    nodes, weights = panel_rule(edges[:-1], edges[1:], 8)
    tilt, root = _least(losses.truncated_normal, [(0.0, 0.6)], nodes.ravel(), weights.ravel())
    variance = 0.5 / losses.curvature(root)
    return centre + unit * tilt * variance, unit * variance**0.5, x[0], x[-1]
