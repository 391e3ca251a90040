"""Solving for the Gaussian copula, and making it ready to sample."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpoly._correlation import matching
from jaxpoly._correlation.factor import Factor, factorise
from jaxpoly._correlation.infeasible import require_met, require_valid
from jaxpoly._correlation.inputs import Inputs
from jaxpoly._correlation.repair import repaired
from jaxpoly._correlation.variables import Names
from jaxpoly._dependence.dense import Dense
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.precision import Numbers, as_numbers, as_result, is_traced
from jaxpoly._sampling.engine import Sampler
from jaxpoly._tables.stack import stack
from jaxpoly._tables.table import Table, evaluate, is_increasing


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
    _check_range(tables, names)
    smooth = [is_increasing(table) & (not table.has_atoms) for table in tables]
    flags = as_numbers(factor.singular), as_numbers(smooth)
    return Copula(
        target, corr, normal, Sampler(stack(tables), Dense(as_result(factor.matrix))), *flags
    )


def _check_range(tables: Sequence[Table], names: Names) -> None:
    if jnp.result_type(float) == np.float64:
        return
    for table, name in {
        id(table): (table, name) for table, name in zip(tables, names, strict=True)
    }.values():
        if not is_traced(table) and not abs(table.series.mean) + table.series.std < 1e30:
            with np.errstate(all="ignore"):
                largest = abs(evaluate(table, np.array([-6.0, 6.0]))).max()
            message = (
                f"Variable {name!r} takes values near {largest:.0e}, which float32 cannot hold. "
                "Turn on `jax_enable_x64`, or rescale it."
            )
            require(None, not largest > np.finfo(np.float32).max, message)
