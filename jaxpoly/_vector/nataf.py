"""The Nataf transformation in both directions, and the joint density that follows from it."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._correlation.variables import Names
from jaxpoly._numerics.checks import require, require_each
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import Numbers, is_traced
from jaxpoly._sampling.engine import Sampler, in_default_type
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import each_variable, map_anywhere
from jaxpoly._vector.copula import Copula

_T = TypeVar("_T")
Vectors = Float[Array, "*batch d"]


def _by_variable(x: Vectors) -> Float[Array, "d rows"]:
    return x.reshape(-1, x.shape[-1]).T


@jax.jit
def from_normal(sampler: Sampler, u: Vectors) -> Vectors:
    tables, dependence = in_default_type(sampler)
    factor = dependence.factor
    return map_anywhere(tables, dot(factor, _by_variable(u))).T.reshape(u.shape)


def to_normal(sampler: Sampler, singular: Numbers, x: Vectors) -> Vectors:
    return _to_normal(sampler, x, invertible=not is_traced(singular) and not singular)


@jax.jit(static_argnames="invertible")
def _to_normal(sampler: Sampler, x: Vectors, *, invertible: bool) -> Vectors:
    tables, dependence = in_default_type(sampler)
    factor = dependence.factor
    z = each_variable(tables, inverse.to_normal, _by_variable(x))
    whiten = jnp.linalg.inv(factor) if invertible else jnp.linalg.pinv(factor)
    # A value on a bound has an infinite score, which must reach only the normals that depend on it.
    finite = jnp.isfinite(z)
    weights = jnp.where(jnp.abs(whiten) > 64 * jnp.finfo(z.dtype).eps, jnp.sign(whiten), 0)
    pull = dot(weights, jnp.where(finite, 0, jnp.nan_to_num(jnp.sign(z))))
    reached = dot(jnp.abs(weights), 1.0 - finite)
    u = dot(whiten, jnp.where(finite, z, 0))
    u = jnp.where(reached == 0, u, jnp.where(jnp.abs(pull) == reached, pull * jnp.inf, jnp.nan))
    return u.T.reshape(x.shape)


def require_density(value: _T, copula: Copula, names: Names, throw: bool) -> _T:
    messages = [
        f"The vector has no joint density, because {name!r} is discrete, has point masses, or is "
        "a polynomial that turns. Leave that variable out, or use each marginal's own `log_prob`."
        for name in names
    ]
    value = require_each(value, copula.smooth > 0, messages, throw=throw)
    message = (
        "The vector has no joint density, because its normal-space correlation matrix is singular: "
        "some variables are functions of the others. Leave those out, or weaken the correlations."
    )
    return require(value, copula.singular == 0, message, throw=throw)


@jax.jit
def log_prob(sampler: Sampler, x: Vectors) -> Float[Array, "*batch"]:
    tables, dependence = in_default_type(sampler)
    factor = dependence.factor
    z, margins = each_variable(tables, inverse.score_and_density, _by_variable(x))
    # On a bound the score is infinite, and the copula's density vanishes unless it is flat there.
    linked = (jnp.abs(dot(factor, factor.T)) > 1e-12).sum(axis=0)[:, None] > 1
    impossible = ((jnp.isinf(z) & linked) | (margins == -jnp.inf)).any(axis=0)
    z = jnp.where(jnp.isinf(z), 0, z)
    u = dot(jnp.linalg.inv(factor), z)
    coupling = jnp.sum((z - u) * (z + u), axis=0) / 2 - jnp.linalg.slogdet(factor)[1]
    return jnp.where(impossible, -jnp.inf, margins.sum(axis=0) + coupling).reshape(x.shape[:-1])
