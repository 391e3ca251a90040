"""Kendall's concordance between variables with ties, by cutting the plane into rectangles.

The rectangles' probabilities give the concordance. Each point mass is one band of them. Continuous
stretches are cut at two spacings, and Richardson's extrapolation removes the ties that the cutting
adds. The Gaussian and the t copula differ only in those probabilities.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._matching.patch import AtNodes
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Flag, Flags, Reals, Scalar
from jaxpoly._numerics.loops import branch, in_any_batch, scan
from jaxpoly._numerics.precision import namespace
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.table import Table, edges_of, is_atom, locate

LEAST_UNTIED = 1e-20  # a variable whose draws differ less often than this is a constant

_FAR = 9.0  # a score that stands for infinity
_NARROW = 1 / 128  # ties inside a narrower point mass move ρz by under 5e-6
_RARE = 5  # a score beyond which a point mass needs no rectangles of its own
_CUTS = np.arange(-256, 257) / 64  # the scores at which continuous stretches are cut
_MOST_CORNERS = 1800  # of a traced table
_BLOCK = 32  # rectangles along each side of a block, in traced code
_LEAST_ANGLE = 1e-3
_LEAST_ANGLE_IF_CUT = 0.03  # at a narrower one, the joint density is narrower than the cuts

# From the corners along each axis, and the nodes: those rectangles' share of the concordance.
BlockShare = Callable[[Reals, Reals, AtNodes], AtNodes]


class Bands(NamedTuple):
    """How one variable's scores are cut, to make the rectangles."""

    fine: Reals  # their edges
    coarse: Reals  # the same, with only every other cut of the continuous stretches
    has_wide_mass: Flag  # whether some point mass has a band of its own
    is_cut: Flag  # whether there is a continuous stretch


def atoms_of(table: Table) -> Flags:
    """Whether each piece is a point mass."""
    return is_atom(table.pieces, table.ends)


def tie_chance(edges: Reals, is_mass: Flags) -> Scalar:
    """The chance that two draws fall in the same point mass, of those between these scores."""
    xp = namespace(edges, is_mass)
    masses = xp.where(is_mass, xp.diff(normal.ndtr(edges)), 0)
    return xp.sum(masses**2)


def untied_chance(table: Table) -> Scalar:
    """The chance that two draws differ. It is never quite 0, so it can be divided by."""
    tied = tie_chance(edges_of(table.pieces), atoms_of(table))
    return namespace(table).maximum(1 - tied, 1e-30)


def mass_intervals(table: Table) -> tuple[Reals, Reals]:
    """The lowest and highest score of each piece; the two are equal unless it is a point mass."""
    xp = namespace(table)
    edges = xp.clip(edges_of(table.pieces), -_FAR, _FAR)
    low = edges[:-1]
    return low, xp.where(atoms_of(table), edges[1:], low)


def bands_of(table: Table, low: Reals, high: Reals) -> Bands:
    """A band for each wide point mass, and cuts elsewhere. It takes the `mass_intervals`."""
    xp = namespace(table)
    is_wide = (high - low >= _NARROW) & (low < _RARE) & (high > -_RARE)
    cuts = _CUTS.astype(low.dtype)
    is_continuous = ~is_wide[locate(table.pieces, cuts)]

    def edges(stride: int) -> Reals:
        candidates = [
            _FAR * np.array([-1, 1]),
            xp.where(is_wide, low, _FAR),
            xp.where(is_wide, high, _FAR),
            xp.where(is_continuous[::stride], cuts[::stride], _FAR),
        ]
        points = xp.concatenate(candidates)
        if xp is np:
            return np.unique(points)
        room = min(len(low) + len(cuts) // stride + 2, _MOST_CORNERS)
        return xp.unique(points, size=room, fill_value=_FAR)

    return Bands(edges(1), edges(2), is_wide.any(), is_continuous.any())


def least_angle(first: Bands, second: Bands, by_rectangles: Flag) -> Scalar:
    """The narrowest angle at which a pair's concordance is resolved."""
    is_cut = by_rectangles & (first.is_cut | second.is_cut)
    return namespace(first, second).where(is_cut, _LEAST_ANGLE_IF_CUT, _LEAST_ANGLE)


def concordance_by_rectangles(
    share: BlockShare, first: Bands, second: Bands, side: Scalar, nodes: AtNodes
) -> AtNodes:
    """At ρz = cos(node), between the first variable and `side` times the second."""
    xp = namespace(first, second, nodes)
    fine = _over_blocks(share, first.fine, xp.sort(side * second.fine), nodes) - 1
    coarse = _over_blocks(share, first.coarse, xp.sort(side * second.coarse), nodes) - 1
    return (4 * fine - coarse) / 3  # the error goes as the square of the spacing


def _over_blocks(share: BlockShare, rows: Reals, columns: Reals, nodes: AtNodes) -> AtNodes:
    """The share of all. Traced corners are mostly padding, so empty blocks of them are skipped."""
    xp = namespace(rows, columns)
    if xp is np:
        return share(rows, columns, nodes)

    def add_block(total: AtNodes, start: Any) -> tuple[AtNodes, None]:
        first_row, first_column = start
        offsets = xp.arange(_BLOCK + 1)
        x = xp.take(rows, first_row + offsets, mode="clip")
        y = xp.take(columns, first_column + offsets, mode="clip")
        has_area = in_any_batch((x[0] < x[-1]) & (y[0] < y[-1]))
        return branch(has_area, lambda: total + share(x, y, nodes), lambda: total), None

    starts = np.mgrid[: len(rows) : _BLOCK, : len(columns) : _BLOCK].reshape(2, -1).T
    total, _ = scan(add_block, xp.zeros_like(nodes), starts)
    return total


def plackett_sweep(
    rows: Reals, columns: Reals, cdf_at_zero: Reals, kernel: Callable[[Reals], Reals], angles: Reals
) -> Reals:
    """Some rectangles' share of the concordance, at each angle after the first, which is π/2.

    The joint distribution function at their corners is Plackett's integral over the angle, so one
    sweep from ρz = 0 serves all. Its `kernel` is a function of half the squared distance.
    """
    xp = namespace(rows, columns, cdf_at_zero)
    x, y = rows[:, None], columns[None, :]
    half_square_gap = (x - y) ** 2 / 2
    product = x * y

    def to_next_angle(cdf: Reals, panel: Any) -> tuple[Reals, Scalar]:
        log_nodes, weights = panel
        for angle, weight in zip(xp.exp(log_nodes), weights, strict=True):
            half_square = half_square_gap / xp.sin(angle) ** 2 + product / (1 + xp.cos(angle))
            cdf = cdf + weight * angle / (2 * np.pi) * kernel(half_square)
        # Each rectangle adds its probability, times the sum of the cdf at its four corners.
        at_two_corners = cdf[:, 1:] + cdf[:, :-1]
        masses = xp.diff(xp.diff(cdf, axis=0), axis=1)
        return cdf, xp.sum(masses * (at_two_corners[1:] + at_two_corners[:-1]))

    log_angles = xp.log(angles)
    _, shares = scan(to_next_angle, cdf_at_zero, panel_rule(log_angles[1:], log_angles[:-1], 3))
    return shares
