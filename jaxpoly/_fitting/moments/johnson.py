"""Johnson's four families of curves, fitted by moments."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.special import log_expit

from jaxpoly._fitting.moments.cumulants import read_moments
from jaxpoly._fitting.moments.johnson_shape import Shape, shape_with
from jaxpoly._marginals.base import Tabulated, pending
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.checks import refuse_traced
from jaxpoly._numerics.polynomials import hermite_basis
from jaxpoly._numerics.precision import as_result, standard_promotion
from jaxpoly._tables import adaptive, pieces
from jaxpoly._tables.affine import rescaled
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.series import TERMS, rule
from jaxpoly._tables.table import BODY, REACH, Ends, Series, Table

_MOST_KURTOSIS = 1e20  # beyond this, the moments rest on z that a table does not resolve
# Distances from the middle of a logistic curve, between which quintics follow its log to 1e-11.
_LOGITS = np.concatenate(
    [np.arange(0, 4, 1 / 8), np.arange(4, 10, 1 / 4), np.geomspace(10, 40, 20)]
)


class Johnson(Tabulated):
    """X = loc + scale · f((Z - gamma) / delta). See `fit_johnson`.

    By `family`, f is the identity (SN), exp (SL), sinh (SU) or the logistic function (SB). The last
    two are SciPy's `johnsonsu` and `johnsonsb`, with arguments `(gamma, delta, loc, scale)`.
    """

    family: str = eqx.field(static=True, kw_only=True)
    _parameters: Float[AnyArray, "4"] = eqx.field(kw_only=True)

    @property
    def gamma(self) -> Float[Array, ""]:
        """Johnson's γ; 0 for SN and SL, where `loc` or `scale` does its work."""
        return as_result(self._parameters[0])

    @property
    def delta(self) -> Float[Array, ""]:
        """Johnson's δ; positive, except for an SL curve with negative skew."""
        return as_result(self._parameters[1])

    @property
    def loc(self) -> Float[Array, ""]:
        """Johnson's ξ."""
        return as_result(self._parameters[2])

    @property
    def scale(self) -> Float[Array, ""]:
        """Johnson's λ, which has the sign of `delta`."""
        return as_result(self._parameters[3])


@standard_promotion
def fit_johnson(mean: Any, std: Any, skew: Any, excess_kurtosis: Any) -> Johnson:
    """The Johnson curve with these moments: a monotone map for any four that are possible.

    Args:
        mean: The mean. No argument may be traced.
        std: The standard deviation.
        skew: The skewness.
        excess_kurtosis: The kurtosis **minus 3**: 0 for a normal, as `scipy.stats.kurtosis` gives.

    Returns:
        A marginal with the parameters `gamma`, `delta`, `loc` and `scale`, and a `family`: `"SN"`
        (normal), `"SL"` (lognormal), `"SU"` (more kurtosis than the lognormal of this skewness;
        unbounded) or `"SB"` (less; bounded on both sides).

    Example:
        >>> import jaxpoly as jp
        >>> loss = jp.fit_johnson(10, 2, skew=2, excess_kurtosis=3)
        >>> print(loss.family, f"{loss.mean:.3f} {loss.std:.3f}")
        SB 10.000 2.000
    """
    refuse_traced(
        (mean, std, skew, excess_kurtosis),
        "`fit_johnson` cannot take traced moments, because they decide the family. Call it "
        "outside `jit`, `grad` or `vmap` and pass the result in, or use `fit_moments`.",
    )
    (mean, std, skew, kurtosis), requirements = read_moments(
        mean=mean, std=std, skew=skew, excess_kurtosis=excess_kurtosis
    )
    pending(requirements)
    if kurtosis > _MOST_KURTOSIS:
        raise ValueError(
            f"`excess_kurtosis` must be at most {_MOST_KURTOSIS:g}; got {kurtosis:g}. For a tail "
            "so heavy, use `marginal` or `fit_quantiles`."
        )
    with np.errstate(all="ignore"):
        shape = shape_with(float(skew), float(kurtosis))
        table, left_out = _table(shape)
        scale = std / table.series.std
        origin = mean - scale * table.series.mean
        table = rescaled(table, origin, scale)
    gamma, delta = 0.0 - shape.shift / shape.rate, 1 / shape.rate
    parameters = np.array([gamma, delta, origin - scale * left_out, np.copysign(scale, delta)])
    return Johnson(table, np.asarray(0.0), family=shape.family, _parameters=parameters)


def _table(shape: Shape) -> tuple[Table, float]:
    """The table of the curve less a constant, and that constant."""
    if shape.family == "SB" and shape.rate > 1 and abs(shape.shift) < BODY * shape.rate:
        return _steep_table(shape), 0.0
    return adaptive.tabulate_concrete_quantile(
        shape.centred, np.array(shape.centred_support())
    ), shape.median()


def _steep_table(shape: Shape) -> Table:
    """A steep logistic curve soon rounds to its bounds, so its logarithms are written directly."""
    middle = -shape.shift / shape.rate
    near = middle + np.concatenate([-_LOGITS[:0:-1], _LOGITS]) / shape.rate
    far = adaptive.GRID[(near[0] - 1e-3 > adaptive.GRID) | (near[-1] + 1e-3 < adaptive.GRID)]
    edges = np.union1d(near[abs(near) < REACH], far)
    left, right = edges[:-1], edges[1:]
    distance = shape.rate * abs(pieces.points(left, right) - middle)
    logs = np.log(2) + log_expit(-distance)
    ends = Ends(np.array([middle, middle]), np.array([0.0, 1.0]), np.array([0.5, -0.5]))
    rows = pieces.rows(left, right, pieces.interpolate(logs))
    return assemble(rows, ends, ends.anchor, series=_steep_series(shape, edges))


def _steep_series(shape: Shape, edges: Float[np.ndarray, " edges"]) -> Series:
    """The usual series is in units of the spread near the median, which here may be 1e-300."""
    z, weights = map(np.asarray, rule(edges))
    density = np.exp(normal.log_density(z))
    x = shape.centred(z)
    mean = weights * density @ x
    std = np.sqrt(weights * density @ (x - mean) ** 2)
    hermite = hermite_basis(z, TERMS, density)[1:] @ (weights * (x - mean) / std)
    return Series(shape.median() + mean, std, hermite)
