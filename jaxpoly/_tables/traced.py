"""Tabulating a traced quantile function in JAX, differentiably, on a fixed number of pieces."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.refine import refine
from jaxpoly._tables import pieces, tails
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import Ends, Table

_GRID = np.union1d(pieces.grid(8, 4), [-36.0, -10.0, 10.0, 36.0])
_FRACTIONS = np.concatenate([pieces.NODES, pieces.CHECKS])


def tabulate(
    quantile: tails.Quantile,
    support: Float[Array, "2"],
    *,
    fixed_edges: Float[np.ndarray, " edges"] | None = None,
    adapt: bool = False,
) -> Table:
    """The table of an increasing `quantile`, with gradients in whatever that closes over.

    Args:
        quantile: A JAX function of z.
        support: The least and the greatest value.
        fixed_edges: Concrete z that must be edges, so that the table is exact there.
        adapt: Whether to hunt for kinks, which costs some twenty more passes.
    """
    edges = jnp.asarray(_GRID if fixed_edges is None else _grid_with(fixed_edges), dtype=float)
    ends, limits = _outline(edges, quantile(_probes(edges)), support)

    def error_in_probability(edges: Array) -> Array:
        x = quantile(_scores(edges, limits, _FRACTIONS))
        values = _stored(edges, ends, limits, x, _FRACTIONS)
        miss = pieces.miss(pieces.interpolate(values[:, :6]), values[:, 6:])
        miss = jnp.maximum(miss - 8 * jnp.finfo(miss.dtype).eps * abs(values).max(axis=1), 0)
        share = jnp.minimum(miss / jnp.abs(values[:, 5] - values[:, 0]), 1)
        return share * jnp.diff(edges) * jnp.exp(normal.log_density(edges[:-1]))

    if adapt:
        edges = refine(edges, error_in_probability, rounds=20, per_round=16)
    return _finish(edges, ends, limits, quantile(_scores(edges, limits)), support)


def tabulate_each(
    quantiles: tails.Quantile, supports: Float[Array, "tables 2"], kinks: Float[Array, " tables"]
) -> Table:
    """As `tabulate`, for a function whose rows are different maps; the rest is compiled once.

    The edge nearest each map's kink moves there, and follows it under `grad`.
    """
    grid = jnp.asarray(_GRID, dtype=float)
    nearest = jnp.argmin(jnp.abs(grid - kinks[:, None]), axis=1, keepdims=True)
    edges = jnp.where(jnp.arange(len(grid)) == nearest, kinks[:, None], grid)
    ends, limits = jax.vmap(_outline)(edges, quantiles(_probes(edges)), supports)
    x = quantiles(jax.vmap(_scores)(edges, limits))
    return jax.vmap(_finish)(edges, ends, limits, x, supports)


def _probes(edges: Array) -> Array:
    reach = tails.trusted_reach(edges.dtype)
    return jax.lax.stop_gradient(jnp.clip(edges, -reach, reach))


def _outline(edges: Array, x: Array, support: Array) -> tuple[Ends, Array]:
    """The outer regions, and the limits of z within which the quantile function is trusted."""
    edges, x = jax.lax.stop_gradient((edges, x))
    trusted = tails.trusted_range(edges, x, support)
    return tails.choose_ends(edges, x, support, trusted), edges[trusted]


def _scores(edges: Array, limits: Array, fractions: np.ndarray = pieces.NODES) -> Array:
    """Every z that `_stored` needs, in one array, so that the quantile function is called once."""
    z = pieces.points(edges[:-1], edges[1:], fractions)
    inside = jnp.where(z < limits[0], limits[0], jnp.where(z > limits[1], limits[1], z))
    return jnp.concatenate([inside.ravel(), tails.continuation_probes(limits).ravel()])


def _stored(edges: Array, ends: Ends, limits: Array, x: Array, fractions: np.ndarray) -> Array:
    z = pieces.points(edges[:-1], edges[1:], fractions)
    tail = tails.continuation(limits, x[z.size :].reshape(2, -1, 2), ends)
    return tails.stored_values(z, x[: z.size].reshape(z.shape), edges[:-1], ends, tail)


def _finish(edges: Array, ends: Ends, limits: Array, x: Array, support: Array) -> Table:
    coefficients = pieces.monotone_quintics(_stored(edges, ends, limits, x, pieces.NODES))
    return assemble(pieces.rows(edges[:-1], edges[1:], coefficients), ends, support)


def _grid_with(edges: Float[np.ndarray, " edges"]) -> Float[np.ndarray, " merged"]:
    """The grid's own edges give way nearby, since the slope of a sliver is mostly rounding."""
    clear = abs(_GRID[:, None] - edges).min(axis=1) > 1 / 32
    return np.union1d(_GRID[clear], edges)
