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


class Rest(Protocol):
    """Values too many to list, on one side of those that are listed, as a continuous law."""

    mass: float

    def beyond(self, mass: np.ndarray, upper: np.ndarray) -> np.ndarray: ...


def thresholds(masses: np.ndarray, below: float = 0.0, above: float = 0.0) -> np.ndarray:
    """The z before each mass and after the last. The masses need not sum to 1."""
    lower = np.cumsum(np.r_[below, masses])
    upper = np.cumsum(np.r_[above, masses[::-1]])[::-1]
    total = lower[-1] + above
    return np.maximum.accumulate(np.clip(normal.score(lower / total, upper / total), -REACH, REACH))


def constant_rows(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    drawn = edges[1:] > edges[:-1]
    return pieces.rows(edges[:-1][drawn], edges[1:][drawn], values[drawn, None])


def listed(values: np.ndarray, masses: np.ndarray) -> Table:
    """The table of these increasing values, in these proportions."""
    rows = constant_rows(thresholds(masses), values)
    return assemble(rows, NO_ENDS, rows[[0, -1], CONSTANT], has_atoms=True)


def constant(value: Scalar) -> Table:
    """The table of one value, which may be traced."""
    return dataclasses.replace(rescaled(listed(np.zeros(1), np.ones(1)), value, 1.0), smooth=True)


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
    parts = []
    ends = Ends(*(field.copy() for field in NO_ENDS))
    for side, (rest, sign, outermost) in enumerate(zip(rests, (-1, 1), (0, -1), strict=True)):
        if rest is None or abs(edges[outermost]) > 30:
            edges[outermost] = sign * REACH
            continue
        # Rounding gives each value half a unit on either side.
        bound, junction = support[side] + sign / 2, values[outermost] + sign / 2
        opposite = values[-1 - outermost]
        anchor = bound if np.isfinite(bound) else opposite
        ends.switch[side], ends.anchor[side] = edges[outermost], anchor
        ends.scale[side] = junction - anchor
        parts.append(_smooth_rows(rest, masses.sum() + sum(outside), side, ends, bound))
    rows = np.concatenate([*parts, constant_rows(edges, values + origin)])
    ends = ends._replace(anchor=ends.anchor + origin)
    return assemble(
        rows[np.argsort(rows[:, 0])], ends, support + origin, has_atoms=True, origin=origin
    )


def _smooth_rows(rest: Rest, total: float, side: int, ends: Ends, bound: float) -> np.ndarray:
    sign, switch = 2 * side - 1, ends.switch[side]
    junction = ends.anchor[side] + ends.scale[side]

    def quantile(z: np.ndarray) -> np.ndarray:
        flat = z.ravel()
        x = rest.beyond(normal.ndtr(-sign * flat) * total, np.full(flat.shape, side == 1))
        return np.where(sign * (flat - switch) < 1e-9, junction, x).reshape(z.shape)

    edges = np.sort(np.r_[switch, adaptive.GRID[sign * (adaptive.GRID - switch) > 1e-3]])
    support = np.sort([bound, -sign * np.inf])
    with np.errstate(all="ignore"):
        limits = edges[tails.trusted_range(edges, quantile(edges), support)]
        limits[1 - side] = switch
        alone = Ends(np.full(2, switch), *(np.full(2, field[side]) for field in ends[1:]))
        return adaptive.fit_pieces(quantile, edges, alone, limits)
