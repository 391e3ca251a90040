"""Quintic pieces through given values, and the grids they stand on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpoly._numerics.arrays import AnyArray, Reals, Same
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace
from jaxpoly._tables.table import BODY, COLUMNS, LEFT, QUINTIC_TERMS, REACH

_DEGREE = QUINTIC_TERMS - 1

# Chebyshev–Lobatto nodes on [0, 1], and points between them where the error peaks.
NODES = (1 - np.cos(np.arange(QUINTIC_TERMS) * np.pi / _DEGREE)) / 2
CHECKS = (1 - np.cos(np.array([1.5, 2.5, 3.5]) * np.pi / _DEGREE)) / 2
NODES_AND_CHECKS = np.concatenate([NODES, CHECKS])

_FROM_VALUES = np.linalg.inv(np.vander(NODES, increasing=True)).T
_AT_CHECKS = np.vander(CHECKS, QUINTIC_TERMS, increasing=True).T
# A polynomial rises throughout if its slope's Bernstein coefficients are not negative.
_SLOPE_BERNSTEIN = np.array(
    [
        [k * math.comb(i, k - 1) / math.comb(_DEGREE - 1, k - 1) for i in range(_DEGREE)]
        for k in range(1, QUINTIC_TERMS)
    ]
)


def grid(per_unit: int, per_doubling: int) -> np.ndarray:
    """Even edges over the body, and geometric ones from there to the reach."""
    body = np.arange(-BODY * per_unit, BODY * per_unit + 1) / per_unit
    doublings = round(math.log2(REACH / BODY))
    tail = BODY * 2 ** (np.arange(1, doublings * per_doubling + 1) / per_doubling)
    tail = np.round(tail * 8) / 8  # exact in float32
    return np.concatenate([-tail[::-1], body, tail])


def points(left: Reals, right: Reals, fractions: np.ndarray = NODES) -> Reals:
    """The z at these fractions of each piece, along a new last axis."""
    share = fractions.astype(left.dtype)
    return left[:, None] * (1 - share) + right[:, None] * share


def at_nodes(function: Callable[[Reals], Reals], edges: Reals) -> Reals:
    """A function's values at the `NODES` of each piece. Neighbours share a node."""
    but_last_nodes = points(edges[:-1], edges[1:], NODES[:-1])
    values = function(namespace(edges).append(but_last_nodes, edges[-1]))
    own = values[:-1].reshape(-1, _DEGREE)
    first_of_next = values[_DEGREE::_DEGREE, None]
    return namespace(values).concatenate([own, first_of_next], axis=1)


def split_checks(values: Reals) -> tuple[Any, Any]:
    """Values at `NODES_AND_CHECKS`, as those at the nodes and those at the checks."""
    return values[:, : len(NODES)], values[:, len(NODES) :]


def interpolate(values: Reals) -> Reals:
    """Coefficients, (pieces, 6), of the quintics through values at `NODES`."""
    xp = namespace(values)
    start = values[:, :1]
    rise = values[:, -1:] - start
    # Taking the chord out first keeps the rounding error relative to the curvature.
    off_chord = values - start - rise * NODES.astype(values.dtype)
    bend = dot(off_chord, _FROM_VALUES.astype(values.dtype))
    return xp.concatenate([start, rise + bend[:, 1:2], bend[:, 2:]], axis=1)


def miss(coefficients: Reals, values: Reals) -> Reals:
    """How far each quintic is from the values at `CHECKS`."""
    return abs(dot(coefficients, _AT_CHECKS.astype(coefficients.dtype)) - values).max(axis=1)


def is_monotone(coefficients: Reals) -> AnyArray:
    """Which quintics surely do not turn on [0, 1]."""
    slopes = dot(coefficients[:, 1:], _SLOPE_BERNSTEIN.astype(coefficients.dtype))
    slack = 1e-9 * abs(slopes).max(axis=1)
    return (slopes.min(axis=1) >= -slack) | (slopes.max(axis=1) <= slack)


def monotone_quintics(values: Same) -> Same:
    """As `interpolate`, with the chord in place of any quintic that might turn."""
    xp = namespace(values)
    coefficients = interpolate(values)
    chord = [values[:, :1], values[:, -1:] - values[:, :1], xp.zeros_like(values[:, 2:])]
    return xp.where(is_monotone(coefficients)[:, None], coefficients, xp.concatenate(chord, axis=1))


def rows(left: Reals, right: Reals, coefficients: Same) -> Same:
    """Rows of `Table.pieces`; fewer than six coefficients are filled up with zeros."""
    xp = namespace(left, coefficients)
    width = xp.where(right > left, right - left, 1)
    filled = xp.concatenate([left[:, None], 1 / width[:, None], coefficients], axis=1)
    return xp.pad(filled, ((0, 0), (0, COLUMNS - filled.shape[1])))


def in_order(rows: np.ndarray) -> np.ndarray:
    """These rows of pieces, from the lowest z to the highest."""
    return rows[np.argsort(rows[:, LEFT])]
