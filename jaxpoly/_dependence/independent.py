"""No dependence at all."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Dependence


class Independent(Dependence):
    count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    def mix(self, normals: Float[Array, "d rows"]) -> Float[Array, "d rows"]:
        return normals

    def log_density(self, scores: Float[Array, "d rows"]) -> Float[Array, " rows"]:
        return jnp.zeros_like(scores[0])
