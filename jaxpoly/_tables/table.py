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
UNUSED = 2 * REACH  # the left edge of a padding piece

# Columns of `Table.pieces`. The polynomial's variable is (z - left) · inverse width.
LEFT, INVERSE_WIDTH, CONSTANT, COLUMNS = 0, 1, 2, 8

Pieces = Float[AnyArray, "_ 8"]
Pair = Float[AnyArray, "..."]  # for the lower side, then the upper


class Ends(NamedTuple):
    """The two outer regions."""

    switch: Pair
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
    if xp is not np and np.size(z) <= 8:  # quicker to compile than a search
        return xp.maximum(xp.sum(pieces[:, LEFT] <= xp.asarray(z)[..., None], axis=-1) - 1, 0)
    return xp.maximum(xp.searchsorted(pieces[:, LEFT], z, side="right") - 1, 0)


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
    rows = (take(pieces, primals[1]) for pieces in (primals[0], tangents[0]))
    return tuple(list(jnp.unstack(part, axis=-1)) for part in rows)


def polynomial_at(pieces: Pieces, index: Indices, z: Reals) -> Reals:
    left, inverse_width, coefficients = piece_at(pieces, index)
    return estrin(coefficients, (z - left) * inverse_width)


def region_at(ends: Ends, z: Reals) -> tuple[Flags, Reals, Reals]:
    """Whether z lies in an outer region, and that region's anchor and scale."""
    xp = namespace(ends, z)
    lower = z < ends.switch[0]
    anchor, scale = (xp.where(lower, field[0], field[1]) for field in (ends.anchor, ends.scale))
    return lower | (z >= ends.switch[1]), anchor, scale


def unwarp(ends: Ends, z: Reals, polynomial: Same) -> Same:
    """x, from the polynomial's value at z."""
    xp = namespace(ends, z, polynomial)
    outer, anchor, scale = region_at(ends, z)
    growth = xp.exp(xp.where(outer, polynomial, 0))
    return xp.where(outer, anchor + scale * growth, polynomial)


def to_lattice(lattice: Pair, x: Same) -> Same:
    xp = namespace(lattice, x)
    # Not `round`: its ties go to even numbers, which float32 would then draw too often.
    below = xp.floor(x - lattice[1])
    rounded = xp.where(x - lattice[1] - below >= 0.5, below + 1, below) + lattice[1]
    return xp.where(lattice[0] > 0, rounded, x)


def evaluate(table: Table, z: Reals) -> Reals:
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
    return (pieces[:, CONSTANT + 1 :].sum(axis=1) < 0) & ~region_at(ends, pieces[:, LEFT])[0]


def is_increasing(table: Table) -> Flag:
    """Whether the map rises wherever there is more than a negligible chance of drawing."""
    if not table.may_turn:
        return np.True_
    xp = namespace(table)
    masses = xp.diff(normal.ndtr(edges_of(table.pieces)))
    return xp.sum(xp.where(is_falling(table.pieces, table.ends), masses, 0)) < 1e-7


def is_atom(pieces: Pieces, ends: Ends) -> Flags:
    """Which pieces are point masses."""
    xp = namespace(pieces, ends)
    left = pieces[..., LEFT]
    flat = xp.all(pieces[..., CONSTANT + 1 :] == 0, axis=-1)
    return flat & (left < REACH) & ~region_at(ends, left)[0]


def point_masses(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The values and probabilities of the point masses that a concrete table lists."""
    listed = is_atom(table.pieces, table.ends) & table.has_atoms
    edges = edges_of(table.pieces)
    masses = np.where(edges[:-1] < 0, np.diff(normal.ndtr(edges)), -np.diff(normal.ndtr(-edges)))
    return np.asarray(table.pieces)[listed, CONSTANT], masses[listed]
