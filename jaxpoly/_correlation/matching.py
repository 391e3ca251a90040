"""The map between R_Z and the correlation of X, in both directions, for inputs of any sort."""

import jax.numpy as jnp
import numpy as np

from jaxpoly._correlation import concrete, series, traced
from jaxpoly._correlation.variables import Names, Variables, formula, inverse_formula
from jaxpoly._numerics.checks import require_each
from jaxpoly._numerics.precision import Numbers, as_result, is_traced, namespace

_MOST_NAMED = 64  # variables up to which a traced check has a message for every pair

_TOO_ROUGH = (
    "have tails so heavy, and a correlation so near its bound, that it cannot be found accurately "
    "from traced marginals. Build these two marginals outside `jit`, or use a rank correlation."
)


def implied(variables: Variables, names: Names, normal: Numbers, *, throw: bool = True) -> Numbers:
    if variables.hermite is None:
        return formula(variables.kind, normal)
    if not is_traced(variables.hermite, normal):
        return concrete.implied(variables, normal)
    corr, accurate = traced.implied(variables, as_result(normal))
    return require_pairs(corr, accurate, names, _TOO_ROUGH, throw=throw)


def match(
    variables: Variables, names: Names, target: Numbers, *, throw: bool = True
) -> tuple[Numbers, Numbers]:
    """R_Z, pair by pair, and which targets it meets; it comes as close as it can to the others."""
    if variables.hermite is None:
        return inverse_formula(variables.kind, target), namespace(target).isfinite(target)
    if not is_traced(variables.hermite, target):
        return concrete.match(variables, target)
    normal, met, accurate = traced.match(variables, as_result(target))
    return require_pairs(normal, accurate, names, _TOO_ROUGH, throw=throw), met


def bounds(variables: Variables, names: Names, wanted: Numbers = True) -> tuple[Numbers, Numbers]:
    """The least and the greatest correlation of each pair that is `wanted`."""
    d = len(names)
    if not variables.may_turn:
        extremes = [np.full((d, d), side) for side in (-1.0, 1.0)]
    elif is_traced(variables.hermite):
        extremes = series.extremes(variables.hermite, variables.hermite, may_turn=True)
    else:
        extremes = concrete.extremes(variables)
    xp, diagonal = namespace(extremes), np.eye(d, dtype=bool)
    lower, upper = (
        implied(variables, names, xp.where(diagonal, 1, rho * wanted)) for rho in extremes
    )
    return lower, upper


def require_pairs(
    value: Numbers, holds: Numbers, names: Names, problem: str, *, throw: bool
) -> Numbers:
    """`value`, if `holds` for every pair; `problem` follows the names in the message."""
    if len(names) > _MOST_NAMED:
        messages = [f"{name!r} and another variable {problem}" for name in names]
        return require_each(value, jnp.all(holds, axis=0), messages, throw=throw)
    rows, columns = np.triu_indices(len(names), 1)
    messages = [
        f"{names[i]!r} and {names[j]!r} {problem}" for i, j in zip(rows, columns, strict=True)
    ]
    return require_each(value, holds[rows, columns], messages, throw=throw)
