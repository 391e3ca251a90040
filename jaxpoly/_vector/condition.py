"""The vector of the other variables, given some: their normals are still jointly normal."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpoly._correlation import matching
from jaxpoly._correlation.factor import factorise
from jaxpoly._correlation.target import position
from jaxpoly._correlation.variables import Names, variables
from jaxpoly._marginals.base import Marginal, Tabulated, tables_of
from jaxpoly._numerics.checks import require, require_each, scalar, show
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import Numbers, as_numbers, is_traced, namespace, setup
from jaxpoly._tables import inverse
from jaxpoly._tables.affine import shifted
from jaxpoly._tables.table import Table, is_increasing
from jaxpoly._vector.copula import Copula, ready

_preimage = setup(jax.jit(inverse.preimage))


def conditioned(
    names: Names,
    marginals: tuple[Marginal, ...],
    copula: Copula,
    kind: str,
    given: Mapping[Hashable, Any],
    *,
    throw: bool,
) -> tuple[dict[Hashable, Marginal], Copula]:
    if not isinstance(given, Mapping):
        raise TypeError("`condition` takes a dict from name to value, like {'load': 120.0}.")
    values = {position(key, names, "`condition`"): scalar(v, str(key)) for key, v in given.items()}
    fixed, free = np.array(list(values), int), np.setdiff1d(np.arange(len(names)), list(values))
    if not len(free):
        raise ValueError("`condition` was given every variable. Leave at least one out.")
    free = free.astype(int)
    tables = tables_of(marginals, names, throw=throw)
    scores = as_numbers([_score(tables[i], names[i], x, throw) for i, x in values.items()])
    centre, spread, normal = _conditional_normal(
        as_numbers(copula.normal), fixed, free, scores, throw
    )

    names = tuple(names[i] for i in free)
    tables = [shifted(tables[i], centre[k], spread[k]) for k, i in enumerate(free)]
    prepared, normal = variables(tables, names, kind, normal, throw=throw)
    corr = matching.implied(prepared, names, normal, throw=throw)
    result: dict[Hashable, Marginal] = {
        name: Tabulated(table, marginals[i]._fit_error())
        for name, table, i in zip(names, tables, free, strict=True)
    }
    return result, ready(tables, names, corr, corr, normal, factorise(normal, throw=throw))


def _score(table: Table, name: Hashable, value: Numbers, throw: bool) -> Numbers:
    found = _preimage(table, value)
    shown = "" if is_traced(value) else f" = {show(value)}"
    support = "" if is_traced(table) else f" {show(table.support)}"
    messages = [
        f"Cannot condition on {name!r}{shown}: it is discrete, has a point mass there, or is a "
        "polynomial that turns. Only a continuous value fixes a variable's normal score.",
        f"Cannot condition on {name!r}{shown}: it must be strictly inside the support{support}.",
    ]
    xp = namespace(found)
    continuous = ~found.on_atom & (table.lattice[0] == 0) & is_increasing(table)
    holds = xp.stack([continuous, xp.isfinite(found.log_density)])
    return require_each(found.high, holds, messages, throw=throw)


def _conditional_normal(
    normal: Numbers, fixed: np.ndarray, free: np.ndarray, scores: Numbers, throw: bool
) -> tuple[Numbers, Numbers, Numbers]:
    """The means, deviations and correlations of the free normals."""
    xp: Any = jnp if is_traced(normal) else np
    eps = np.finfo(normal.dtype).eps
    among, across = normal[np.ix_(fixed, fixed)], normal[np.ix_(free, fixed)]
    inverse_among = xp.linalg.pinv(xp.nan_to_num(among), rtol=eps**0.7) if len(fixed) else among
    message = (
        "The given values contradict each other: these variables are perfectly dependent. "
        "Condition on one of them only."
    )
    consistent = abs(dot(among, dot(inverse_among, scores)) - scores) < eps**0.3
    scores = require(scores, consistent, message, throw=throw)
    weights = dot(across, inverse_among)
    covariance = normal[np.ix_(free, free)] - dot(weights, across.T)
    # A variable that the given ones determine keeps a sliver of spread, and no correlation.
    loose = xp.diagonal(covariance) > 16 * eps
    spread = xp.sqrt(xp.where(loose, xp.diagonal(covariance), eps**1.5))
    corr = xp.where(xp.outer(loose, loose), (covariance + covariance.T) / 2, 0) / xp.outer(
        spread, spread
    )
    corr = xp.where(abs(corr) > 1, xp.sign(corr), corr)
    return dot(weights, scores), spread, xp.where(np.eye(len(free), dtype=bool), 1.0, corr)
