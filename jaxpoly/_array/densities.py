"""The joint density of a model without conditions."""

import math
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._array import nataf
from jaxpoly._array.marginals import Marginals
from jaxpoly._array.places import Places
from jaxpoly._boxes import joint
from jaxpoly._dependence.base import Copula
from jaxpoly._marginals.distinct import variables_of
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.checks import require, require_each
from jaxpoly._numerics.precision import as_numbers, as_result, stacked
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._tables.stack import Stack
from jaxpoly._tables.table import is_increasing

_T = TypeVar("_T")


def log_prob(
    tables: Stack,
    copula: Copula,
    places: Places,
    marginals: Marginals,
    x: Float[AnyArray, "*batch size"],
) -> Float[Array, "*batch"]:
    """The log density at each flattened draw; a point mass counts with its probability."""
    copula = copula.ready_for_density()
    if not tables.has_atoms:
        checked = require_density(as_result(x), tables, copula, marginals)
        return nataf.log_prob(Sampler(tables, copula), checked)
    batch, size = x.shape[:-1], x.shape[-1]
    if not math.prod(batch):
        return as_result(np.zeros(batch))
    variables = places.variables(np.arange(size))
    block, has_atoms = surveyed(
        as_numbers(x).reshape(-1, size).T, tables, marginals, variables, "joint density"
    )
    with np.errstate(all="ignore"):
        return as_result(joint.log_prob(tables, copula, has_atoms, block).reshape(batch))


def require_density(value: _T, tables: Stack, copula: Copula, marginals: Marginals) -> _T:
    """`value`, if the draws have a density everywhere, with no point masses."""
    if tables.has_atoms or tables.may_turn:
        names, each, which = marginals.variables()
        smooth = stacked([is_increasing(table) & (not table.has_atoms) for table in each])
        messages = [
            f"The model has no joint density, because {name!r} is discrete, has point masses, or "
            "is a polynomial that turns. Leave that variable out with `select`. Unless it turns, "
            "the model's own `log_prob` serves as a likelihood, by `numpyro.factor`."
            for name in names
        ]
        value = require_each(value, smooth[which], messages)
    message = (
        "The model has no joint density, because its normal-space correlation matrix is singular: "
        "some variables are functions of the others. Leave those out, or weaken the correlations."
    )
    return require(value, ~copula.singular, message)


def surveyed(
    value: _T, tables: Stack, marginals: Marginals, chosen: np.ndarray, purpose: str
) -> tuple[_T, Bool[np.ndarray, " chosen"]]:
    """`value`, if the chosen variables' maps all rise; and which of them have point masses."""
    if not (tables.has_atoms or tables.may_turn) or not len(chosen):
        return value, np.zeros(len(chosen), bool)
    distinct, back = np.unique(chosen, return_inverse=True)
    names = tuple(marginals.names[i] for i in distinct)
    variables = variables_of(marginals.unshifted(distinct), names)
    if tables.may_turn:
        value = _require_rising(value, variables, purpose)
    has_atoms = np.array([table.has_atoms for table in variables.tables])
    return value, has_atoms[variables.which][back]


def _require_rising(value: _T, variables: Variables, purpose: str) -> _T:
    messages = [
        f"The model has no {purpose}, because {name!r} is a polynomial that turns. Leave that "
        "variable out, or fit it with a map that rises throughout."
        for name in variables.names
    ]
    rising = stacked([is_increasing(table) for table in variables.tables])
    return require_each(value, rising[variables.which], messages)
