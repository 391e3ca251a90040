"""Families whose quantile function comes from integrating their density.

Each density is written in a variable that spans the whole line and has its single peak at zero.
"""

from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from jaxpoly._numerics import unimodal
from jaxpoly._numerics.arrays import Flag, Flags, Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.roots import bisect
from jaxpoly._numerics.scaling import quotient
from jaxpoly._numerics.warp import Warp
from jaxpoly._tables.affine import pinned, rescaled
from jaxpoly._tables.logarithmic import FromLogOdds, FromLogs
from jaxpoly._tables.table import Table
from jaxpoly._tables.tails import Quantile
from jaxpoly.families._base import UNIT, WHOLE_LINE, Family, OnInterval, parameter

_OPEN_END = 50  # this many deviations from its peak a normal is nothing, so an end can stand there


def _on_line(log_density: Callable[..., Reals], *parameters: Scalar) -> Quantile:
    """The quantile function of the variable that has this log density."""
    return Partial(unimodal.quantile, Partial(log_density, *parameters))


def _gamma(shape: Scalar, y: Reals) -> Reals:
    """The log density of log(x / shape)."""
    return shape * (y - namespace(y).expm1(y))


def _beta(a: Scalar, b: Scalar, y: Reals) -> Reals:
    """The log density of log(x / (1 - x)) less its value at the mean."""
    xp = namespace(y)
    # Factoring out the larger exponential leaves no large terms to cancel.
    power = xp.where(y < 0, a, b)
    size = xp.where(y < 0, y, -y)
    return power * size - (a + b) * xp.log1p(power / (a + b) * xp.expm1(size))


def _student(df: Scalar, y: Reals) -> Reals:
    """The log density of arcsinh(x / √df)."""
    xp = namespace(y)
    is_near = abs(y) < 1
    # Two forms of log cosh(y): the first does not cancel, and the second does not overflow.
    near = xp.log1p(2 * xp.sinh(xp.where(is_near, y, 0) / 2) ** 2)
    far = xp.logaddexp(y, -y) - np.log(2)
    return -df * xp.where(is_near, near, far)


def _student_quantile(df: Scalar, z: Reals) -> Reals:
    xp = namespace(df, z)
    return xp.sqrt(df) * xp.sinh(_on_line(_student, df)(z))


def _truncated(mean: Scalar, peak: Scalar, low: Scalar, high: Scalar, y: Reals) -> Reals:
    """The log density of a unit normal's log odds between `low` and `high`."""
    warp = Warp((True, True), low, high)
    x = warp.to_support(y)
    return warp.log_stretch(y) - (x - peak) * (x + peak - 2 * mean) / 2


def _truncated_quantile(mean: Scalar, low: Scalar, high: Scalar, z: Reals) -> Reals:
    xp = namespace(mean, z)
    peak = stop_gradient(xp.clip(mean, low, high))
    low = xp.where(low > peak - _OPEN_END, low, peak - _OPEN_END)
    high = xp.where(high < peak + _OPEN_END, high, peak + _OPEN_END)
    log_density = Partial(_truncated, mean, peak, low, high)
    fixed_density = stop_gradient(log_density)

    def is_rising(y: Reals) -> Flags:
        return fixed_density(y + 0.01) > fixed_density(y - 0.01)

    mode = bisect(is_rising, 0 * peak, reach=32.0, steps=20)
    log_odds = unimodal.quantile(log_density, z, mode)
    return Warp((True, True), low, high).to_support(log_odds)


class Gamma(Family):
    """The gamma distribution, as `scipy.stats.gamma(shape, scale=scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Gamma(2, 3).mean:.4f}")
        6.0000
    """

    shape: Scalar = parameter()
    scale: Scalar = parameter(default=1.0)
    _positive = ("shape", "scale")
    _smooth = False

    def _standard(self) -> Quantile:
        return FromLogs(_on_line(_gamma, self.shape), self.shape)


class ChiSquared(Family):
    """The chi-squared distribution, as `scipy.stats.chi2(df)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.ChiSquared(3).mean:.4f}")
        3.0000
    """

    df: Scalar = parameter()
    _positive = ("df",)
    _smooth = False

    def _standard(self) -> Quantile:
        return FromLogs(_on_line(_gamma, self.df / 2), self.df)


