"""The Nataf transformation in both directions, and the joint density that follows from it."""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Copula
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.checks import require, require_each
from jaxpoly._numerics.elementwise import in_numpy
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import namespace, stacked
from jaxpoly._sampling.engine import Sampler, in_default_type
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import Stack, each_variable, map_anywhere
from jaxpoly._tables.table import is_increasing

_T = TypeVar("_T")


def _by_variable(x: Float[AnyArray, "*batch d"]) -> Any:
    return x.reshape(-1, x.shape[-1]).T


def _by_row(block: Float[AnyArray, "d rows"], like: AnyArray) -> Any:
    return block.T.reshape(*like.shape[:-1], len(block))


@jax.jit
@on_any_mesh
def from_normal(sampler: Sampler, u: Float[Array, "*batch width"]) -> Float[Array, "*batch d"]:
    tables, dependence = in_default_type(sampler)
    return _by_row(map_anywhere(tables, dependence.mix(_by_variable(u))), u)


def to_normal(sampler: Sampler, x: Float[Array, "*batch d"]) -> Float[Array, "*batch width"]:
    found = in_numpy(_to_normal, sampler, x, passes=len(sampler.tables.span))
    return on_any_mesh(_to_normal)(sampler, x) if found is None else found


def _to_normal(sampler: Any, x: Float[AnyArray, "*batch d"]) -> Any:
    tables, copula = sampler
    scores = _scores if namespace(x) is np else _compiled_scores
    return _by_row(copula.unmix(scores(tables, x)), x)


def _scores(tables: Stack, x: Float[AnyArray, "*batch d"]) -> Float[AnyArray, "d rows"]:
    return each_variable(in_default_type(tables), inverse.to_normal, _by_variable(x))


_compiled_scores = jax.jit(_scores)


def require_continuous(value: _T, variables: Variables) -> _T:
    names, tables, which = variables
    smooth = stacked([is_increasing(table) & (not table.has_atoms) for table in tables])
    messages = [
        f"The vector has no joint density, because {name!r} is discrete, has point masses, or is "
        "a polynomial that turns. Leave that variable out with `select`. Unless it turns, the "
        "vector's own `log_prob` serves as a likelihood, by `numpyro.factor`."
        for name in names
    ]
    return require_each(value, smooth[which], messages)


def require_regular(value: _T, copula: Copula) -> _T:
    message = (
        "The vector has no joint density, because its normal-space correlation matrix is singular: "
        "some variables are functions of the others. Leave those out, or weaken the correlations."
    )
    return require(value, ~copula.singular, message)


def log_prob(sampler: Sampler, x: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    found = in_numpy(_log_prob, sampler, x, passes=len(sampler.tables.span))
    return _compiled_log_prob(sampler, x) if found is None else found


def _log_prob(sampler: Any, x: Float[AnyArray, "*batch d"]) -> Float[AnyArray, "*batch"]:
    xp, (tables, copula) = namespace(x), in_default_type(sampler)
    z, margins = each_variable(tables, inverse.score_and_density, _by_variable(x))
    # On a bound the score is infinite, and the copula's density vanishes unless it is flat there.
    impossible = ((xp.isinf(z) & copula.linked[:, None]) | (margins == -np.inf)).any(axis=0)
    coupling = copula.log_density(xp.where(xp.isinf(z), 0, z))
    return xp.where(impossible, -np.inf, margins.sum(axis=0) + coupling).reshape(x.shape[:-1])


_compiled_log_prob = jax.jit(on_any_mesh(_log_prob))
