"""Tabulating a traced quantile function in JAX, differentiably, on a fixed number of pieces."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.refine import refine
from jaxpoly._tables import pieces, tails
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import Table

_GRID = np.union1d(pieces.grid(8, 4), [-36.0, -10.0, 10.0, 36.0])
_FRACTIONS = np.concatenate([pieces.NODES, pieces.CHECKS])


def tabulate(
    quantile: tails.Quantile,
    support: Float[Array, "2"],
    *,
    knot: Float[Array, ""] | None = None,
    fixed_edges: Float[np.ndarray, " edges"] | None = None,
    adapt: bool = False,
) -> Table:
    """The table of an increasing `quantile`, with gradients in whatever that closes over.

    Args:
        quantile: A JAX function of z.
        support: The least and the greatest value.
        knot: The z of a kink. The nearest edge moves there, and follows it under `grad`.
        fixed_edges: Concrete z that must be edges, so that the table is exact there.
        adapt: Whether to hunt for kinks, which costs some twenty more passes.
    """
    edges = jnp.asarray(_GRID if fixed_edges is None else _grid_with(fixed_edges), dtype=float)
    if knot is not None:
        edges = edges.at[jnp.argmin(jnp.abs(edges - knot))].set(knot)
    probes = jax.lax.stop_gradient(edges)
    reach = tails.trusted_reach(edges.dtype)
    x = jax.lax.stop_gradient(quantile(jnp.clip(probes, -reach, reach)))
    trusted = tails.trusted_range(probes, x, support)
    ends = tails.choose_ends(probes, x, support, trusted)
    limits = probes[trusted]
    tail_probes = tails.continuation_probes(limits)

    def values_at(edges: Array, fractions: np.ndarray) -> Array:
        z = pieces.points(edges[:-1], edges[1:], fractions)
        inside = jnp.where(z < limits[0], limits[0], jnp.where(z > limits[1], limits[1], z))
        # One call, so that the quantile function is compiled once.
        x = quantile(jnp.concatenate([inside.ravel(), tail_probes.ravel()]))
        tail = tails.continuation(limits, x[z.size :].reshape(tail_probes.shape), ends)
        return tails.stored_values(z, x[: z.size].reshape(z.shape), edges[:-1], ends, tail)

    def error_in_probability(edges: Array) -> Array:
        values = values_at(edges, _FRACTIONS)
        miss = pieces.miss(pieces.interpolate(values[:, :6]), values[:, 6:])
        miss = jnp.maximum(miss - 8 * jnp.finfo(miss.dtype).eps * abs(values).max(axis=1), 0)
        share = jnp.minimum(miss / jnp.abs(values[:, 5] - values[:, 0]), 1)
        return share * jnp.diff(edges) * jnp.exp(normal.log_density(edges[:-1]))

    if adapt:
        edges = refine(edges, error_in_probability, rounds=20, per_round=16)
    coefficients = pieces.monotone_quintics(values_at(edges, pieces.NODES))
    return assemble(pieces.rows(edges[:-1], edges[1:], coefficients), ends, support)


def _grid_with(edges: Float[np.ndarray, " edges"]) -> Float[np.ndarray, " merged"]:
    """The grid's own edges give way nearby, since the slope of a sliver is mostly rounding."""
    clear = abs(_GRID[:, None] - edges).min(axis=1) > 1 / 32
    return np.union1d(_GRID[clear], edges)
