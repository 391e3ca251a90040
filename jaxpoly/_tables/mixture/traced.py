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
from jaxpoly._tables.table import NO_ENDS, QUINTIC_TERMS, REACH, UNUSED, Table

Each = Float[Array, " pieces"]
Which = Bool[Array, " pieces"]
AtNodes = Float[Array, "pieces 6"]

_CHORD = np.array([1.0, 0.0, 0.0, 0.0, 0.0])  # the coefficients of t … t⁵
_FAINT = 1e-6  # a density, relative to the lower of the peaks on either side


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
    left = jnp.where(flat, low[:, 0], z[:, 0])
    right = jnp.where(flat, z[:, -1], low[:, -1])
    z = z.at[:, 0].set(left).at[:, -1].set(right)
    shares = stop_gradient((x - start[:, None]) / jnp.where(flat, 1, rise)[:, None])

    # On a sliver that is straight but for rounding, a quintic would only magnify that.
    off_chord = abs(z - left[:, None] - shares * (right - left)[:, None]).max(axis=1)
    is_wide = right - left > jnp.finfo(z.dtype).eps ** 0.36
    is_bent = ~flat & (is_wide | (off_chord > _rounding(left)))
    curve = _quintics(z, shares, is_bent)
    coefficients = jnp.column_stack([start, jnp.where(flat, 0, rise)[:, None] * curve])

    rows, kept = _tiled(left, right, coefficients)
    table = assemble(rows, NO_ENDS, blends.support(blend), has_atoms=blends.has_atoms(blend))
    log_density_inside = log_density[:, 2]  # at a node near each piece's middle
    return table, _has_gap(*stop_gradient((z[:, 0], rise, log_density_inside, flat & kept)))


def _rounding(z: Each) -> Each:
    return 16 * jnp.finfo(z.dtype).eps * jnp.maximum(abs(z), 1)


def _quintics(z: AtNodes, shares: AtNodes, is_bent: Which) -> Float[Array, "pieces 5"]:
    """Of the share of its rise that a piece has made; the chord where that is safer."""
    has_distinct_nodes = jnp.all(jnp.diff(z) > 1e-3 * (z[:, -1:] - z[:, :1]), axis=1)
    is_bent &= has_distinct_nodes
    stand_in = pieces.NODES.astype(z.dtype)  # which keeps NaN out of the gradients
    z = jnp.where(is_bent[:, None], z, stand_in)
    shares = jnp.where(is_bent[:, None], shares, stand_in)
    t = (z - z[:, :1]) / (z[:, -1:] - z[:, :1])
    coefficients = _through(t, shares)
    is_usable = is_bent & pieces.is_monotone(stop_gradient(coefficients))
    return jnp.where(is_usable[:, None], coefficients[:, 1:], _CHORD.astype(z.dtype))


def _through(t: AtNodes, values: AtNodes) -> AtNodes:
    """The coefficients of the quintics through these points, by Newton's divided differences."""
    differences = [values]
    for k in range(1, QUINTIC_TERMS):
        differences.append(jnp.diff(differences[-1]) / (t[:, k:] - t[:, :-k]))
    # Horner's rule on Newton's form: multiply by (t - t_k), and add the kth difference.
    coefficients = differences[-1]
    for k in reversed(range(QUINTIC_TERMS - 1)):
        raised = jnp.concatenate([differences[k][:, :1], coefficients], axis=1)
        coefficients = raised - t[:, k, None] * jnp.pad(coefficients, ((0, 0), (0, 1)))
    return coefficients


def _tiled(left: Each, right: Each, coefficients: AtNodes) -> tuple[Array, Which]:
    """Rows that cover all z. A piece no wider than rounding goes, and its neighbour stretches."""
    covered = jnp.append(-REACH, jax.lax.cummax(stop_gradient(right))[:-1])
    start = jnp.maximum(stop_gradient(left), covered)
    kept = right - start > _rounding(start)

    kept_first = jnp.argsort(~kept, stable=True)
    used = kept[kept_first]
    starts = jnp.where(used, start[kept_first], REACH).at[0].set(-REACH)
    edges = jnp.append(starts, REACH)

    def placed(own: Each, edge: Each) -> Each:
        """At the common edge, with the derivatives of the piece's own end."""
        own = own[kept_first]
        return jnp.where(used, edge + (own - stop_gradient(own)), UNUSED)

    coefficients = jnp.where(used[:, None], coefficients[kept_first], 0)
    rows = pieces.rows(placed(left, edges[:-1]), placed(right, edges[1:]), coefficients)
    return jnp.asarray(rows), kept


def _has_gap(z: Each, rise: Each, log_density: Each, is_atom: Which) -> Bool[Array, ""]:
    """A wide valley that one draw in a million lands in is as good as a gap."""

    def length_of(chosen: Which) -> Array:
        return jnp.sum(jnp.where(chosen, rise, 0))

    often_drawn = abs(z) < 5
    spread = length_of(abs(z) < 2.5)
    # A point mass counts as a peak of ordinary height.
    height = jnp.where(often_drawn & (rise > 0), log_density, -np.inf)
    height = jnp.where(is_atom, -jnp.log(spread), height)
    lower_peak = jnp.minimum(jax.lax.cummax(height), jax.lax.cummax(height, reverse=True))
    empty = length_of(often_drawn & (log_density == -np.inf))
    faint = length_of(often_drawn & (log_density < lower_peak + np.log(_FAINT)))
    return (empty > 1e-4 * spread) | (faint > 0.1 * spread)
