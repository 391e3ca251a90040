"""Families whose quantile function has a closed form."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._numerics import normal
from jaxpoly._numerics.polynomials import horner
from jaxpoly._numerics.precision import Numbers, namespace
from jaxpoly.families._base import POSITIVE, WHOLE_LINE, Family, OnInterval, parameter


def _exponential(z: Array) -> Array:
    """-log(1 - Φ(z)), without forming 1 - Φ(z), which rounds to 0 or to 1 in the tails."""
    tail = normal.ndtr(jnp.where(z < 0, z, -z))
    return -jnp.where(z < 0, jnp.log1p(-tail), jnp.log(tail))


class Normal(Family):
    """The normal distribution, as `scipy.stats.norm(loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Normal(3, 2).mean:.4f}")
        3.0000
    """

    loc: Numbers = parameter(default=0.0)
    scale: Numbers = parameter(default=1.0)
    _positive = ("scale",)

    def _quantile(self, z: Array) -> Array:
        return z

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return WHOLE_LINE


class LogNormal(Family):
    """exp of a normal, as `scipy.stats.lognorm(sigma, scale=exp(mu))`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.LogNormal(0, 1).mean:.4f}")
        1.6487
    """

    mu: Numbers = parameter(default=0.0)
    sigma: Numbers = parameter(default=1.0)
    _positive = ("sigma",)

    def _quantile(self, z: Array) -> Array:
        return jnp.exp(self.sigma * z)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return POSITIVE

    def _frame(self) -> tuple[Numbers, Numbers]:
        return 0.0, namespace(self).exp(self.mu)


class Exponential(Family):
    """The exponential distribution with mean `scale`, as `scipy.stats.expon(scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Exponential(2).mean:.4f}")
        2.0000
    """

    scale: Numbers = parameter(default=1.0)
    _positive = ("scale",)

    def _quantile(self, z: Array) -> Array:
        return _exponential(z)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return POSITIVE


class Weibull(Family):
    """The Weibull distribution, as `scipy.stats.weibull_min(shape, scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Weibull(2).mean:.4f}")
        0.8862
    """

    shape: Numbers = parameter()
    scale: Numbers = parameter(default=1.0)
    _positive = ("shape", "scale")

    def _quantile(self, z: Array) -> Array:
        return jnp.exp(jnp.log(_exponential(z)) / self.shape)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return POSITIVE


class Rayleigh(Family):
    """The Rayleigh distribution, as `scipy.stats.rayleigh(scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Rayleigh(1).mean:.4f}")
        1.2533
    """

    scale: Numbers = parameter(default=1.0)
    _positive = ("scale",)

    def _quantile(self, z: Array) -> Array:
        return jnp.exp(jnp.log(2 * _exponential(z)) / 2)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return POSITIVE


class Pareto(Family):
    """The Pareto distribution from `scale` upwards, as `scipy.stats.pareto(shape, scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Pareto(3).mean:.4f}")
        1.5000
    """

    shape: Numbers = parameter()
    scale: Numbers = parameter(default=1.0)
    _positive = ("shape", "scale")

    def _quantile(self, z: Array) -> Array:
        return jnp.expm1(_exponential(z) / self.shape)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return POSITIVE

    def _frame(self) -> tuple[Numbers, Numbers]:
        return self.scale, self.scale


class Gumbel(Family):
    """The Gumbel distribution of maxima, as `scipy.stats.gumbel_r(loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Gumbel().mean:.4f}")
        0.5772
    """

    loc: Numbers = parameter(default=0.0)
    scale: Numbers = parameter(default=1.0)
    _positive = ("scale",)

    def _quantile(self, z: Array) -> Array:
        return -jnp.log(_exponential(-z))

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return WHOLE_LINE


class GEV(Family):
    """The generalised extreme value distribution; `shape` > 0 is the heavy tail.

    SciPy has the opposite sign: this is `scipy.stats.genextreme(-shape, loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.GEV(0.1).mean:.4f}")
        0.6863
    """

    shape: Numbers = parameter()
    loc: Numbers = parameter(default=0.0)
    scale: Numbers = parameter(default=1.0)
    _positive = ("scale",)

    def _quantile(self, z: Array) -> Array:
        gumbel = -jnp.log(_exponential(-z))
        power = self.shape * gumbel
        small = jnp.abs(power) < 0.05  # here a series keeps the derivatives accurate through 0
        series = horner([1 / math.factorial(k) for k in range(1, 10)], jnp.where(small, power, 0))
        return jnp.where(small, gumbel * series, jnp.expm1(power) / jnp.where(small, 1, self.shape))

    def _bounds(self) -> tuple[Numbers, Numbers]:
        xp = namespace(self)
        bounded = abs(self.shape) > 1e-9
        bound = -1 / xp.where(bounded, self.shape, 1)
        low = xp.where(bounded & (self.shape > 0), bound, -np.inf)
        return low, xp.where(bounded & (self.shape < 0), bound, np.inf)


class Logistic(Family):
    """The logistic distribution, as `scipy.stats.logistic(loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Logistic(1, 2).mean:.4f}")
        1.0000
    """

    loc: Numbers = parameter(default=0.0)
    scale: Numbers = parameter(default=1.0)
    _positive = ("scale",)

    def _quantile(self, z: Array) -> Array:
        return _exponential(z) - _exponential(-z)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return WHOLE_LINE


class Uniform(OnInterval):
    """The uniform distribution, as `scipy.stats.uniform(low, high - low)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Uniform(1, 3).mean:.4f}")
        2.0000
    """

    low: Numbers = parameter(default=0.0)
    high: Numbers = parameter(default=1.0)

    def _quantile(self, z: Array) -> Array:
        return normal.ndtr(z)


class Triangular(OnInterval):
    """The triangular distribution from `low` to `high`, with its peak at `mode`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Triangular(0, 1, 5).mean:.4f}")
        2.0000
    """

    low: Numbers = parameter()
    mode: Numbers = parameter()
    high: Numbers = parameter()

    def _quantile(self, z: Array) -> Array:
        peak, below, above = self._peak(), normal.ndtr(z), normal.ndtr(-z)
        rising = jnp.where(z < 0, below < peak, above > 1 - peak)
        # 1 - √((1 - peak) · above), in a form that does not cancel near the lower bound.
        falling = (below + peak * above) / (1 + jnp.sqrt(jnp.where(rising, 1, (1 - peak) * above)))
        return jnp.where(rising, jnp.exp(jnp.log(jnp.where(rising, peak * below, 1)) / 2), falling)

    def _peak(self) -> Numbers:
        return (self.mode - self.low) / (self.high - self.low)

    def _kink(self) -> Array:
        peak = self._peak()
        inside = (peak > 1e-12) & (1 - peak > 1e-12)
        return normal.ndtri(namespace(peak).where(inside, peak, 0.5))
