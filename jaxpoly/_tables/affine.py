"""A table under a linear change of x, or of z."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._numerics.arrays import AnyArray, Flag, Reals, Scalar
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.precision import compiled_if_traced, namespace, stop_gradient
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.sizes import ceil_div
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
    evaluate,
    is_outer,
)

NO_GRADIENT = (
    "The moments and correlations of a conditioned marginal with point masses cannot be "
    "differentiated. Hold the given values fixed, or use a continuous marginal."
)
_FINEST_SPREAD = 0.02  # of a score, that shared nodes resolve
_MOMENT_RANGE = 16.0  # of the scores
_VALUES_AT_ONCE = 2**20
_LEAST_SPREAD = 2e-6  # of a score; conditioning keeps up to this much, so that it can divide by it


class Shift(NamedTuple):
    """Each variable's table is read at `centre + spread · z`, where z is its standard score."""

    centre: Float[AnyArray, " d"]
    spread: Float[AnyArray, " d"]

    def at(self, chosen: np.ndarray) -> "Shift":
        """The shift of these variables."""
        return Shift(self.centre[chosen], self.spread[chosen])

    def after(self, inner: "Shift") -> "Shift":
        """The one shift that does the `inner` one, and then this."""
        return Shift(self.centre + self.spread * inner.centre, self.spread * inner.spread)


def rescaled(table: Table, loc: Scalar, scale: Scalar) -> Table:
    """The table of `loc + scale · X`, for a positive scale and a table with no lattice."""
    xp = namespace(table, loc, scale)
    rows, ends, series = table.pieces, table.ends, table.series
    outer = is_outer(ends, rows[:, LEFT, None])  # such pieces move with their anchor and scale
    constant = rows[:, CONSTANT, None]
    higher = rows[:, CONSTANT + 1 :]
    moved = xp.concatenate([rows[:, :CONSTANT], loc + scale * constant, scale * higher], axis=1)

    def move(value: Reals | Scalar, by: Scalar) -> Reals:
        finite = xp.isfinite(value)  # inf · 0 would put NaN into the gradient
        if_finite = by + scale * xp.where(finite, value, 0)
        if_infinite = value + 0 * by  # which is NaN if `by` is
        return xp.asarray(xp.where(finite, if_finite, if_infinite))

    # Next to a bound at zero, the derivative in the anchor can overflow.
    anchor = loc + xp.where(ends.anchor == 0, stop_gradient(scale), scale) * ends.anchor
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


def is_determined(table: Table, centre: Scalar, spread: Scalar) -> bool:
    """Whether conditioning is known to have fixed a score, so that its spread is only rounding."""
    return namespace(table, centre, spread) is np and bool(spread < _LEAST_SPREAD)


@compiled_if_traced
def shifted(table: Table, centre: Scalar, spread: Scalar) -> Table:
    """The table of `z ↦ g(centre + spread · z)`, for a spread of at most 1."""
    table = with_shifted_pieces(table, centre, spread)
    series = value_series(table.pieces, table.ends)
    if table.has_atoms:
        series = refuse_gradient(series, (centre, spread), True, NO_GRADIENT)
    return dataclasses.replace(table, series=series)


def with_shifted_pieces(table: Table, centre: Scalar, spread: Scalar) -> Table:
    """As `shifted`, for a caller that does not read the moments: they stay as they were."""
    xp = namespace(table, centre, spread)
    rows = table.pieces
    left = (rows[:, LEFT] - centre) / spread
    used = (rows[:, LEFT] < REACH) & (left < REACH)
    columns = [xp.where(used, left, UNUSED), rows[:, INVERSE_WIDTH] * spread]
    pieces = xp.concatenate([xp.stack(columns, axis=1), rows[:, CONSTANT:]], axis=1)
    ends = table.ends._replace(switch=(table.ends.switch - centre) / spread)
    return dataclasses.replace(table, pieces=pieces, ends=ends)


def shifted_moments(table: Table, shift: Shift) -> Float[np.ndarray, "d 2"]:
    """The mean and the deviation of a concrete table under each of many shifts.

    One set of nodes serves them all, each with the weights of its own normal density.
    """
    centre, spread = (np.asarray(part, float) for part in shift)
    moments = np.empty((len(centre), 2))
    is_resolved = (spread > _FINEST_SPREAD) & np.isfinite(table.series.std)
    for i in np.flatnonzero(~is_resolved):
        series = shifted(table, centre[i], spread[i]).series
        moments[i] = series.mean, series.std
    if not is_resolved.any():
        return moments

    grid = np.arange(-_MOMENT_RANGE, _MOMENT_RANGE, spread[is_resolved].min() / 2)
    edges = np.union1d(grid, table.lefts[abs(table.lefts) < _MOMENT_RANGE])
    nodes, weights = (part.ravel() for part in panel_rule(edges[:-1], edges[1:], order=5))
    values = evaluate(table, nodes)
    rows = np.flatnonzero(is_resolved)
    for part in np.array_split(rows, ceil_div(len(rows) * len(nodes), _VALUES_AT_ONCE)):
        z = (nodes - centre[part, None]) / spread[part, None]
        density = weights * np.exp(-(z**2) / 2)
        density /= density.sum(axis=1, keepdims=True)
        mean = density @ values
        variance = (density * (values - mean[:, None]) ** 2).sum(axis=1)
        moments[part] = np.column_stack([mean, np.sqrt(variance)])
    return moments
