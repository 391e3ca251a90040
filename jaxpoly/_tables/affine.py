"""A table under a linear change of x, or of z."""

import dataclasses

from jaxpoly._numerics.arrays import Flag, Reals, Scalar
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.precision import compiled_if_traced, frozen, namespace
from jaxpoly._tables.series import value_series
from jaxpoly._tables.table import (
    CONSTANT,
    INVERSE_WIDTH,
    LEFT,
    REACH,
    UNUSED,
    Ends,
    Series,
    Table,
    region_at,
)

NO_GRADIENT = (
    "The moments and correlations of a conditioned marginal with point masses cannot be "
    "differentiated. Hold the given values fixed, or use a continuous marginal."
)


def rescaled(table: Table, loc: Scalar, scale: Scalar) -> Table:
    """The table of `loc + scale · X`, for a positive scale and a table with no lattice."""
    xp = namespace(table, loc, scale)
    rows, ends, series = table.pieces, table.ends, table.series
    outer = region_at(ends, rows[:, LEFT, None])[0]
    constant, higher = rows[:, CONSTANT, None], rows[:, CONSTANT + 1 :]
    moved = xp.concatenate([rows[:, :CONSTANT], loc + scale * constant, scale * higher], axis=1)

    def move(value: Reals | Scalar, by: Scalar) -> Reals:
        finite = xp.isfinite(value)  # inf · 0 would put NaN into the gradient
        return xp.asarray(xp.where(finite, by + scale * xp.where(finite, value, 0), value + 0 * by))

    # Next to a bound at zero, the derivative in the anchor can overflow.
    anchor = loc + xp.where(ends.anchor == 0, frozen(scale), scale) * ends.anchor
    return dataclasses.replace(
        table,
        pieces=xp.where(outer, rows, moved),
        ends=Ends(ends.switch, anchor, scale * ends.scale),
        support=move(table.support, loc),
        series=Series(move(series.mean, loc), move(series.std, 0), series.hermite),
    )


def pinned(table: Table, low: Scalar, high: Scalar) -> Table:
    """With exactly these bounds, which rescaling can miss by a rounding error."""
    xp = namespace(table, low, high)
    support = xp.stack([low, high])
    anchor = xp.where(xp.isfinite(support), support, table.ends.anchor)
    return dataclasses.replace(table, support=support, ends=table.ends._replace(anchor=anchor))


def collapsed(table: Table, is_constant: Flag, value: Scalar) -> Table:
    """With the support and the series of a constant, where a traced spread has made it one."""
    xp = namespace(table, is_constant, value)
    mean, std, hermite = table.series
    # Where they exist, the table's own moments are right, and carry the gradient.
    mean = xp.where(is_constant & ~xp.isfinite(mean), value, mean)
    std = xp.where(is_constant & ~xp.isfinite(std), 0, std)
    series = Series(mean, std, xp.where(is_constant, 0, hermite))
    support = xp.where(is_constant, value, table.support)
    return dataclasses.replace(table, support=support, series=series)


@compiled_if_traced
def shifted(table: Table, centre: Scalar, spread: Scalar) -> Table:
    """The table of `z ↦ g(centre + spread · z)`, for a spread of at most 1."""
    xp = namespace(table, centre, spread)
    rows = table.pieces
    left = (rows[:, LEFT] - centre) / spread
    used = (rows[:, LEFT] < REACH) & (left < REACH)
    columns = [xp.where(used, left, UNUSED), rows[:, INVERSE_WIDTH] * spread]
    pieces = xp.concatenate([xp.stack(columns, axis=1), rows[:, CONSTANT:]], axis=1)
    ends = table.ends._replace(switch=(table.ends.switch - centre) / spread)
    series = value_series(pieces, ends)
    if table.has_atoms:
        series = refuse_gradient(series, (centre, spread), True, NO_GRADIENT)
    return dataclasses.replace(table, pieces=pieces, ends=ends, series=series)