class Beta(Family):
    """The beta distribution on (0, 1), as `scipy.stats.beta(a, b)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.Beta(2, 6).mean:.4f}")
        0.2500
    """

    a: Scalar = parameter()
    b: Scalar = parameter()
    _positive = ("a", "b")
    _smooth = False

    def _standard(self) -> Quantile:
        return FromLogOdds(_on_line(_beta, self.a, self.b), self.a, self.b, may_step=True)

    def _traceable(self) -> dict[str, Flag]:
        return {"`a` + `b` of at least 1e-5": self.a + self.b >= 1e-5}  # or it is all but a step

    def _bounds(self) -> tuple[Scalar, Scalar]:
        return UNIT


class PERT(OnInterval):
    """The beta distribution from `low` to `high` with the mean (low + 4 · mode + high) / 6.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.PERT(0, 1, 8).mean:.4f}")
        2.0000
    """

    low: Scalar = parameter()
    mode: Scalar = parameter()
    high: Scalar = parameter()

    def _standard(self) -> Quantile:
        peak = self._share(self.mode)
        a, b = 1 + 4 * peak, 5 - 4 * peak
        return FromLogOdds(_on_line(_beta, a, b), a, b)


class F(Family):
    """The F distribution, as `scipy.stats.f(df1, df2)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.F(5, 10).mean:.4f}")
        1.2500
    """

    df1: Scalar = parameter()
    df2: Scalar = parameter()
    _positive = ("df1", "df2")
    _smooth = False

    def _standard(self) -> Quantile:
        return FromLogs(_on_line(_beta, self.df1 / 2, self.df2 / 2))


class StudentT(Family):
    """Student's t distribution, as `scipy.stats.t(df, loc, scale)`.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.StudentT(5, 2).mean:.4f}")
        2.0000
    """

    df: Scalar = parameter()
    loc: Scalar = parameter(default=0.0)
    scale: Scalar = parameter(default=1.0)
    _positive = ("df", "scale")
    _smooth = False

    def _standard(self) -> Quantile:
        return Partial(_student_quantile, self.df)

    def _traceable(self) -> dict[str, Flag]:
        return {"`df` of at least 0.072": self.df >= 0.072}  # below, errors leap to 3e-3

    def _bounds(self) -> tuple[Scalar, Scalar]:
        return WHOLE_LINE


class TruncatedNormal(Family):
    """A normal with this `loc` and `scale`, kept to [low, high]; either bound may be infinite.

    Unlike in `scipy.stats.truncnorm`, the bounds are in the units of x.

    Example:
        >>> from jaxpoly import families
        >>> print(f"{families.TruncatedNormal(0, 1, 0).mean:.4f}")
        0.7979
    """

    loc: Scalar = parameter(default=0.0)
    scale: Scalar = parameter(default=1.0)
    low: Scalar = parameter(default=-np.inf)
    high: Scalar = parameter(default=np.inf)
    _positive = ("scale",)
    _unbounded = ("low", "high")

    def _origin(self) -> Scalar:
        """The peak; or, if the mass is near it, the point nearest zero, where floats are finest."""
        xp = namespace(self)
        nearest_zero = xp.clip(0, self.low, self.high)
        peak = xp.clip(self.loc, self.low, self.high)
        has_mass_there = abs(peak - nearest_zero) < 4 * self.scale
        origin = stop_gradient(xp.where(has_mass_there, nearest_zero, peak))
        return xp.where(self.scale == 0, peak, origin)

    def _sole_value(self) -> Scalar:
        return self._origin()

    def _standardised(self, x: Scalar) -> Scalar:
        xp = namespace(self)
        finite = xp.isfinite(x)  # inf · 0 would put NaN into the gradient
        distance = xp.where(finite, x, 0) - self._origin()
        has_spread = self.scale != 0
        scaled = quotient(distance, xp.where(has_spread, self.scale, 1))
        scaled = xp.where(has_spread, scaled, 1e3 * xp.sign(distance))  # as good as infinite
        return xp.where(finite, scaled, x)

    def _standard(self) -> Quantile:
        return Partial(_truncated_quantile, self._standardised(self.loc), *self._bounds())

    def _bounds(self) -> tuple[Scalar, Scalar]:
        return self._standardised(self.low), self._standardised(self.high)

    def _placed(self, standard: Table) -> Table:
        return pinned(rescaled(standard, self._origin(), self.scale), self.low, self.high)

    def _relations(self) -> dict[str, Flag]:
        return {"`low` below `high`": self.low < self.high}
