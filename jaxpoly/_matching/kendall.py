"""Kendall's tau-b with ties: its power series, and direct integration near ρz = ±1.

Tau-b is the Pearson correlation of sign(X - X') and sign(Y - Y'). Expanding each sign in Hermite
polynomials of the two scores makes it a power series in ρz, like the other kinds.

Near a bound, ties in one variable take away the concordance inside each of its point masses, a
single integral. With ties in both, the plane is cut into rectangles (`ties.py`).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._matching import ties
from jaxpoly._matching.integration import NearBound, table_at
from jaxpoly._matching.patch import WIDEST, AtNodes, node_angles
from jaxpoly._matching.ties import LEAST_UNTIED, atoms_of, untied_chance
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Indices, Reals, Scalar
from jaxpoly._numerics.loops import branch, map_rows
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.polynomials import dot, hermite_basis
from jaxpoly._numerics.precision import compiled_if_traced, namespace
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.series import TERMS, rule
from jaxpoly._tables.table import Table, edges_of, locate

_NO_DENSITY = 30  # a score beyond which the normal density adds nothing
_STOPS_BEFORE_NODES = 12  # of the sweep from ρz = 0 to the widest node
# Panels for the gap between two scores, as fractions of their point mass. The integrand changes on
# the scale of the angle, so they shrink towards zero.
_GAP_PANELS = np.array([0, 1 / 4096, 1 / 512, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])


@compiled_if_traced
def sign_series(table: Table) -> Float[AnyArray, "terms half"]:
    """Row n - 1 holds E[sign(X - X') H_k(Z) H_l(Z')] for k < l, k + l = n, scaled to norm 1."""
    xp = namespace(table)
    edges = edges_of(table.pieces)
    z, weights = rule(edges, steps=True)
    # The draw at z ties with those whose scores are between `low` and `high`.
    piece = locate(table.pieces, z)
    in_mass = atoms_of(table)[piece]
    low = xp.where(in_mass, edges[piece], z)
    high = xp.where(in_mass, edges[piece + 1], z)

    # The mean over Z' is the integral below `low`, less that above `high`.
    whole_line = np.eye(TERMS + 1, 1)  # only H_0 has a mean
    given_z = _hermite_integrals(low) + _hermite_integrals(high) - whole_line
    moments = dot(hermite_basis(z, TERMS, weights * _density(z)), given_z.T)

    degree, k = np.ogrid[1 : TERMS + 1, : TERMS // 2]
    by_degree = xp.where(2 * k < degree, moments[k, abs(degree - k)], 0)
    untied = untied_chance(table)
    return by_degree * xp.where(untied > LEAST_UNTIED, xp.sqrt(2 / untied), 0)


def _density(z: Reals) -> Reals:
    return namespace(z).exp(normal.log_density(z))


def _hermite_integrals(z: Reals) -> Reals:
    """Of H_l φ from -∞ to z, for l = 0 … TERMS along a new first axis."""
    xp = namespace(z)
    z = xp.clip(z, -_NO_DENSITY, _NO_DENSITY)
    degrees = np.arange(1, TERMS + 1)[:, None]
    higher = -hermite_basis(z, TERMS - 1, _density(z)) / np.sqrt(degrees)
    return xp.concatenate([normal.ndtr(z)[None], higher])


class Concordance(Module):
    """The `Integrator` of Kendall's tau-b."""

    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar:
        """Here every pair of draws that is tied in neither variable agrees."""
        xp = namespace(first, second)
        edges = xp.sort(xp.concatenate([edges_of(first.pieces), side * edges_of(second.pieces)]))
        middle = (edges[:-1] + edges[1:]) / 2
        in_first_mass = atoms_of(first)[locate(first.pieces, middle)]
        in_second_mass = atoms_of(second)[locate(second.pieces, side * middle)]
        tied_in_both = ties.tie_chance(edges, in_first_mass & in_second_mass)

        first_untied, second_untied = untied_chance(first), untied_chance(second)
        tied_in_neither = first_untied + second_untied - 1 + tied_in_both
        return side * xp.minimum(tied_in_neither / xp.sqrt(first_untied * second_untied), 1)

    def prepare(self, tables: Table) -> NearBound:
        """Pairs share no work here."""

        def curve(first: Indices, second: Indices, side: Scalar) -> tuple[Scalar, AtNodes]:
            return _near_bound(table_at(tables, first), table_at(tables, second), side)

        return curve


class _Ties(NamedTuple):
    """A variable's point masses, by their lowest and highest scores, and its bands."""

    low: Reals
    high: Reals
    bands: ties.Bands


def _ties_of(table: Table) -> _Ties:
    low, high = ties.mass_intervals(table)
    bands = ties.bands_of(table, low, high)
    if namespace(table) is np:  # the other pieces add nothing
        is_mass = high > low
        low, high = low[is_mass], high[is_mass]
    return _Ties(low, high, bands)


def _near_bound(first: Table, second: Table, side: Scalar) -> tuple[Scalar, AtNodes]:
    """The least angle, and tau-b at the nodes."""
    xp = namespace(first, second)
    x, y = _ties_of(first), _ties_of(second)
    both_tied = x.bands.has_wide_mass & y.bands.has_wide_mass
    least = ties.least_angle(x.bands, y.bands, both_tied)
    nodes = node_angles(least)

    def by_rectangles() -> AtNodes:
        return ties.concordance_by_rectangles(_normal_share, x.bands, y.bands, side, nodes)

    def by_point_masses() -> AtNodes:
        lost = map_rows(lambda angle: _lost_to_ties(x, angle) + _lost_to_ties(y, angle), nodes)
        without_ties = 1 - 2 * nodes / np.pi
        return without_ties - lost

    concordance = branch(both_tied, by_rectangles, by_point_masses)
    return least, side * concordance / xp.sqrt(untied_chance(first) * untied_chance(second))


def _lost_to_ties(masses: _Ties, angle: Scalar) -> Scalar:
    """The concordance of the underlying normals over pairs of draws that share a point mass.

    It is an integral over the gap between the two draws' scores.
    """
    xp = namespace(masses, angle)
    panels = (masses.high - masses.low)[:, None] * _GAP_PANELS
    gap, weights = panel_rule(panels[:, :-1], panels[:, 1:])
    # Both scores are in the mass if their mean, whose variance is 1/2, is between these.
    low = masses.low[:, None, None] + gap / 2
    high = masses.high[:, None, None] - gap / 2
    both_within = normal.ndtr(2**0.5 * high) - normal.ndtr(2**0.5 * low)
    agreement = 1 - 2 * normal.ndtr(-gap / (2**0.5 * xp.tan(angle)))
    return xp.sum(weights * xp.exp(-(gap**2) / 4) * both_within * agreement) / np.pi**0.5


def _normal_share(rows: Reals, columns: Reals, nodes: AtNodes) -> AtNodes:
    """Some rectangles' share of the concordance, under the Gaussian copula."""
    xp = namespace(rows, columns)
    cdf_at_zero = xp.outer(normal.ndtr(rows), normal.ndtr(columns))
    angles = xp.concatenate([np.geomspace(np.pi / 2, WIDEST, _STOPS_BEFORE_NODES), nodes])

    def kernel(half_square: Reals) -> Reals:
        return xp.exp(-half_square)

    return ties.plackett_sweep(rows, columns, cdf_at_zero, kernel, angles)[-len(nodes) :]
