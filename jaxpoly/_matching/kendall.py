"""Kendall's tau-b with ties: its power series, and direct integration near ρz = ±1.

Tau-b is the Pearson correlation of sign(X - X') and sign(Y - Y'). Expanding each sign in Hermite
polynomials of the two scores makes it a power series in ρz, like the other kinds.

Near a bound, ties in one variable take away the concordance inside each of its point masses, a
single integral. With ties in both, the plane is cut into rectangles, whose bivariate normal
probabilities give tau. Continuous stretches are cut at two spacings, and Richardson's extrapolation
removes the ties that the cutting adds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpoly._matching.patch import WIDEST, AtNodes, OnePair, angles, table_at
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag, Flags, Reals, Scalar
from jaxpoly._numerics.loops import branch, in_any_batch, scan
from jaxpoly._numerics.polynomials import dot, hermite_basis
from jaxpoly._numerics.precision import compiled_if_traced, namespace
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.series import TERMS, rule
from jaxpoly._tables.table import Table, edges_of, is_atom, locate

_FAR = 9.0  # stands for infinity
_NARROW = 1 / 128  # ties inside a narrower point mass move ρz by under 5e-6
_CUTS = np.arange(-256, 257) / 64
_MOST_EDGES, _BLOCK = 1800, 32


@compiled_if_traced
def sign_series(table: Table) -> Float[AnyArray, "terms half"]:
    """Row n - 1 holds E[sign(X - X') H_k(Z) H_l(Z')] for k < l, k + l = n, scaled to norm 1."""
    xp, edges = namespace(table), edges_of(table.pieces)
    z, weights = rule(edges, steps=True)
    index = locate(table.pieces, z)
    tied = _atoms(table)[index]
    low, high = (xp.where(tied, edges[index + step], z) for step in (0, 1))
    against_others = _integrals_below(low) + _integrals_below(high) - np.eye(TERMS + 1, 1)
    products = dot(hermite_basis(z, TERMS, weights * _density(z)), against_others.T)
    degree, k = np.ogrid[1 : TERMS + 1, : TERMS // 2]
    scale = xp.where(untied(table) > 1e-20, xp.sqrt(2 / untied(table)), 0)
    return xp.where(2 * k < degree, products[k, abs(degree - k)], 0) * scale


def _density(z: Reals) -> Reals:
    return namespace(z).exp(normal.log_density(z))


def _integrals_below(z: Reals) -> Reals:
    """Of H_l φ from -∞ to z, for l = 0 … TERMS along a new first axis."""
    z = namespace(z).clip(z, -30, 30)
    higher = -hermite_basis(z, TERMS - 1, _density(z)) / np.sqrt(np.arange(1, TERMS + 1))[:, None]
    return namespace(z).concatenate([normal.ndtr(z)[None], higher])


def _atoms(table: Table) -> Flags:
    return is_atom(table.pieces, table.ends)


def _tie_chance(edges: Reals, tied: Flags) -> Scalar:
    xp = namespace(edges, tied)
    return xp.sum(xp.where(tied, xp.diff(normal.ndtr(edges)), 0) ** 2)


def untied(table: Table) -> Scalar:
    return namespace(table).maximum(1 - _tie_chance(edges_of(table.pieces), _atoms(table)), 1e-30)


class Concordance(eqx.Module):
    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar:
        """Here every pair of draws that is tied in neither variable agrees."""
        xp = namespace(first, second)
        edges = xp.sort(xp.concatenate([edges_of(first.pieces), side * edges_of(second.pieces)]))
        middle = (edges[:-1] + edges[1:]) / 2
        both = _atoms(first)[locate(first.pieces, middle)]
        both &= _atoms(second)[locate(second.pieces, side * middle)]
        a, b = untied(first), untied(second)
        return side * xp.minimum((a + b - 1 + _tie_chance(edges, both)) / xp.sqrt(a * b), 1)

    def prepare(self, tables: Table) -> OnePair:
        return lambda i, j, side: _near_bound(table_at(tables, i), table_at(tables, j), side)


class _Ties(NamedTuple):
    low: Reals  # of each piece
    high: Reals  # equal to `low` unless the piece is a point mass
    corners: list[Reals]  # of the rectangles: fine, then coarse
    has_wide: Flag
    is_cut: Flag


def ties_of(table: Table) -> _Ties:
    xp = namespace(table)
    edges, atoms = xp.clip(edges_of(table.pieces), -_FAR, _FAR), _atoms(table)
    low, high = edges[:-1], xp.where(atoms, edges[1:], edges[:-1])
    wide = (high - low >= _NARROW) & (low < 5) & (high > -5)
    cuts = _CUTS.astype(edges.dtype)
    free = ~wide[locate(table.pieces, cuts)]

    def corners(every: int) -> Reals:
        parts = [(wide, low), (wide, high), (free[::every], cuts[::every])]
        points = xp.concatenate([_FAR * np.array([-1, 1]), *(xp.where(*p, _FAR) for p in parts)])
        room = {"size": min(len(low) + len(cuts) // every + 2, _MOST_EDGES), "fill_value": _FAR}
        return xp.unique(points, **({} if xp is np else room))

    masses = high > low if xp is np else slice(None)  # the others add nothing
    return _Ties(low[masses], high[masses], [corners(1), corners(2)], wide.any(), free.any())


def _near_bound(first: Table, second: Table, side: Scalar) -> tuple[Scalar, AtNodes]:
    xp, a, b = namespace(first, second), ties_of(first), ties_of(second)
    both_tied = a.has_wide & b.has_wide
    # At a narrower angle the joint density is narrower than the cuts.
    least = xp.where(both_tied & (a.is_cut | b.is_cut), 0.03, 1e-3)
    nodes = angles(least)

    def by_rectangles() -> AtNodes:
        fine, coarse = (
            rectangles(_block, rows, xp.sort(side * columns), nodes)
            for rows, columns in zip(a.corners, b.corners, strict=True)
        )
        return (4 * fine - coarse) / 3

    def by_ties() -> AtNodes:
        inside = scan(lambda _, at: (None, _inside(a, at) + _inside(b, at)), None, nodes)[1]
        return 1 - 2 * nodes / np.pi - inside

    concordance = branch(both_tied, by_rectangles, by_ties)
    return least, side * concordance / xp.sqrt(untied(first) * untied(second))


def _inside(ties: _Ties, angle: Scalar) -> Scalar:
    """The concordance of the underlying normals over pairs of draws that share a point mass."""
    xp = namespace(ties, angle)
    # The integrand changes on the scale of the angle, so the panels shrink towards zero.
    shares = np.array([0, 1 / 4096, 1 / 512, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])
    panels = (ties.high - ties.low)[:, None] * shares
    gap, weights = panel_rule(panels[:, :-1], panels[:, 1:])
    low, high = ties.low[:, None, None] + gap / 2, ties.high[:, None, None] - gap / 2
    both_within = normal.ndtr(2**0.5 * high) - normal.ndtr(2**0.5 * low)
    agreement = 1 - 2 * normal.ndtr(-gap / (2**0.5 * xp.tan(angle)))
    return xp.sum(weights * xp.exp(-(gap**2) / 4) * both_within * agreement) / np.pi**0.5


def rectangles(
    block: Callable[..., AtNodes], rows: Reals, columns: Reals, nodes: AtNodes
) -> AtNodes:
    """Concordance. Traced corners are mostly padding, so they go in blocks that can be skipped."""
    xp = namespace(rows, columns)
    if xp is np:
        return block(rows, columns, nodes) - 1

    def add(total: AtNodes, starts: Reals) -> tuple[AtNodes, None]:
        a, b = (
            xp.take(side, at + xp.arange(_BLOCK + 1), mode="clip")
            for side, at in zip((rows, columns), starts, strict=True)
        )
        has_area = in_any_batch((a[0] < a[-1]) & (b[0] < b[-1]))
        return branch(has_area, lambda: total + block(a, b, nodes), lambda: total), None

    starts = np.mgrid[: len(rows) : _BLOCK, : len(columns) : _BLOCK].reshape(2, -1).T
    return scan(add, xp.zeros_like(nodes), starts)[0] - 1


def _block(rows: Reals, columns: Reals, nodes: AtNodes) -> AtNodes:
    xp = namespace(rows, columns)
    at_zero = xp.outer(normal.ndtr(rows), normal.ndtr(columns))
    stops = xp.concatenate([np.geomspace(np.pi / 2, WIDEST, 12), nodes])
    return swept(rows, columns, at_zero, lambda half: xp.exp(-half), stops)[-len(nodes) :]


def swept(
    rows: Reals, columns: Reals, at_zero: Reals, density: Callable[[Reals], Reals], stops: Reals
) -> Reals:
    """Some rectangles' share of the concordance, at each angle after the first, which is π/2.

    The joint distribution function at their corners is Plackett's integral over the angle, so one
    sweep serves all. Its `density` is a function of half the squared distance.
    """
    xp, a, b = namespace(rows, columns, at_zero), rows[:, None], columns[None, :]
    apart, product, edges = (a - b) ** 2 / 2, a * b, xp.log(stops)

    def sweep(joint: Reals, panel: Any) -> tuple[Reals, Scalar]:
        for t, weight in zip(xp.exp(panel[0]), panel[1], strict=True):
            half_square = apart / xp.sin(t) ** 2 + product / (1 + xp.cos(t))
            joint = joint + weight * t / (2 * np.pi) * density(half_square)
        below = joint[:, 1:] + joint[:, :-1]
        masses = xp.diff(xp.diff(joint, axis=0), axis=1)
        return joint, xp.sum(masses * (below[1:] + below[:-1]))

    return scan(sweep, at_zero, panel_rule(edges[1:], edges[:-1], 3))[1]
