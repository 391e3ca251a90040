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
from jaxpoly._tables.table import Ends, Table

Edges = Float[Array, " edges"]

# Fine enough for the moments and the Hermite series to be integrated piece by piece.
_SPARSE, _DENSE = pieces.grid(8, 4), np.arange(-16, 16, 0.5)
_GRID = np.unique(np.r_[_SPARSE[(abs(_SPARSE) <= 8) | (abs(_SPARSE) >= 16)], _DENSE, -36, 36])


def tabulate_traced_quantile(
    quantile: tails.Quantile,
    support: Float[Array, "2"],
    fixed_edges: tuple[float, ...],
    kinks: Float[Array, " kinks"] | None,
    find_kinks: bool,
) -> Table:
    """See `build.tabulate_quantile`."""
    if isinstance(quantile, FromLogs | FromLogOdds):
        edges = quantile.edges(_GRID)
        coefficients, ends = quantile.quintics(edges)
    else:
        # The grid's own edges give way nearby, since the slope of a sliver is mostly rounding.
        clear = abs(_GRID[:, None] - np.array(fixed_edges)).min(axis=1, initial=1) > 1 / 32
        edges = jnp.asarray(np.union1d(_GRID[clear], fixed_edges), dtype=float)
        for kink in () if kinks is None else kinks:
            edges = jnp.where(jnp.arange(len(edges)) == jnp.argmin(abs(edges - kink)), kink, edges)
        ends, limits = _outline(quantile, stop_gradient(edges), support)
        if find_kinks:
            edges = refine(
                edges, lambda edges: _errors(quantile, edges, ends, limits), rounds=21, per_round=14
            )
        coefficients = pieces.monotone_quintics(_stored(quantile, edges, ends, limits))
    series = fitted_series(edges, coefficients, ends)
    return assemble(pieces.rows(edges[:-1], edges[1:], coefficients), ends, support, series=series)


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
    z, probes = pieces.points(edges[:-1], edges[1:], fractions), tails.continuation_probes(limits)
    inside = jnp.where(z < limits[0], limits[0], jnp.where(z > limits[1], limits[1], z))
    x = quantile(jnp.concatenate([inside.ravel(), probes.ravel()]))
    tail = tails.continuation(limits, x[z.size :].reshape(probes.shape), ends)
    return jnp.asarray(tails.stored_values(z, x[: z.size].reshape(z.shape), edges[:-1], ends, tail))


def _errors(quantile: tails.Quantile, edges: Edges, ends: Ends, limits: Array) -> Array:
    """Each piece's miss, in probability."""
    values = _stored(quantile, edges, ends, limits, np.r_[pieces.NODES, pieces.CHECKS])
    miss = pieces.miss(pieces.interpolate(values[:, :6]), values[:, 6:])
    miss = jnp.maximum(miss - 8 * jnp.finfo(miss.dtype).eps * abs(values).max(axis=1), 0)
    share = jnp.minimum(miss / jnp.abs(values[:, 5] - values[:, 0]), 1)
    return share * jnp.diff(edges) * jnp.exp(normal.log_density(edges[:-1]))
