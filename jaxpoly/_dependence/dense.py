"""Normals with any correlation matrix."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Dependence
from jaxpoly._dependence.mixing import mix
from jaxpoly._numerics.polynomials import dot


class Dense(Dependence):
    factor: Float[Array, "d d"]

    @property
    def size(self) -> int:
        return self.factor.shape[-1]

    def mix(self, normals: Float[Array, "d rows"]) -> Float[Array, "d rows"]:
        return mix(self.factor, normals)

    def log_density(self, scores: Float[Array, "d rows"]) -> Float[Array, " rows"]:
        normals = dot(jnp.linalg.inv(self.factor), scores)
        squares = jnp.sum((scores - normals) * (scores + normals), axis=0)
        return squares / 2 - jnp.linalg.slogdet(self.factor)[1]
