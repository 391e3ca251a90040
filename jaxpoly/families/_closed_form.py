"""Families whose quantile function has a closed form."""

import math

import numpy as np
from jax.tree_util import Partial

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Flag, Reals, Scalar
from jaxpoly._numerics.polynomials import horner
from jaxpoly._numerics.precision import as_numbers, namespace
from jaxpoly._tables.affine import rescaled
from jaxpoly._tables.logarithmic import FromLogs
from jaxpoly._tables.table import Table
from jaxpoly._tables.tails import Quantile
from jaxpoly.families._base import WHOLE_LINE, Family, OnInterval, parameter


def _identity(z: Reals) -> Reals:
    return z


def _exponential(z: Reals) -> Reals:
    """-log(1 - Φ(z)), without forming 1 - Φ(z), which rounds to 0 or to 1 in the tails."""
    return -normal.log_ndtr(-z)


def _log_exponential(z: Reals) -> Reals:
    """Below z = -9 the exponential is Φ(z) to the last digit, and that soon underflows."""
    xp = namespace(z)
    is_far = z < -9
    near = xp.log(_exponential(xp.where(is_far, 0, z)))
    return xp.where(is_far, normal.log_ndtr(z), near)


def _exprel(w: Reals) -> Reals:
    """(exp(w) - 1) / w. A series keeps its derivatives accurate through 0."""
    xp = namespace(w)
    small = abs(w) < 0.05
    series = horner([1 / math.factorial(k) for k in range(1, 10)], xp.where(small, w, 0))
    return xp.where(small, series, xp.expm1(w) / xp.where(small, 1, w))


def _log_pareto(shape: Scalar, z: Reals) -> Reals:
    """log(shape · (exp(w) - 1)), where w is an exponential over `shape`."""
    w = _exponential(z) / shape
    return _log_exponential(z) + w + namespace(w).log(_exprel(-w))


def _gumbel(z: Reals) -> Reals:
    return -_log_exponential(-z)


def _logistic(z: Reals) -> Reals:
    return _exponential(z) - _exponential(-z)


def _extreme_value(shape: Scalar, z: Reals) -> Reals:
    gumbel = _gumbel(z)
    return gumbel * _exprel(shape * gumbel)


def _triangular(peak: Scalar, z: Reals) -> Reals:
    xp = namespace(peak, z)
    below, above = normal.ndtr(z), normal.ndtr(-z)
    is_rising = xp.where(z < 0, below < peak, above > 1 - peak)
    # √(peak · below), through logs, which keep the derivatives of a tiny root in range.
    rising = xp.exp(xp.log(xp.where(is_rising, peak * below, 1)) / 2)
    # 1 - √((1 - peak) · above), in a form that does not cancel near the lower bound.
    root = xp.sqrt(xp.where(is_rising, 1, (1 - peak) * above))
    falling = (below + peak * above) / (1 + root)
    return xp.where(is_rising, rising, falling)


class Normal(Family):
    """The normal distribution, as `scipy.stats.norm(loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Normal(3, 2).mean:.4f}")
        3.0000
    """

    loc: Scalar = parameter(default=0.0)
    scale: Scalar = parameter(default=1.0)
    _positive = ("scale",)

    def _standard(self) -> Quantile:
        return Partial(_identity)

    def _bounds(self) -> tuple[Scalar, Scalar]:
        return WHOLE_LINE


class LogNormal(Family):
    """exp of a normal, as `scipy.stats.lognorm(sigma, scale=exp(mu))`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.LogNormal(0, 1).mean:.4f}")
        1.6487
    """

    mu: Scalar = parameter(default=0.0)
    sigma: Scalar = parameter(default=1.0)
    _positive = ("sigma",)

    def _standard(self) -> Quantile:
        return FromLogs(Partial(_identity), power=self.sigma)

    def _placed(self, standard: Table) -> Table:
        return rescaled(standard, 0.0, self._sole_value())

    def _sole_value(self) -> Scalar:
        return namespace(self).exp(self.mu)

    def _relations(self) -> dict[str, Flag]:
        least = np.log(np.finfo(float).tiny)
        most = np.log(np.finfo(as_numbers(self.mu).dtype).max)
        need = "a median, exp(`mu`), that floats can hold: `mu` is the mean of the logarithm"
        return {need: (self.mu > least) & (self.mu < most)}


