"""The Nataf transformation in both directions, and the joint density that follows from it."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Copula
from jaxpoly._dependence.gaussian import Shifted
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.checks import require, require_each
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import stacked
from jaxpoly._sampling.engine import Sampler, in_default_type
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import Stack, each_variable, map_anywhere
from jaxpoly._tables.table import is_increasing

_T = TypeVar("_T")


def _by_variable(x: Float[Array, "*batch d"]) -> Float[Array, "d rows"]:
    return x.reshape(-1, x.shape[-1]).T


def _by_row(block: Float[Array, "d rows"], like: Array) -> Float[Array, "*batch d"]:
    return block.T.reshape(*like.shape[:-1], len(block))


@jax.jit
@on_any_mesh
def from_normal(sampler: Sampler, u: Float[Array, "*batch width"]) -> Float[Array, "*batch d"]:
    tables, dependence = in_default_type(sampler)
    return _by_row(map_anywhere(tables, dependence.mix(_by_variable(u))), u)


@on_any_mesh
def to_normal(
    tables: Stack, copula: Copula | Shifted, x: Float[Array, "*batch d"]
) -> Float[Array, "*batch width"]:
    return _by_row(jnp.asarray(copula.unmix(_scores(tables, x))), x)


@jax.jit
def _scores(tables: Stack, x: Float[Array, "*batch d"]) -> Float[Array, "d rows"]:
    return jnp.asarray(each_variable(in_default_type(tables), inverse.to_normal, _by_variable(x)))


def require_continuous(value: _T, variables: Variables, throw: bool) -> _T:
    names, tables, which = variables
    smooth = stacked([is_increasing(table) & (not table.has_atoms) for table in tables])
    messages = [
        f"The vector has no joint density, because {name!r} is discrete, has point masses, or is "
        "a polynomial that turns. Leave that variable out, or use each marginal's own `log_prob`."
        for name in names
    ]
    return require_each(value, smooth[which], messages, throw=throw)


def require_regular(value: _T, copula: Copula, throw: bool) -> _T:
    message = (
        "The vector has no joint density, because its normal-space correlation matrix is singular: "
        "some variables are functions of the others. Leave those out, or weaken the correlations."
    )
    return require(value, ~copula.singular, message, throw=throw)


@jax.jit
@on_any_mesh
def log_prob(
    tables: Stack, copula: Copula | Shifted, x: Float[Array, "*batch d"]
) -> Float[Array, "*batch"]:
    tables, copula = in_default_type((tables, copula))
    z, margins = each_variable(tables, inverse.score_and_density, _by_variable(x))
    # On a bound the score is infinite, and the copula's density vanishes unless it is flat there.
    impossible = ((jnp.isinf(z) & copula.linked[:, None]) | (margins == -jnp.inf)).any(axis=0)
    coupling = copula.log_density(jnp.where(jnp.isinf(z), 0, z))
    return jnp.where(impossible, -jnp.inf, margins.sum(axis=0) + coupling).reshape(x.shape[:-1])
