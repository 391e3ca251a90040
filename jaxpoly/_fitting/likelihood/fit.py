"""A family fitted to a column of data by maximum likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpoly import families
from jaxpoly._errors import warn
from jaxpoly._fitting import gap
from jaxpoly._fitting.data import ties
from jaxpoly._fitting.data.columns import Column
from jaxpoly._fitting.likelihood import estimators
from jaxpoly._marginals.base import Marginal, table_of
from jaxpoly._tables.table import evaluate

_WAY_OUT = "Choose another family, or leave the column out of `families` to follow its data."
_FARTHEST = np.array([-6.0, 6.0])  # the scores whose values the float type must hold


class _Domain(NamedTuple):
    wording: str
    holds: Callable[[np.ndarray], np.ndarray]


_ANY = _Domain("finite", np.isfinite)
_POSITIVE = _Domain("above 0", lambda x: x > 0)
_NOT_NEGATIVE = _Domain("of at least 0", lambda x: x >= 0)
_SHARE = _Domain("strictly between 0 and 1", lambda x: (x > 0) & (x < 1))

_METHODS: dict[type, tuple[Callable[[np.ndarray], estimators.Parameters], _Domain]] = {
    families.Beta: (estimators.beta, _SHARE),
    families.ChiSquared: (estimators.chi_squared, _POSITIVE),
    families.Exponential: (estimators.exponential, _NOT_NEGATIVE),
    families.F: (estimators.fisher, _POSITIVE),
    families.Gamma: (estimators.gamma, _POSITIVE),
    families.GEV: (estimators.extreme_value, _ANY),
    families.Gumbel: (estimators.gumbel, _ANY),
    families.Logistic: (estimators.logistic, _ANY),
    families.LogNormal: (estimators.lognormal, _POSITIVE),
    families.Normal: (estimators.normal, _ANY),
    families.Pareto: (estimators.pareto, _POSITIVE),
    families.PERT: (estimators.pert, _ANY),
    families.Rayleigh: (estimators.rayleigh, _POSITIVE),
    families.StudentT: (estimators.student, _ANY),
    families.Triangular: (estimators.triangular, _ANY),
    families.TruncatedNormal: (estimators.truncated_normal, _ANY),
    families.Uniform: (estimators.uniform, _ANY),
    families.Weibull: (estimators.weibull, _POSITIVE),
}


def fit_family(family: Any, column: Column, what: str) -> Marginal:
    """The member of `family` under which the column is likeliest. `what` names it."""
    if not isinstance(family, type) or family not in _METHODS:
        raise TypeError(
            f"{what} is given {family!r} in `families`, which must hold the classes of "
            "`jaxpoly.families` themselves, such as `jp.families.Weibull`, with no parameters."
        )
    estimate, domain = _METHODS[family]
    name = family.__name__
    x = np.sort(column[~np.isnan(column)])
    if len(outside := x[~domain.holds(x)]):
        raise ValueError(
            f"{what} cannot be fitted by {name}, which needs values {domain.wording}: "
            f"{len(outside):,} of {len(x):,} are not, such as {outside[0]:.8g}. {_WAY_OUT}"
        )
    if x[0] == x[-1]:
        raise ValueError(
            f"{what} is always {x[0]:.8g}, so {name} cannot be fitted to it. "
            "Leave it out of `families`, and it stays constant."
        )
    try:
        with np.errstate(all="ignore"):
            parameters = estimate(x)
        if not np.isfinite(parameters).all():
            raise estimators.NoMaximumError
    except estimators.NoMaximumError:
        raise ValueError(
            f"{what} cannot be fitted by {name}: the search for the maximum likelihood did not "
            "converge. There may be no maximum, as when many values are equal or pile up at one "
            f"end. {_WAY_OUT}"
        ) from None
    try:
        fitted = family(*parameters)
        table_of(fitted)
    except ValueError as error:
        raise ValueError(f"{what} cannot be fitted by {name}: {error} {_WAY_OUT}") from None
    _compare(fitted, ties.tally(x), what)
    return fitted


def _compare(fitted: Marginal, data: ties.Tally, what: str) -> None:
    """The likeliest member of a family may still be nothing like the data."""
    table = table_of(fitted)
    with np.errstate(all="ignore"):
        distance = gap.distance(table, data)
        misfit = gap.misfit(table, data, distance)
        largest = abs(evaluate(table, _FARTHEST)).max()
    gap.record(fitted, distance)
    if not misfit:
        return
    message = f"{what} does not follow its best fit, {fitted!r}: {misfit}. {_WAY_OUT}"
    if largest > float(np.finfo(jnp.result_type(float)).max):  # wider floats would only hide it
        raise ValueError(message)
    warn(message)
