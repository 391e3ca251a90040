"""Adaptive bisection of panels in JAX, where the number of panels must be fixed in advance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def refine(
    edges: Float[Array, " before"],
    urgency: Callable[[Float[Array, " after"]], Float[Array, " after-1"]],
    rounds: int,
    per_round: int,
) -> Float[Array, " after"]:
    """Halve the `per_round` most urgent panels, `rounds` times over.

    Spare edges wait at the upper end, as panels of no width. A panel too narrow to halve is never
    chosen.
    """
    spare = jnp.full(rounds * per_round, edges[-1])

    def split(_round: int, edges: Array) -> Array:
        left, right = edges[:-1], edges[1:]
        middle = (left + right) / 2
        can_halve = right - left > 64 * jnp.finfo(edges.dtype).eps * (1e-3 + jnp.abs(middle))
        need = jnp.nan_to_num(jax.lax.stop_gradient(urgency(edges)), nan=-jnp.inf)
        _, chosen = jax.lax.top_k(jnp.where(can_halve, need, -jnp.inf), per_round)
        return jnp.sort(edges.at[-per_round:].set(middle[chosen]))

    padded = jax.lax.stop_gradient(jnp.concatenate([edges, spare]))
    return jax.lax.fori_loop(0, rounds, split, padded)
