"""Kendall's tau-b of one pair with ties.

Without ties it is 2/π · asin(ρz). Ties in one variable take away the concordance inside each of
its point masses, a single integral. With ties in both, the plane is cut into rectangles, whose
bivariate normal probabilities give tau; continuous stretches are cut at two spacings, and
Richardson's extrapolation removes the ties that the cutting adds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._numerics import normal
from jaxpoly._numerics.precision import Numbers, namespace
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.table import Table, edges_of, is_atom, locate

_FAR = 9.0  # stands for infinity
_NARROW = 1 / 128  # ties inside a narrower point mass move ρz by under 5e-6
_CUTS = np.arange(-256, 257) / 64
_FINE_ANGLE = 0.15  # nearer the bound than this, the finest cuts are needed
_MOST_EDGES = 1800


class Ties(NamedTuple):
    low: Numbers  # of each piece
    high: Numbers  # equal to `low` unless the piece is a point mass
    edges: tuple[Numbers, ...]  # of the rectangles, from fine to coarse, padded with _FAR
    has_wide: Numbers
    is_cut: Numbers
    untied: Numbers  # the chance that two draws differ


class Pair(NamedTuple):
    first: Ties
    second: Ties


def _atoms(table: Table) -> Numbers:
    return is_atom(table.pieces, table.ends) & table.has_atoms


def _tie_chance(edges: Numbers, tied: Numbers) -> Numbers:
    xp = namespace(edges, tied)
    return xp.sum(xp.where(tied, xp.diff(normal.ndtr(edges)), 0) ** 2)


def _untied(table: Table) -> Numbers:
    return namespace(table).maximum(1 - _tie_chance(edges_of(table.pieces), _atoms(table)), 1e-30)


def bound(first: Table, second: Table, side: Numbers) -> Numbers:
    """At ρz = `side`, every pair of draws that is tied in neither variable agrees."""
    xp = namespace(first, second)
    edges = xp.sort(xp.concatenate([edges_of(first.pieces), side * edges_of(second.pieces)]))
    middle = (edges[:-1] + edges[1:]) / 2
    both = _atoms(first)[locate(first.pieces, middle)]
    both &= _atoms(second)[locate(second.pieces, side * middle)]
    a, b = _untied(first), _untied(second)
    return side * xp.minimum((a + b - 1 + _tie_chance(edges, both)) / xp.sqrt(a * b), 1)


def ties(table: Table) -> Ties:
    xp = namespace(table)
    edges, atoms = xp.clip(edges_of(table.pieces), -_FAR, _FAR), _atoms(table)
    low, high = edges[:-1], xp.where(atoms, edges[1:], edges[:-1])
    wide = (high - low >= _NARROW) & (low < 5) & (high > -5)
    cuts = _CUTS.astype(edges.dtype)
    free = ~wide[locate(table.pieces, cuts)]

    def rectangles(every: int) -> Numbers:
        parts = [(wide, low), (wide, high), (free[::every], cuts[::every])]
        points = xp.concatenate([-_FAR + 0 * cuts[:1], *(xp.where(*part, _FAR) for part in parts)])
        if xp is jnp:
            size = min(len(low) + len(cuts) // every + 2, _MOST_EDGES)
            return jnp.unique(points, size=size, fill_value=_FAR)
        points = np.unique(points)
        size = 32 if len(points) <= 32 else -(-len(points) // 144) * 144
        return np.pad(points, (0, size - len(points)), constant_values=_FAR)

    return Ties(
        low, high, tuple(map(rectangles, (1, 2, 4))), wide.any(), free.any(), _untied(table)
    )


def least_angle(pair: Pair) -> Array:
    """Below this the joint density is narrower than the cuts."""
    first, second = pair
    return jnp.where(first.has_wide & second.has_wide & (first.is_cut | second.is_cut), 0.03, 3e-4)


def correlation(pair: Pair, side: Array, angle: Array) -> Array:
    """At ρz = side · cos(angle)."""
    first, second = pair

    def from_level(level: int) -> Array:
        fine, coarse = (
            _rectangles(a, jnp.where(side > 0, b, -b[::-1]), angle)
            for a, b in zip(first.edges[level:][:2], second.edges[level:][:2], strict=True)
        )
        return (4 * fine - coarse) / 3

    def by_rectangles() -> Array:
        return jax.lax.cond(angle < _FINE_ANGLE, lambda: from_level(0), lambda: from_level(1))

    def by_ties() -> Array:
        return 1 - 2 * angle / jnp.pi - _inside(first, angle) - _inside(second, angle)

    concordance = jax.lax.cond(first.has_wide & second.has_wide, by_rectangles, by_ties)
    return side * concordance / jnp.sqrt(first.untied * second.untied)


def _inside(ties: Ties, angle: Array) -> Array:
    """The concordance of the underlying normals over pairs of draws that share a point mass."""
    # The integrand changes on the scale of the angle, so the panels shrink towards zero.
    shares = jnp.array([0, 1 / 4096, 1 / 512, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])
    panels = (ties.high - ties.low)[:, None] * shares
    gap, weights = panel_rule(panels[:, :-1], panels[:, 1:])
    low, high = ties.low[:, None, None] + gap / 2, ties.high[:, None, None] - gap / 2
    both_within = normal.ndtr(2**0.5 * high) - normal.ndtr(2**0.5 * low)
    agreement = jax.scipy.special.erf(gap / (2 * jnp.tan(jnp.minimum(angle, 1.5707963))))
    return jnp.sum(weights * jnp.exp(-(gap**2) / 4) * both_within * agreement) / jnp.pi**0.5


def _rectangles(first: Array, second: Array, angle: Array) -> Array:
    """Concordance, from the joint distribution function at the corners (Plackett's integral)."""
    a, b = first[:, None], second[None, :]
    log_angles, weights = panel_rule(jnp.log(angle), jnp.log(jnp.pi / 2 + 0 * angle), 32)

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        t = jnp.exp(node[0])
        density = jnp.exp(-((a - b) ** 2) / (2 * jnp.sin(t) ** 2) - a * b / (1 + jnp.cos(t)))
        return total + node[1] * t * density / (2 * jnp.pi), None

    joint = jax.lax.scan(add, normal.ndtr(a) * normal.ndtr(b), (log_angles, weights))[0]
    masses = jnp.diff(jnp.diff(joint, axis=0), axis=1)
    corners = joint[:-1, :-1] + joint[:-1, 1:] + joint[1:, :-1] + joint[1:, 1:]
    return jnp.sum(masses * corners) - 1
