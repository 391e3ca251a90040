"""Solving for the Gaussian copula, and making it ready to sample."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxpoly._correlation import matching
from jaxpoly._correlation.factor import Factor, factorise
from jaxpoly._correlation.infeasible import require_met, require_valid
from jaxpoly._correlation.inputs import Inputs
from jaxpoly._correlation.repair import repaired
from jaxpoly._correlation.variables import Names
from jaxpoly._dependence.dense import Dense
from jaxpoly._numerics.precision import Numbers, as_numbers, as_result
from jaxpoly._sampling.engine import Sampler
from jaxpoly._tables.float32 import check_float32
from jaxpoly._tables.stack import stack
from jaxpoly._tables.table import Table, is_increasing


class Copula(NamedTuple):
    """The matrices are NumPy float64 where they are concrete; the sampler is on the device."""

    target: Numbers
    corr: Numbers
    normal: Numbers
    sampler: Sampler
    singular: Numbers  # 1 or 0; floats, so that `grad` accepts a whole vector
    smooth: Numbers  # for each variable, 1 if it has a density and a rising map


def solve(inputs: Inputs, *, repair: bool, throw: bool) -> Copula:
    names, _, tables, variables, target = inputs
    normal, met = matching.match(variables, names, target, throw=throw)
    corr = target
    if repair:
        normal, corr = repaired(variables, names, target, normal, met, throw=throw)
    else:
        normal = require_met(normal, met, target, variables, names, throw=throw)
    factor = factorise(normal, throw=throw)
    checked = require_valid(
        (corr, normal, factor.matrix), factor.valid, normal, target, names, throw=throw
    )
    corr, normal, root = checked
    return ready(tables, names, target, corr, normal, factor._replace(matrix=root))


def ready(
    tables: Sequence[Table],
    names: Names,
    target: Numbers,
    corr: Numbers,
    normal: Numbers,
    factor: Factor,
) -> Copula:
    for table, name in {id(t): (t, n) for t, n in zip(tables, names, strict=True)}.values():
        check_float32(table, f"Variable {name!r}", must_hold=True)
    smooth = [is_increasing(table) & (not table.has_atoms) for table in tables]
    flags = as_numbers(factor.singular), as_numbers(smooth)
    return Copula(
        target, corr, normal, Sampler(stack(tables), Dense(as_result(factor.matrix))), *flags
    )
