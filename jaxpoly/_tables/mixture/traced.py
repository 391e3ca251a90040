"""A traced mixture's table, with no search: its pieces are laid out in x, and their z follow."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._numerics.precision import stop_gradient
from jaxpoly._tables import pieces
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.mixture import blend as blends
from jaxpoly._tables.mixture.blend import Blend
from jaxpoly._tables.table import NO_ENDS, REACH, UNUSED, Table

Each = Float[Array, " pieces"]
Which = Bool[Array, " pieces"]
AtNodes = Float[Array, "pieces 6"]


def tabulate_traced_mixture(blend: Blend) -> tuple[Table, Bool[Array, ""]]:
    """The table, and whether it has a stretch that draws jump over."""
    knots = jnp.asarray(blends.knots(blend))
    start, end = knots[:-1], knots[1:]
    rise = end - start
    x = start[:, None] + rise[:, None] * pieces.NODES.astype(knots.dtype)
    x = x.at[:, -1].set(end)
    low, z, log_density = map(jnp.asarray, blends.scores(blend, x))

    # Between two equal knots lies a point mass; any other piece stops short of one.
    flat = rise == 0
    left, right = jnp.where(flat, low[:, 0], z[:, 0]), jnp.where(flat, z[:, -1], low[:, -1])
    z = z.at[:, 0].set(left).at[:, -1].set(right)
    shares = stop_gradient((x - start[:, None]) / jnp.where(flat, 1, rise)[:, None])
    # On a sliver that is straight but for rounding, a quintic would only magnify that.
    bend = abs(z - left[:, None] - shares * (right - left)[:, None]).max(axis=1)
    wide = right - left > jnp.finfo(z.dtype).eps ** 0.36
    curve = _quintics(z, shares, ~flat & (wide | (bend > _rounding(left))))
    coefficients = jnp.column_stack([start, jnp.where(flat, 0, rise)[:, None] * curve])

    rows, kept = _tiled(left, right, coefficients)
    table = assemble(rows, NO_ENDS, blends.support(blend), has_atoms=blends.has_atoms(blend))
    return table, _has_gap(*stop_gradient((z[:, 0], rise, log_density[:, 2], flat & kept)))


def _rounding(z: Each) -> Each:
    return 16 * jnp.finfo(z.dtype).eps * jnp.maximum(abs(z), 1)


def _quintics(z: AtNodes, shares: AtNodes, bent: Which) -> Float[Array, "pieces 5"]:
    """Of the share of its rise that a piece has made; the chord where that is safer."""
    even = pieces.NODES.astype(z.dtype)
    bent &= jnp.all(jnp.diff(z) > 1e-3 * (z[:, -1:] - z[:, :1]), axis=1)
    z, shares = (jnp.where(bent[:, None], values, even) for values in (z, shares))
    t = (z - z[:, :1]) / (z[:, -1:] - z[:, :1])
    # Newton's divided differences, and from them the coefficients of the powers of t.
    differences = [shares]
    for k in range(1, 6):
        differences.append(jnp.diff(differences[-1]) / (t[:, k:] - t[:, :-k]))
    powers = differences[5]
    for k in range(4, -1, -1):
        raised = jnp.concatenate([differences[k][:, :1], powers], axis=1)
        powers = raised - t[:, k, None] * jnp.pad(powers, ((0, 0), (0, 1)))
    curved = bent & pieces.is_monotone(stop_gradient(powers))
    return jnp.where(curved[:, None], powers[:, 1:], np.eye(5, dtype=z.dtype)[0])


def _tiled(left: Each, right: Each, coefficients: AtNodes) -> tuple[Array, Which]:
    """Rows that cover all z. A piece no wider than rounding goes, and its neighbour stretches."""
    reached = jnp.append(-REACH, jax.lax.cummax(stop_gradient(right))[:-1])
    edge = jnp.maximum(stop_gradient(left), reached)
    kept = right - edge > _rounding(edge)
    order = jnp.argsort(~kept, stable=True)
    used, left, right = kept[order], left[order], right[order]
    edges = jnp.append(jnp.where(used, edge[order], REACH).at[0].set(-REACH), REACH)
    # Each piece keeps the derivatives of its own two ends.
    left, right = (
        edges[:-1] + (left - stop_gradient(left)),
        edges[1:] + (right - stop_gradient(right)),
    )
    left, right = jnp.where(used, left, UNUSED), jnp.where(used, right, UNUSED)
    rows = pieces.rows(left, right, jnp.where(used[:, None], coefficients[order], 0))
    return jnp.asarray(rows), kept


def _has_gap(z: Each, rise: Each, log_density: Each, is_atom: Which) -> Bool[Array, ""]:
    """A wide valley that one draw in a million lands in is as good as a gap."""
    body = abs(z) < 5
    spread = jnp.sum(jnp.where(abs(z) < 2.5, rise, 0))
    height = jnp.where(is_atom, -jnp.log(spread), jnp.where(rise > 0, log_density, -np.inf))
    height = jnp.where(body | is_atom, height, -np.inf)
    rim = jnp.minimum(jax.lax.cummax(height), jax.lax.cummax(height, reverse=True))
    empty = jnp.sum(jnp.where(body & (log_density == -np.inf), rise, 0))
    faint = jnp.sum(jnp.where(body & (log_density < rim + np.log(1e-6)), rise, 0))
    return (empty > 1e-4 * spread) | (faint > 0.1 * spread)