class Exponential(Family):
    """The exponential distribution with mean `scale`, as `scipy.stats.expon(scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Exponential(2).mean:.4f}")
        2.0000
    """

    scale: Scalar = parameter(default=1.0)
    _positive = ("scale",)

    def _standard(self) -> Quantile:
        return Partial(_exponential)


class Weibull(Family):
    """The Weibull distribution, as `scipy.stats.weibull_min(shape, scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Weibull(2).mean:.4f}")
        0.8862
    """

    shape: Scalar = parameter()
    scale: Scalar = parameter(default=1.0)
    _positive = ("shape", "scale")

    def _standard(self) -> Quantile:
        return FromLogs(Partial(_log_exponential), power=1 / self.shape)


class Rayleigh(Family):
    """The Rayleigh distribution, as `scipy.stats.rayleigh(scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Rayleigh(1).mean:.4f}")
        1.2533
    """

    scale: Scalar = parameter(default=1.0)
    _positive = ("scale",)

    def _standard(self) -> Quantile:
        return FromLogs(Partial(_log_exponential), centre=math.sqrt(2), power=0.5)


class Pareto(Family):
    """The Pareto distribution from `scale` upwards, as `scipy.stats.pareto(shape, scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Pareto(3).mean:.4f}")
        1.5000
    """

    shape: Scalar = parameter()
    scale: Scalar = parameter(default=1.0)
    _positive = ("shape", "scale")
    _smooth = False

    def _standard(self) -> Quantile:
        return FromLogs(Partial(_log_pareto, self.shape), centre=1 / self.shape)

    def _placed(self, standard: Table) -> Table:
        return rescaled(standard, self.scale, self.scale)


class Gumbel(Family):
    """The Gumbel distribution of maxima, as `scipy.stats.gumbel_r(loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Gumbel().mean:.4f}")
        0.5772
    """

    loc: Scalar = parameter(default=0.0)
    scale: Scalar = parameter(default=1.0)
    _positive = ("scale",)

    def _standard(self) -> Quantile:
        return Partial(_gumbel)

    def _bounds(self) -> tuple[Scalar, Scalar]:
        return WHOLE_LINE


class GEV(Family):
    """The generalised extreme value distribution; `shape` > 0 is the heavy tail.

    SciPy has the opposite sign: this is `scipy.stats.genextreme(-shape, loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.GEV(0.1).mean:.4f}")
        0.6863
    """

    shape: Scalar = parameter()
    loc: Scalar = parameter(default=0.0)
    scale: Scalar = parameter(default=1.0)
    _positive = ("scale",)
    _smooth = False

    def _standard(self) -> Quantile:
        return Partial(_extreme_value, self.shape)

    def _bounds(self) -> tuple[Scalar, Scalar]:
        xp = namespace(self)
        bounded = abs(self.shape) > 1e-9
        bound = -1 / xp.where(bounded, self.shape, 1)
        low = xp.where(bounded & (self.shape > 0), bound, -np.inf)
        high = xp.where(bounded & (self.shape < 0), bound, np.inf)
        return low, high


class Logistic(Family):
    """The logistic distribution, as `scipy.stats.logistic(loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Logistic(1, 2).mean:.4f}")
        1.0000
    """

    loc: Scalar = parameter(default=0.0)
    scale: Scalar = parameter(default=1.0)
    _positive = ("scale",)

    def _standard(self) -> Quantile:
        return Partial(_logistic)

    def _bounds(self) -> tuple[Scalar, Scalar]:
        return WHOLE_LINE


class Uniform(OnInterval):
    """The uniform distribution, as `scipy.stats.uniform(low, high - low)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Uniform(1, 3).mean:.4f}")
        2.0000
    """

    low: Scalar = parameter(default=0.0)
    high: Scalar = parameter(default=1.0)

    def _standard(self) -> Quantile:
        return Partial(normal.ndtr)


class Triangular(OnInterval):
    """The triangular distribution from `low` to `high`, with its peak at `mode`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Triangular(0, 1, 5).mean:.4f}")
        2.0000
    """

    low: Scalar = parameter()
    mode: Scalar = parameter()
    high: Scalar = parameter()
    _smooth = False

    def _standard(self) -> Quantile:
        return Partial(_triangular, self._share(self.mode))

    def _kink(self) -> Scalar:
        peak = self._share(self.mode)
        inside = (peak > 1e-12) & (1 - peak > 1e-12)
        return normal.ndtri(namespace(peak).where(inside, peak, 0.5))
