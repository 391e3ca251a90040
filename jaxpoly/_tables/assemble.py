"""From rows of pieces to a finished table."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.precision import namespace
from jaxpoly._numerics.sizes import ceil_div, power_of_two_above
from jaxpoly._tables.series import value_series
from jaxpoly._tables.table import (
    COLUMNS,
    LEFT,
    UNUSED,
    USUAL_SIZE,
    Ends,
    Pair,
    Pieces,
    Series,
    Table,
)


def padded(pieces: Pieces, least: int = USUAL_SIZE) -> Pieces:
    """Pieces padded to `least` times a power of two, so that few shapes are ever compiled."""
    size = least * power_of_two_above(ceil_div(len(pieces), least))
    padding = np.zeros((size - len(pieces), COLUMNS), dtype=pieces.dtype)
    padding[:, LEFT] = UNUSED
    return namespace(pieces).concatenate([pieces, padding])


def stacked_tables(tables: Sequence[Table], *, has_atoms: bool = True) -> Table:
    """One table with a leading axis, for a loop or a `vmap`. What only some have is cleared."""
    xp = namespace(tables)
    widest = max(len(table.pieces) for table in tables)
    cleared = {"may_turn": False, "smooth": False, "mostly_smooth": False, "gap": None}
    alike = (
        dataclasses.replace(t, pieces=padded(t.pieces, widest), has_atoms=has_atoms, **cleared)
        for t in tables
    )
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *alike)


def assemble(
    pieces: Pieces,
    ends: Ends,
    support: Pair | Sequence[Scalar],
    *,
    has_atoms: bool = False,
    origin: float | None = None,
    series: Series | None = None,
    may_turn: bool = False,
) -> Table:
    """The table of these pieces, which must run in order from -REACH to REACH.

    Args:
        pieces: Rows from `pieces.rows`. Each point mass must be one constant piece.
        ends: The outer regions, whose switches must be edges of pieces; or `NO_ENDS`.
        support: The least and the greatest value.
        has_atoms: Whether constant pieces are point masses.
        origin: If given, values are rounded to `origin` plus an integer.
        series: The moments and Hermite coefficients, where they are known in closed form.
        may_turn: Whether the map may fall somewhere.
    """
    xp = namespace(pieces, ends, support)

    def as_array(leaf: Any) -> Reals:
        return xp.asarray(leaf, dtype=float)

    ends = jax.tree.map(as_array, ends)
    with np.errstate(over="ignore", invalid="ignore"):
        series = value_series(pieces, ends) if series is None else series
    return Table(
        pieces=padded(pieces),
        ends=ends,
        support=as_array(support),
        lattice=as_array([0, 0] if origin is None else [1, origin]),
        series=jax.tree.map(as_array, series),
        has_atoms=has_atoms,
        may_turn=may_turn,
    )
