"""Tabulating a traced quantile function in JAX, differentiably, on a fixed number of pieces."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.precision import stop_gradient
from jaxpoly._numerics.refine import refine
from jaxpoly._tables import pieces, tails
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.logarithmic import FromLogOdds, FromLogs
from jaxpoly._tables.series import fitted_series
from jaxpoly._tables.table import BODY, TRUSTED_REACH, Ends, Table

Edges = Float[Array, " edges"]

# Fine enough for the moments and the Hermite series to be integrated piece by piece.
_PLAIN_GRID = pieces.grid(per_unit=8, per_doubling=4)
_NEAR_TAILS = np.arange(-2 * BODY, 2 * BODY, 0.5)  # which take the place of that grid's edges there
_KEPT = (abs(_PLAIN_GRID) <= BODY) | (abs(_PLAIN_GRID) >= 2 * BODY)
_GRID = np.unique(np.r_[_PLAIN_GRID[_KEPT], _NEAR_TAILS, -TRUSTED_REACH, TRUSTED_REACH])
_NARROWEST = 1 / 32  # in z: the least room between a fixed edge and one of the grid


def tabulate_traced_quantile(
    quantile: tails.Quantile,
    support: Float[Array, "2"],
    fixed_edges: tuple[float, ...],
    kinks: Float[Array, " kinks"] | None,
    find_kinks: bool,
) -> Table:
    """The table of an increasing `quantile`. See `build.tabulate_quantile`.

    Args:
        quantile: x as a function of z.
        support: The least and the greatest value.
        fixed_edges: Known z that must be edges of pieces.
        kinks: Traced z that must be edges, and that derivatives follow.
        find_kinks: Whether to search for other kinks.
    """
    if isinstance(quantile, FromLogs | FromLogOdds):
        edges = quantile.edges(_GRID)
        coefficients, ends = quantile.quintics(edges)
    else:
        edges = _edges_through(fixed_edges, kinks)
        ends, limits = _outline(quantile, stop_gradient(edges), support)
        if find_kinks:
            edges = refine(
                edges, lambda edges: _errors(quantile, edges, ends, limits), rounds=21, per_round=14
            )
        coefficients = pieces.monotone_quintics(_stored(quantile, edges, ends, limits))
    series = fitted_series(edges, coefficients, ends)
    return assemble(pieces.rows(edges[:-1], edges[1:], coefficients), ends, support, series=series)


def _edges_through(fixed_edges: tuple[float, ...], kinks: Array | None) -> Edges:
    """The grid's own edges give way nearby, since the slope of a sliver is mostly rounding."""
    room = abs(_GRID[:, None] - np.array(fixed_edges)).min(axis=1, initial=1)
    edges = jnp.asarray(np.union1d(_GRID[room > _NARROWEST], fixed_edges), dtype=float)
    if kinks is None:
        return edges
    for kink in kinks:
        is_nearest = jnp.arange(len(edges)) == jnp.argmin(abs(edges - kink))
        edges = jnp.where(is_nearest, kink, edges)
    return edges


def _outline(quantile: tails.Quantile, edges: Edges, support: Array) -> tuple[Ends, Array]:
    """The outer regions, and the limits of z within which the quantile function is trusted."""
    reach = tails.trusted_reach(edges.dtype)
    x = stop_gradient(quantile(jnp.clip(edges, -reach, reach)))
    trusted = tails.trusted_range(edges, x, support)
    return tails.choose_ends(edges, x, support, trusted), edges[trusted]


def _stored(
    quantile: tails.Quantile,
    edges: Edges,
    ends: Ends,
    limits: Array,
    fractions: np.ndarray = pieces.NODES,
) -> Float[Array, "pieces fractions"]:
    """What the polynomials must equal. The quantile function is called, and so compiled, once."""
    z = pieces.points(edges[:-1], edges[1:], fractions)
    probes = tails.continuation_probes(limits)
    lowest, highest = limits
    inside = jnp.where(z < lowest, lowest, jnp.where(z > highest, highest, z))
    x = quantile(jnp.concatenate([inside.ravel(), probes.ravel()]))
    at_z = x[: z.size].reshape(z.shape)
    at_probes = x[z.size :].reshape(probes.shape)
    tail = tails.continuation(limits, at_probes, ends)
    return jnp.asarray(tails.stored_values(z, at_z, edges[:-1], ends, tail))


def _errors(quantile: tails.Quantile, edges: Edges, ends: Ends, limits: Array) -> Array:
    """Each piece's miss, in probability."""
    values = _stored(quantile, edges, ends, limits, pieces.NODES_AND_CHECKS)
    at_nodes, at_checks = pieces.split_checks(values)
    rounding = 8 * jnp.finfo(values.dtype).eps * abs(values).max(axis=1)
    miss = jnp.maximum(pieces.miss(pieces.interpolate(at_nodes), at_checks) - rounding, 0)
    share_of_rise = jnp.minimum(miss / jnp.abs(at_nodes[:, -1] - at_nodes[:, 0]), 1)
    return share_of_rise * jnp.diff(edges) * jnp.exp(normal.log_density(edges[:-1]))
