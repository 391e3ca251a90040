"""The Nataf transformation in both directions, and the joint density that follows from it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.elementwise import in_numpy
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import as_result, in_default_type, namespace
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import Stack, each_variable


@jax.jit
@on_any_mesh
def from_normal(sampler: Sampler, u: Float[Array, "*batch width"]) -> Float[Array, "*batch size"]:
    """The flattened draws that these independent normals give."""
    sampler = in_default_type(sampler)
    scores = sampler.dependence.mix(_as_block(u))
    return _by_row(sampler.values(scores), u)


def to_normal(sampler: Sampler, x: Float[Array, "*batch size"]) -> Float[Array, "*batch width"]:
    """Independent normals that give these flattened draws. The dependence is a `Copula`."""
    found = in_numpy(_to_normal, sampler, x, passes=sampler.tables.passes)
    return as_result(on_any_mesh(_to_normal)(sampler, x)) if found is None else found


def log_prob(sampler: Sampler, x: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
    """The log density of continuous variables: the marginals' own, and the copula's."""
    found = in_numpy(_log_prob, sampler, x, passes=sampler.tables.passes)
    return _compiled_log_prob(sampler, x) if found is None else found


def _as_block(x: Float[AnyArray, "*batch size"]) -> Any:
    """With the variables first, and all the leading axes as one."""
    return x.reshape(-1, x.shape[-1]).T


def _by_row(block: Float[AnyArray, "size rows"], like: AnyArray) -> Any:
    """The inverse of `_as_block`, to the leading axes of `like`."""
    return block.T.reshape(*like.shape[:-1], len(block))


def _to_normal(sampler: Any, x: Float[AnyArray, "*batch size"]) -> Any:
    tables, copula = sampler
    scores = _scores if namespace(x) is np else _compiled_scores
    return _by_row(copula.unmix(scores(tables, x)), x)


def _scores(tables: Stack, x: Float[AnyArray, "*batch size"]) -> Float[AnyArray, "size rows"]:
    return each_variable(in_default_type(tables), inverse.to_normal, _as_block(x))


_compiled_scores = jax.jit(_scores)


def _log_prob(sampler: Any, x: Float[AnyArray, "*batch size"]) -> Float[AnyArray, "*batch"]:
    xp = namespace(x)
    tables, copula = in_default_type(sampler)
    z, own_log_density = each_variable(tables, inverse.score_and_density, _as_block(x))
    # On a bound the score is infinite, and the copula's density vanishes unless it is flat there.
    on_bound = xp.isinf(z)
    vanishes = (on_bound & copula.linked[:, None]) | (own_log_density == -np.inf)
    total = own_log_density.sum(axis=0) + copula.log_density(xp.where(on_bound, 0, z))
    return xp.where(vanishes.any(axis=0), -np.inf, total).reshape(x.shape[:-1])


_compiled_log_prob = jax.jit(on_any_mesh(_log_prob))
