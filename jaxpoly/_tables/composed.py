"""A table under a change of z that is increasing, but not linear."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._tables import pieces
from jaxpoly._tables.affine import NO_GRADIENT
from jaxpoly._tables.assemble import padded
from jaxpoly._tables.series import value_series
from jaxpoly._tables.table import (
    CONSTANT,
    LEFT,
    REACH,
    UNUSED,
    Table,
    is_atom,
    polynomial_at,
)

_OLD_GRID, _NEW_GRID = pieces.grid(16, 4)[1:-1], pieces.grid(8, 4)[1:-1]


def composed(
    table: Table, inner: Callable[[Reals], Reals], back: Callable[[Reals], Reals]
) -> Table:
    """The table of `z ↦ g(inner(z))`, where `back` is the inverse of `inner`.

    Each piece is cut until it is short in both variables, and fitted again.
    """
    xp, old = namespace(table, inner, back), table.pieces
    atoms, used = is_atom(old, table.ends), old[:, LEFT] < REACH

    def cut(lefts: Reals, parents: Reals, grid: np.ndarray) -> tuple[Reals, Reals]:
        """A point mass stays whole, and no cut leaves a sliver, whose slope would be rounding."""
        at = xp.maximum(xp.searchsorted(lefts, grid, side="right") - 1, 0)
        room = xp.minimum(grid - lefts[at], xp.append(lefts, UNUSED)[at + 1] - grid)
        wanted = (room > np.gradient(grid) / 4) & ~atoms[parents[at]]
        lefts = xp.concatenate([lefts, xp.where(wanted, grid, UNUSED)])
        order = xp.argsort(lefts, stable=True)
        return lefts[order], xp.concatenate([parents, parents[at]])[order]

    lefts, parents = cut(xp.where(used, old[:, LEFT], UNUSED), xp.arange(len(old)), _OLD_GRID)
    moved = back(xp.minimum(lefts, REACH))
    # Only a step's own edge must follow the parameters: elsewhere the values do.
    moved = xp.where(atoms[parents] | xp.roll(atoms[parents], 1), moved, stop_gradient(moved))
    moved = xp.where((lefts <= -REACH) | (moved < -REACH), -REACH, moved)
    moved = xp.sort(xp.where((lefts < REACH) & (moved < REACH), moved, UNUSED))
    lefts, parents = cut(moved, parents, _NEW_GRID)

    ends = xp.append(xp.minimum(lefts, REACH), REACH)
    kept = ends[1:] > ends[:-1]
    order = np.flatnonzero(kept) if xp is np else xp.argsort(~kept, stable=True)
    left, right, parents, kept = (x[order] for x in (ends[:-1], ends[1:], parents, kept))
    z = xp.clip(inner(pieces.points(left, right)), -REACH, REACH)
    fitted = pieces.interpolate if table.may_turn else pieces.monotone_quintics
    coefficients = fitted(polynomial_at(old, parents[:, None], z))
    # Far out a piece may round to a constant, which must not pass for a point mass.
    level = ~atoms[parents] & (coefficients[:, 1:] == 0).all(axis=1)
    slope = np.finfo(old.dtype).tiny ** 0.5 * level[:, None] * (np.arange(6) == 1)
    coefficients = xp.where(atoms[parents, None], old[parents, CONSTANT:], coefficients + slope)
    rows = padded(pieces.rows(xp.where(kept, left, UNUSED), right, coefficients))

    outside = old[parents, LEFT] >= table.ends.switch[:, None]
    switch = xp.min(xp.where(outside & kept, left, UNUSED), axis=1)
    regions = table.ends._replace(switch=xp.where(switch <= -REACH, -UNUSED, switch))
    series = value_series(rows, regions)
    if table.has_atoms:
        series = refuse_gradient(series, moved, True, NO_GRADIENT)
    return dataclasses.replace(
        table, pieces=rows, ends=regions, series=series, smooth=False, mostly_smooth=False
    )
