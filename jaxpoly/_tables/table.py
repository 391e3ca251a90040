"""The piecewise polynomial that every marginal is sampled from.

A table has three regions. In the middle, x is a quintic in z on each piece. Past the switch on
either side, x = anchor + scale · exp(quintic), which keeps its relative accuracy next to a bound
and in a heavy tail. A constant piece is a point mass.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag, Flags, Indices, Reals, Same, Scalar
from jaxpoly._numerics.polynomials import estrin
from jaxpoly._numerics.precision import namespace, standard_promotion

REACH = 1024.0  # tables span |z| ≤ REACH
BODY = 8.0  # draws span |z| ≤ BODY; a normal lies beyond it once in 8e14 times
USUAL_SIZE = 512  # tables are padded to this many pieces, so that they share compiled code
TRUSTED_REACH = 36.0  # within this |z|, normal probabilities do not underflow in float64
UNUSED = 2 * REACH  # the left edge of a padding piece

# Columns of `Table.pieces`. The polynomial's variable is (z - left) · inverse width.
LEFT = 0
INVERSE_WIDTH = 1
CONSTANT = 2  # the first coefficient; those of the higher powers follow
COLUMNS = 8
QUINTIC_TERMS = COLUMNS - CONSTANT

_MOST_COMPARED = 8  # values; for so few, comparing with every piece compiles sooner than a search
_NEGLIGIBLE_FALL = 1e-7  # a probability

Pieces = Float[AnyArray, "_ 8"]
Pair = Float[AnyArray, "..."]  # for the lower side, then the upper


class Ends(NamedTuple):
    """The two outer regions, in which x = anchor + scale · exp(quintic)."""

    switch: Pair  # the z at which each meets the middle region
    anchor: Pair
    scale: Pair


NO_ENDS = Ends(np.array([-UNUSED, UNUSED]), np.zeros(2), np.array([-1.0, 1.0]))


class Series(NamedTuple):
    """A map's mean, its deviation, and the Hermite coefficients h_1 … of the standardised map."""

    mean: Scalar
    std: Scalar
    hermite: Float[AnyArray, " terms"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """A map from z to x. Build one with `assemble`."""

    pieces: Pieces
    ends: Ends
    support: Pair  # (low, high)
    lattice: Pair  # (1, origin) if x is rounded to origin + an integer, else (0, 0)
    series: Series
    has_atoms: bool = dataclasses.field(metadata={"static": True})
    may_turn: bool = dataclasses.field(metadata={"static": True})  # a raw polynomial may
    # Whether the Hermite series is known to have converged, whatever the parameters.
    smooth: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether it has for all but extreme ones, so that matching seldom needs more than the series.
    mostly_smooth: bool = dataclasses.field(default=False, metadata={"static": True})
    gap: Scalar | None = None  # 1 or 0, where only a run shows whether the support has a gap

    @property
    def lefts(self) -> Reals:
        """The z at which each piece starts; `UNUSED` for padding."""
        return self.pieces[:, LEFT]


def take(array: AnyArray, *index: Indices | int) -> Any:
    """`array[index]` for indices known to be valid, which spares XLA the checks."""
    if namespace(array, index) is np:
        return array[index]
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def columns_of(table: Table) -> tuple[Reals, Reals, Reals]:
    """The left edges, inverse widths and coefficients of a concrete table, without its padding."""
    rows = table.pieces[table.lefts <= REACH]
    return rows[:, LEFT], rows[:, INVERSE_WIDTH], rows[:, CONSTANT:]


def edges_of(pieces: Pieces) -> Reals:
    """The edges of the pieces, one more than their number; padding pieces have no width."""
    xp = namespace(pieces)
    return xp.append(xp.clip(pieces[:, LEFT], -REACH, REACH), REACH)


def locate(pieces: Pieces, z: Reals) -> Indices:
    """The index of the piece that holds each z."""
    xp = namespace(pieces, z)
    if xp is not np and np.size(z) <= _MOST_COMPARED:
        started = xp.sum(pieces[:, LEFT] <= xp.asarray(z)[..., None], axis=-1)
    else:
        started = xp.searchsorted(pieces[:, LEFT], z, side="right")
    return xp.maximum(started - 1, 0)


def piece_at(pieces: Pieces, index: Indices) -> tuple[Reals, Reals, list[Reals]]:
    """These pieces' left edges, inverse widths and coefficients."""
    gather = _entries.fun if namespace(pieces, index) is np else _entries
    left, inverse_width, *coefficients = gather(pieces, index)
    return left, inverse_width, coefficients


@jax.custom_jvp
def _entries(pieces: Pieces, index: Indices) -> list[Reals]:
    return [take(pieces, index, k) for k in range(COLUMNS)]


@_entries.defjvp
@standard_promotion
def _entries_jvp(primals: Any, tangents: Any) -> Any:
    """By whole rows, so that a gradient scatters once, and not for each column."""
    pieces, index = primals
    of_pieces, _ = tangents

    def columns(array: Pieces) -> list[Any]:
        return list(jnp.unstack(take(array, index), axis=-1))

    return columns(pieces), columns(of_pieces)


def polynomial_at(pieces: Pieces, index: Indices, z: Reals) -> Reals:
    """The polynomials of these pieces at z."""
    left, inverse_width, coefficients = piece_at(pieces, index)
    return estrin(coefficients, (z - left) * inverse_width)


def region_at(ends: Ends, z: Reals) -> tuple[Flags, Reals, Reals]:
    """Whether z lies in an outer region, and that region's anchor and scale."""
    xp = namespace(ends, z)
    lower = z < ends.switch[0]
    anchor = xp.where(lower, ends.anchor[0], ends.anchor[1])
    scale = xp.where(lower, ends.scale[0], ends.scale[1])
    return lower | (z >= ends.switch[1]), anchor, scale


def is_outer(ends: Ends, z: Reals) -> Flags:
    """Whether z lies in an outer region."""
    return (z < ends.switch[0]) | (z >= ends.switch[1])


def unwarp(ends: Ends, z: Reals, polynomial: Same) -> Same:
    """x, from the polynomial's value at z."""
    xp = namespace(ends, z, polynomial)
    outer, anchor, scale = region_at(ends, z)
    growth = xp.exp(xp.where(outer, polynomial, 0))
    return xp.where(outer, anchor + scale * growth, polynomial)


def to_lattice(lattice: Pair, x: Same) -> Same:
    """x, rounded to the nearest value of the lattice if there is one."""
    xp = namespace(lattice, x)
    is_rounded, origin = lattice
    offset = x - origin
    # Not `round`: its ties go to even numbers, which float32 would then draw too often.
    below = xp.floor(offset)
    nearest = xp.where(offset - below >= 0.5, below + 1, below)
    return xp.where(is_rounded > 0, nearest + origin, x)


def evaluate(table: Table, z: Reals) -> Reals:
    """The value x that the table maps each z to."""
    xp = namespace(table, z)
    inside = xp.clip(z, -REACH, REACH)
    polynomial = polynomial_at(table.pieces, locate(table.pieces, inside), inside)
    x = to_lattice(table.lattice, unwarp(table.ends, inside, polynomial))
    return confine(table.support, z, x)


def confine(support: Pair, z: Reals | float, x: Same) -> Same:
    """Keep x inside the support despite rounding, and send z = ±inf to its ends."""
    xp = namespace(support, z, x)
    x = xp.where((x < support[0]) | (z == -np.inf), support[0], x)
    return xp.where((x > support[1]) | (z == np.inf), support[1], x)


def is_falling(pieces: Pieces, ends: Ends) -> Flags:
    """Which pieces of the middle region end lower than they start."""
    rise = pieces[:, CONSTANT + 1 :].sum(axis=1)
    return (rise < 0) & ~is_outer(ends, pieces[:, LEFT])


def is_increasing(table: Table) -> Flag:
    """Whether the map rises wherever there is more than a negligible chance of drawing."""
    if not table.may_turn:
        return np.True_
    xp = namespace(table)
    masses = xp.diff(normal.ndtr(edges_of(table.pieces)))
    return xp.sum(xp.where(is_falling(table.pieces, table.ends), masses, 0)) < _NEGLIGIBLE_FALL


def is_atom(pieces: Pieces, ends: Ends) -> Flags:
    """Which pieces are point masses."""
    xp = namespace(pieces, ends)
    left = pieces[..., LEFT]
    flat = xp.all(pieces[..., CONSTANT + 1 :] == 0, axis=-1)
    return flat & (left < REACH) & ~is_outer(ends, left)


def point_masses(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The values and probabilities of the point masses that a concrete table lists."""
    listed = is_atom(table.pieces, table.ends) & table.has_atoms
    edges = edges_of(table.pieces)
    # Each is measured from its own tail, where the probabilities keep their digits.
    from_below = np.diff(normal.ndtr(edges))
    from_above = -np.diff(normal.ndtr(-edges))
    masses = np.where(edges[:-1] < 0, from_below, from_above)
    return np.asarray(table.pieces)[listed, CONSTANT], masses[listed]


def has_jumps(table: Table) -> bool:
    """Whether draws are known to jump as z moves: between point masses, or over a gap."""
    # A constant is one point mass, with no other to jump to.
    is_constant = namespace(table.support) is np and table.support[0] == table.support[1]
    if is_constant or table.smooth:
        return False
    return table.has_atoms or _has_gap(table)


def _has_gap(table: Table) -> bool:
    """Whether the map leaps at the edge of a piece. One that is being traced is taken as smooth."""
    if namespace(table) is not np:
        return False
    edges = np.asarray(table.lefts)
    often_crossed = edges[abs(edges) < 5]
    offsets = np.array([[-1e-2], [-1e-5], [1e-5], [1e-2]])
    with np.errstate(all="ignore"):
        before, just_before, just_after, after = evaluate(table, often_crossed + offsets)
        leap = just_after - just_before
        spread = np.diff(evaluate(table, np.array([-2.0, 2.0])))
        is_abrupt = leap > 0.1 * abs(after - before)
        is_more_than_noise = leap > 1e-4 * abs(spread)
        return bool(np.any(is_abrupt & is_more_than_noise))
