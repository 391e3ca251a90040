"""From a user's arguments to a vector's parts: `corr` is read, checked, matched and factored."""

from typing import Any, NamedTuple, cast

import numpy as np

from jaxpoly._dependence.base import VectorCopula
from jaxpoly._dependence.dense import Dense
from jaxpoly._dependence.factors import Factors, LowRank
from jaxpoly._dependence.gaussian import Gaussian
from jaxpoly._dependence.independent import Independent
from jaxpoly._dependence.student import Student, measured
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.distinct import variables_of
from jaxpoly._matching.infeasible import InfeasibleCorrelationError
from jaxpoly._matching.kinds import Kind, kind_of
from jaxpoly._matching.measure import Variables
from jaxpoly._matching.unstated import TAKEN_AS_ZERO
from jaxpoly._matrices import target
from jaxpoly._numerics.precision import if_concrete
from jaxpoly._vector.inputs import named_marginals


class Parts(NamedTuple):
    """What a vector is made of."""

    marginals: tuple[Marginal, ...]
    variables: Variables
    copula: VectorCopula


def built(marginals: Any, corr: Any, *, kind: str, repair: bool, complete: bool, df: Any) -> Parts:
    """From the arguments of `RandomVector`. A Student copula is built on a Gaussian one."""
    chosen = kind_of(kind, df)
    parts = _gaussian(marginals, corr, chosen, repair=repair, complete=complete)
    if chosen.law is None:
        return parts
    gaussian = cast(Gaussian, parts.copula)
    if corr is None:
        gaussian = measured(gaussian, chosen, parts.variables)
    return parts._replace(copula=Student.of(gaussian, chosen.law))


def _gaussian(marginals: Any, corr: Any, chosen: Kind, *, repair: bool, complete: bool) -> Parts:
    if isinstance(corr, Factors):
        return _low_rank(marginals, corr, chosen)
    given = target.read(corr)
    names, converted = named_marginals(marginals, given)
    variables = variables_of(converted, names)
    if corr is None:
        return Parts(converted, variables, Independent(len(names)))
    copula = _dense(given, variables, chosen, repair=repair, complete=complete)
    return Parts(converted, variables, copula)


def _low_rank(marginals: Any, factors: Factors, chosen: Kind) -> Parts:
    only_labels = target.Given(np.asarray(0.0), factors._labels, "`loadings`")
    order_matters = only_labels.names is None and if_concrete(_rows_differ, factors, otherwise=True)
    names, converted = named_marginals(marginals, only_labels, by_position=order_matters)
    variables = variables_of(converted, names)
    return Parts(converted, variables, LowRank.checked(factors, names, chosen.name))


def _dense(
    given: target.Given, variables: Variables, chosen: Kind, *, repair: bool, complete: bool
) -> Dense:
    names = variables.names
    gaps = target.unstated(given, names) if complete else None
    matrix = target.checked(given, names, gaps)
    matrix = chosen.require_defined(variables, matrix)
    measure = chosen.measure(variables)
    try:
        return Dense.matching(matrix, gaps, measure, chosen.name, names, repair=repair)
    except InfeasibleCorrelationError as error:
        if not complete and error.cause != "pair" and target.unstated(given, names).any():
            error.args = (f"{error} {TAKEN_AS_ZERO}",)
        raise


def _rows_differ(factors: Factors) -> bool:
    loadings = np.asarray(factors.loadings)
    return bool((loadings != loadings[0]).any())
