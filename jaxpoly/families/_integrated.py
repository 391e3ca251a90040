"""Families whose quantile function comes from integrating their density.

Each density is written in a variable that spans the whole line and has its single peak at zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._numerics import density
from jaxpoly._numerics.precision import Numbers
from jaxpoly._numerics.warp import Warp
from jaxpoly.families._base import POSITIVE, UNIT, WHOLE_LINE, Family, OnInterval, parameter


def _on_line(log_density: density.LogDensity, z: Array, mode: Array | float = 0.0) -> Array:
    return density.quantile(log_density, density.level_edges(log_density, mode), z)


def _gamma(shape: Array, z: Array) -> Array:
    return shape * jnp.exp(_on_line(lambda y: shape * (y - jnp.expm1(y)), z))


def _beta_log_odds(a: Array, b: Array, z: Array) -> Array:
    """log(x / (1 - x)) less its value at the mean."""

    def log_density(y: Array) -> Array:
        # Factoring out the larger exponential leaves no large terms to cancel.
        power, size = jnp.where(y < 0, a, b), jnp.where(y < 0, y, -y)
        return power * size - (a + b) * jnp.log1p(power / (a + b) * jnp.expm1(size))

    return _on_line(log_density, z)


def _beta(a: Array, b: Array, z: Array) -> Array:
    return Warp((True, True), 0.0, 1.0).to_support(_beta_log_odds(a, b, z) + jnp.log(a / b))


class Gamma(Family):
    """The gamma distribution, as `scipy.stats.gamma(shape, scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Gamma(2, 3).mean:.4f}")
        6.0000
    """

    shape: Numbers = parameter()
    scale: Numbers = parameter(default=1.0)
    _positive = ("shape", "scale")

    def _quantile(self, z: Array) -> Array:
        return _gamma(self.shape, z)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return POSITIVE


class ChiSquared(Family):
    """The chi-squared distribution, as `scipy.stats.chi2(df)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.ChiSquared(3).mean:.4f}")
        3.0000
    """

    df: Numbers = parameter()
    _positive = ("df",)

    def _quantile(self, z: Array) -> Array:
        return 2 * _gamma(self.df / 2, z)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return POSITIVE


class Beta(Family):
    """The beta distribution on (0, 1), as `scipy.stats.beta(a, b)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Beta(2, 6).mean:.4f}")
        0.2500
    """

    a: Numbers = parameter()
    b: Numbers = parameter()
    _positive = ("a", "b")

    def _quantile(self, z: Array) -> Array:
        return _beta(self.a, self.b, z)

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return UNIT


class PERT(OnInterval):
    """The beta distribution from `low` to `high` with the mean (low + 4 · mode + high) / 6.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.PERT(0, 1, 8).mean:.4f}")
        2.0000
    """

    low: Numbers = parameter()
    mode: Numbers = parameter()
    high: Numbers = parameter()

    def _quantile(self, z: Array) -> Array:
        peak = (self.mode - self.low) / (self.high - self.low)
        return _beta(1 + 4 * peak, 5 - 4 * peak, z)


class F(Family):
    """The F distribution, as `scipy.stats.f(df1, df2)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.F(5, 10).mean:.4f}")
        1.2500
    """

    df1: Numbers = parameter()
    df2: Numbers = parameter()
    _positive = ("df1", "df2")

    def _quantile(self, z: Array) -> Array:
        return jnp.exp(_beta_log_odds(self.df1 / 2, self.df2 / 2, z))

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return POSITIVE


class StudentT(Family):
    """Student's t distribution, as `scipy.stats.t(df, loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.StudentT(5, 2).mean:.4f}")
        2.0000
    """

    df: Numbers = parameter()
    loc: Numbers = parameter(default=0.0)
    scale: Numbers = parameter(default=1.0)
    _positive = ("df", "scale")

    def _quantile(self, z: Array) -> Array:
        def log_density(y: Array) -> Array:
            near = jnp.abs(y) < 1
            small = jnp.log1p(2 * jnp.sinh(jnp.where(near, y, 0) / 2) ** 2)
            return -self.df * jnp.where(near, small, jnp.logaddexp(y, -y) - np.log(2))

        return jnp.sqrt(self.df) * jnp.sinh(_on_line(log_density, z))

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return WHOLE_LINE


class TruncatedNormal(Family):
    """A normal with this `loc` and `scale`, kept to [low, high]; either bound may be infinite.

    Unlike in `scipy.stats.truncnorm`, the bounds are in the units of x.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.TruncatedNormal(0, 1, 0).mean:.4f}")
        0.7979
    """

    loc: Numbers = parameter(default=0.0)
    scale: Numbers = parameter(default=1.0)
    low: Numbers = parameter(default=-np.inf)
    high: Numbers = parameter(default=np.inf)
    _positive = ("scale",)

    _unbounded = ("low", "high")

    def _quantile(self, z: Array) -> Array:
        # Fifty deviations from its peak the density is nothing, so an open end can stand there.
        peak = jax.lax.stop_gradient(jnp.clip(self.loc, self.low, self.high))
        reach = jax.lax.stop_gradient(50 * self.scale)
        low = jnp.where(self.low > peak - reach, self.low, peak - reach)
        warp = Warp((True, True), low, jnp.where(self.high < peak + reach, self.high, peak + reach))

        def log_density(y: Array) -> Array:
            x = warp.to_support(y)
            return warp.log_stretch(y) - (x - peak) * (x + peak - 2 * self.loc) / (
                2 * self.scale**2
            )

        def climb(step: Array, y: Array) -> Array:
            uphill = jnp.sign(jax.grad(log_density)(y))
            return jax.lax.stop_gradient(y + 16 * 0.5**step * uphill)

        return warp.to_support(
            _on_line(log_density, z, jax.lax.fori_loop(0, 20, climb, jnp.zeros(())))
        )

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return self.low, self.high

    def _frame(self) -> tuple[Numbers, Numbers]:
        return 0.0, 1.0

    def _relations(self) -> dict[str, Numbers]:
        return {"`low` below `high`": self.low < self.high}
