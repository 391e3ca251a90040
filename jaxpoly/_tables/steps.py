"""Tables of discrete distributions: a constant piece for each value."""

import dataclasses
from typing import Protocol

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._tables import adaptive, pieces, tails
from jaxpoly._tables.affine import rescaled
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import CONSTANT, NO_ENDS, REACH, Ends, Table, evaluate

_FARTHEST_REST = 30  # in z: values that lie only beyond are left out


class Rest(Protocol):
    """Values too many to list, on one side of those that are listed, as a continuous law."""

    mass: float

    def beyond(self, mass: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The value with this mass beyond it: above it where `upper` is true, else below."""
        ...


def thresholds(masses: np.ndarray, below: float = 0.0, above: float = 0.0) -> np.ndarray:
    """The z before each mass and after the last. The masses need not sum to 1."""
    lower = np.cumsum(np.r_[below, masses])
    upper = np.cumsum(np.r_[above, masses[::-1]])[::-1]
    total = lower[-1] + above
    z = np.clip(normal.score(lower / total, upper / total), -REACH, REACH)
    return np.maximum.accumulate(z)  # in order, despite rounding


def constant_rows(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rows of pieces that hold each value between its two edges, if those differ."""
    drawn = edges[1:] > edges[:-1]
    return pieces.rows(edges[:-1][drawn], edges[1:][drawn], values[drawn, None])


def listed(values: np.ndarray, masses: np.ndarray) -> Table:
    """The table of these increasing values, in these proportions."""
    rows = constant_rows(thresholds(masses), values)
    return assemble(rows, NO_ENDS, rows[[0, -1], CONSTANT], has_atoms=True)


def constant(value: Scalar) -> Table:
    """The table of one value, which may be traced."""
    zero = listed(values=np.zeros(1), masses=np.ones(1))
    return dataclasses.replace(rescaled(zero, value, 1.0), smooth=True)


def constant_at(table: Table, score: Reals | Scalar) -> Table:
    """The table of a variable that can have only this one score."""
    return constant(evaluate(table, np.reshape(score, 1))[0])


def on_lattice(
    values: np.ndarray,
    masses: np.ndarray,
    support: np.ndarray,
    origin: float,
    rests: tuple[Rest | None, Rest | None],
) -> Table:
    """The table of `origin` plus consecutive integers; each rest is a smooth map, rounded."""
    outside = [rest.mass if rest else 0.0 for rest in rests]
    edges = thresholds(masses, *outside)
    total = masses.sum() + sum(outside)
    ends = Ends(*(field.copy() for field in NO_ENDS))
    parts = []
    for side, (rest, sign) in enumerate(zip(rests, tails.SIGNS, strict=True)):
        outermost, opposite = (0, -1) if side == tails.LOWER else (-1, 0)
        if rest is None or abs(edges[outermost]) > _FARTHEST_REST:
            edges[outermost] = sign * REACH
            continue
        # Rounding gives each value half a unit on either side.
        bound = support[side] + sign / 2
        junction = values[outermost] + sign / 2
        anchor = bound if np.isfinite(bound) else values[opposite]
        ends.switch[side] = edges[outermost]
        ends.anchor[side] = anchor
        ends.scale[side] = junction - anchor
        parts.append(_smooth_rows(rest, total, side, ends, bound))
    parts.append(constant_rows(edges, values + origin))
    rows = pieces.in_order(np.concatenate(parts))
    ends = ends._replace(anchor=ends.anchor + origin)
    return assemble(rows, ends, support + origin, has_atoms=True, origin=origin)


def _smooth_rows(rest: Rest, total: float, side: int, ends: Ends, bound: float) -> np.ndarray:
    """The pieces of one side's outer region, which holds that side's rest."""
    sign = tails.SIGNS[side]
    switch, anchor, scale = (field[side] for field in ends)
    junction = anchor + scale

    def quantile(z: np.ndarray) -> np.ndarray:
        flat = z.ravel()
        mass = normal.ndtr(-sign * flat) * total
        x = rest.beyond(mass, np.full(flat.shape, side == tails.UPPER))
        is_at_switch = sign * (flat - switch) < 1e-9
        return np.where(is_at_switch, junction, x).reshape(z.shape)

    is_clearly_beyond = sign * (adaptive.GRID - switch) > 1e-3
    edges = np.sort(np.r_[switch, adaptive.GRID[is_clearly_beyond]])
    support = np.sort([bound, -sign * np.inf])
    this_region_only = Ends(np.full(2, switch), np.full(2, anchor), np.full(2, scale))
    with np.errstate(all="ignore"):
        limits = edges[tails.trusted_range(edges, quantile(edges), support)]
        limits[1 - side] = switch
        return adaptive.fit_pieces(quantile, edges, this_region_only, limits)
