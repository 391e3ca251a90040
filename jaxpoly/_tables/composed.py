"""A table under a change of z that is increasing, but not linear."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpoly._numerics.arrays import Flags, Indices, Reals
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._tables import pieces
from jaxpoly._tables.affine import NO_GRADIENT
from jaxpoly._tables.assemble import padded
from jaxpoly._tables.series import value_series
from jaxpoly._tables.table import (
    CONSTANT,
    LEFT,
    QUINTIC_TERMS,
    REACH,
    UNUSED,
    Table,
    is_atom,
    polynomial_at,
)

_OLD_GRID = pieces.grid(per_unit=16, per_doubling=4)[1:-1]
_NEW_GRID = pieces.grid(per_unit=8, per_doubling=4)[1:-1]

Change = Callable[[Reals], Reals]


class _Parts(NamedTuple):
    """Parts of a table's pieces, in order."""

    lefts: Reals  # `UNUSED` for padding
    parents: Indices  # the piece that each is a part of


def composed(table: Table, inner: Change, back: Change) -> Table:
    """The table of `z ↦ g(inner(z))`, where `back` is the inverse of `inner`.

    Each piece is cut until it is short in both variables, and fitted again.
    """
    xp = namespace(table, inner, back)
    atoms = is_atom(table.pieces, table.ends)
    lefts = xp.where(table.lefts < REACH, table.lefts, UNUSED)
    whole = _Parts(lefts, parents=xp.arange(len(lefts)))
    in_old_z = _cut(whole, _OLD_GRID, atoms)
    in_new_z = _moved(in_old_z, back, atoms)
    parts = _cut(in_new_z, _NEW_GRID, atoms)

    # Parts with no width are dropped, or where shapes are fixed, become padding at the end.
    edges = xp.append(xp.minimum(parts.lefts, REACH), REACH)
    kept = edges[1:] > edges[:-1]
    order = np.flatnonzero(kept) if xp is np else xp.argsort(~kept, stable=True)
    left, right, parents, kept = (x[order] for x in (edges[:-1], edges[1:], parts.parents, kept))

    old_z = xp.clip(inner(pieces.points(left, right)), -REACH, REACH)
    coefficients = _refitted(table, parents, old_z, atoms)
    rows = padded(pieces.rows(xp.where(kept, left, UNUSED), right, coefficients))

    is_past_switch = table.pieces[parents, LEFT] >= table.ends.switch[:, None]
    switch = xp.min(xp.where(is_past_switch & kept, left, UNUSED), axis=1)
    ends = table.ends._replace(switch=xp.where(switch <= -REACH, -UNUSED, switch))
    series = value_series(rows, ends)
    if table.has_atoms:
        series = refuse_gradient(series, in_new_z.lefts, True, NO_GRADIENT)
    return dataclasses.replace(
        table, pieces=rows, ends=ends, series=series, smooth=False, mostly_smooth=False
    )


def _cut(parts: _Parts, grid: np.ndarray, atoms: Flags) -> _Parts:
    """A point mass stays whole, and no cut leaves a sliver, whose slope would be rounding."""
    xp = namespace(parts, atoms)
    lefts, parents = parts
    holder = xp.maximum(xp.searchsorted(lefts, grid, side="right") - 1, 0)
    room = xp.minimum(grid - lefts[holder], xp.append(lefts, UNUSED)[holder + 1] - grid)
    wanted = (room > np.gradient(grid) / 4) & ~atoms[parents[holder]]
    lefts = xp.concatenate([lefts, xp.where(wanted, grid, UNUSED)])
    parents = xp.concatenate([parents, parents[holder]])
    order = xp.argsort(lefts, stable=True)
    return _Parts(lefts[order], parents[order])


def _moved(parts: _Parts, back: Change, atoms: Flags) -> _Parts:
    """The same parts, with their edges in the new variable."""
    xp = namespace(parts, back, atoms)
    lefts = back(xp.minimum(parts.lefts, REACH))
    # Only a step's own edge must follow the parameters: elsewhere the values do.
    is_step = atoms[parts.parents]
    lefts = xp.where(is_step | xp.roll(is_step, 1), lefts, stop_gradient(lefts))
    lefts = xp.where((parts.lefts <= -REACH) | (lefts < -REACH), -REACH, lefts)
    lefts = xp.where((parts.lefts < REACH) & (lefts < REACH), lefts, UNUSED)
    return _Parts(xp.sort(lefts), parts.parents)


def _refitted(table: Table, parents: Indices, old_z: Reals, atoms: Flags) -> Reals:
    """The coefficients of each part, whose nodes lie at `old_z` in its parent."""
    xp = namespace(table, old_z)
    fit = pieces.interpolate if table.may_turn else pieces.monotone_quintics
    coefficients = fit(polynomial_at(table.pieces, parents[:, None], old_z))
    # Far out a piece may round to a constant, which must not pass for a point mass.
    is_level = ~atoms[parents] & (coefficients[:, 1:] == 0).all(axis=1)
    is_linear_term = np.arange(QUINTIC_TERMS) == 1
    tilt = np.finfo(table.pieces.dtype).tiny ** 0.5 * is_level[:, None] * is_linear_term
    return xp.where(atoms[parents, None], table.pieces[parents, CONSTANT:], coefficients + tilt)
