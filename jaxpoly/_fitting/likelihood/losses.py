"""Mean negative log likelihoods, up to constants, in variables that suit a descent.

Each takes a point that may be anywhere, and standardised data, which then never leave the support.
A square stands where the maximum may lie on a limit, such as infinite degrees of freedom: it turns
the limit into an ordinary minimum.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array

from jaxpoly._numerics.precision import Numbers, namespace

_LEAST_INVERSE_DF = 1e-6
_LEAST_MARGIN = 1e-12  # between the data and a bound, in ranges of the data
_LEAST_CURVATURE = 5e-5  # a normal a hundred times as wide as the data is as good as flat


def _gamma_height(shape: Array) -> Array:
    """k log k - k - log Γ(k); by Stirling's series for large k, where the terms would cancel."""
    small, large = jnp.minimum(shape, 60.0), jnp.maximum(shape, 40.0)
    series = 1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2
    stirling = jnp.log(large / (2 * math.pi)) / 2 - series / large
    return jnp.where(shape < 50, small * jnp.log(small) - small - gammaln(small), stirling)


def _log_odds_density(a: Array, b: Array, t: Array) -> Array:
    """The log density of a beta variable's log odds, at t past those of its mean."""
    # Of two equal forms, that of the smaller shape does not cancel; far out, one would overflow.
    by_a = jnp.where(jnp.abs(t) < 30, a < b, t < 0)
    power, size = jnp.where(by_a, a, b), jnp.where(by_a, t, -t)
    kernel = power * size - (a + b) * jnp.log1p(power / (a + b) * jnp.expm1(size))
    return _gamma_height(a) + _gamma_height(b) - _gamma_height(a + b) + kernel


def gumbel(point: Array, y: Array) -> Array:
    """At (loc / scale, log scale)."""
    u = y * jnp.exp(-point[1]) - point[0]
    return point[1] + jnp.mean(u + jnp.exp(-u))


def logistic(point: Array, y: Array) -> Array:
    """At (loc / scale, log scale)."""
    return point[1] - jnp.mean(jax.scipy.stats.logistic.logpdf(y * jnp.exp(-point[1]) - point[0]))


def degrees(root: Numbers, typical: Numbers) -> Numbers:
    return typical / (_LEAST_INVERSE_DF + root**2)


def student(point: Array, y: Array) -> Array:
    """At (loc, log scale, the root of `degrees`)."""
    half, u = degrees(point[2], 1.0) / 2, (y - point[0]) * jnp.exp(-point[1])
    height = _gamma_height(half) - _gamma_height(half + 0.5)
    spread = jnp.mean(jnp.log1p(u**2 / (2 * half))) - jnp.log1p(0.5 / half)
    return point[1] - height + (half + 0.5) * spread


def gamma(point: Array, log_gap: Array) -> Array:
    """At (log shape,), with the data's mean; `log_gap` is log(mean) less the mean log."""
    shape = jnp.exp(point[0])
    return shape * log_gap - _gamma_height(shape)


def chi_squared(point: Array, log_typical: Array, start: Array) -> Array:
    """At (the step of `half_df`,); `log_typical` is the mean of log(x / 2)."""
    half = half_df(point[0], start)
    excess = point[0] / jnp.sqrt(1 + start) + (jnp.log(start) - log_typical)
    return (
        half * excess + jnp.where(start > 1, half * jnp.expm1(-excess), -half) - _gamma_height(half)
    )


def half_df(step: Numbers, start: Numbers) -> Numbers:
    return start * namespace(step).exp(step / (1 + start) ** 0.5)


def beta(point: Array, y: Array, centre: Array, unit: Array) -> Array:
    """For log odds `centre + unit · y`, at the point of `beta_shapes`."""
    return -jnp.mean(_log_odds_density(*beta_shapes(point, centre, unit), unit * (y - point[0])))


def beta_shapes(point: Numbers, centre: Numbers, unit: Numbers) -> tuple[Numbers, Numbers]:
    """From (the y of the mean, the log of ab / (a + b))."""
    exp, log_odds = namespace(point).exp, centre + unit * point[0]
    return exp(point[1]) * (1 + exp(log_odds)), exp(point[1]) * (1 + exp(-log_odds))


def fisher(point: Array, logs: Array, typical: Array) -> Array:
    """At the two roots of `degrees`."""
    a, b = degrees(point, typical) / 2
    return -jnp.mean(_log_odds_density(a, b, logs))


def extreme_value(point: Array, share: Array) -> Array:
    """For data on [0, 1], at (u, log span, shape · span).

    The least value has the standard Gumbel score u, and the greatest u + span.
    """
    span, bend = jnp.exp(point[1]), jnp.where(point[2] == 0, 1e-30, point[2])
    near = jnp.log1p(share * jnp.expm1(jnp.maximum(bend, -2)))
    stretch = jnp.where(bend > -1, near, jnp.log(1 - share + share * jnp.exp(bend)))
    u = point[0] + span * stretch / bend
    return jnp.mean(u + jnp.exp(-u) + stretch) - point[1] - jnp.log(jnp.expm1(bend) / bend)


def margins(point: Numbers, rows: int) -> Numbers:
    """How far the two bounds lie outside data on [0, 1]."""
    return _LEAST_MARGIN + point[:2] ** 2 / rows**0.5


def triangular(point: Array, share: Array) -> Array:
    """For sorted data on [0, 1], at the point of `margins`, with the best mode for those."""
    return jnp.min(triangular_by_mode(point, share))


def triangular_by_mode(point: Numbers, share: Numbers) -> Numbers:
    """The loss with the mode at each data point; between two of them it is never lower."""
    xp, rows = namespace(point, share), len(share)
    below, above = margins(point, rows)

    def slope_up_to(logs: Numbers) -> Numbers:
        return xp.cumsum(logs) - logs * xp.arange(1, rows + 1)

    rising, falling = xp.log(share + below), xp.log(1 - share[::-1] + above)
    return xp.log(1 + below + above) - (slope_up_to(rising) + slope_up_to(falling)[::-1]) / rows


def pert(point: Array, share: Array) -> Array:
    """For data on [0, 1], at the point of `margins` and the angle of `peak`."""
    below, above = margins(point, len(share))
    a, b = 1 + 4 * peak(point[2]), 5 - 4 * peak(point[2])
    kernel = (a - 1) * jnp.log(share + below) + (b - 1) * jnp.log(1 - share + above)
    return 5 * jnp.log(1 + below + above) + gammaln(a) + gammaln(b) - jnp.mean(kernel)


def peak(angle: Numbers) -> Numbers:
    return namespace(angle).sin(angle) ** 2


def truncated_normal(point: Array, nodes: Array, weights: Array) -> Array:
    """For data of mean 0 and variance 1, with the density exp(point[0] · y - `curvature` · y²)."""
    bend = curvature(point[1])
    return bend + logsumexp(point[0] * nodes - bend * nodes**2, b=weights)


def curvature(root: Numbers) -> Numbers:
    return _LEAST_CURVATURE + root**2
