"""Kendall's tau-b with ties, under Student's t copula.

There is no short series here. So each pair of distinct marginals is integrated by rectangles, as in
`kendall.py`, over the whole range of ρz.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpoly._matching import kendall
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matching.mixture import scales_of
from jaxpoly._matching.patch import AtNodes, Patch, angles, terms_through
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag, Flags, Indices, Reals, Scalar
from jaxpoly._numerics.loops import branch
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import compiled_if_traced, namespace, stacked, stop_gradient
from jaxpoly._numerics.roots import implicit
from jaxpoly._numerics.student import StudentLaw
from jaxpoly._tables.table import Table

_RIGHT_ANGLE = np.pi / 2
_SIDES = (-1.0, 1.0)


class _Halves(NamedTuple):
    below: Patch
    above: Patch

    def __call__(self, rho: Reals) -> Reals:
        return self.above(rho, self.below(rho, 0 * rho))


class StudentKendall(Measure):
    which: Int[AnyArray, " d"]
    position: Int[AnyArray, "tables tables"]  # of each pair's curve
    terms: Float[AnyArray, "2 nodes 2 curves"]  # for each side of ρz = 0
    least: Float[AnyArray, " curves"]
    bound: Float[AnyArray, "2 curves"]

    def __init__(self, law: StudentLaw, tables: Sequence[Table], which: np.ndarray):
        own = [_Ranks.of(table) for table in tables]
        pairs = list(itertools.combinations_with_replacement(range(len(tables)), 2))
        curves = [_curves(law, own[i], own[j]) for i, j in pairs]
        self.least, values = (stacked(part) for part in zip(*curves, strict=True))
        self.terms = stacked([terms_through(values[:, side]) for side in range(2)])
        self.bound = stacked([_bounds(tables[i], tables[j]) for i, j in pairs]).T
        position, (rows, columns) = np.zeros((len(tables),) * 2, int), np.transpose(pairs)
        position[rows, columns] = position[columns, rows] = np.arange(len(pairs))
        self.which, self.position = which, position
        self.varies = stacked([ranks.untied > 1e-20 for ranks in own])[which]

    def curve(self, first: Indices, second: Indices, near: Reals) -> _Halves:
        at = self.position[self.which[first], self.which[second]]
        return _Halves(
            *(
                Patch(terms, at, np.full(at.shape, side), self.least[at], bound[at], _RIGHT_ANGLE)
                for terms, side, bound in zip(self.terms, _SIDES, self.bound, strict=True)
            )
        )

    def implied(self, first: Indices, second: Indices, normal: Reals) -> Reals:
        return _implied(self.curve(first, second, normal), normal)

    def solve(self, first: Indices, second: Indices, target: Reals) -> Solution:
        varies = self.varies[first] & self.varies[second]
        return _solve(self.curve(first, second, target), varies, target)


_implied = compiled_if_traced(_Halves.__call__)


@compiled_if_traced
def _solve(curve: _Halves, varies: Flags, target: Reals) -> Solution:
    xp, fixed, wanted = namespace(curve, target), stop_gradient(curve), stop_gradient(target)
    guess = Solution(xp.sin(np.pi / 2 * wanted), wanted == 0)
    excess = wanted - fixed(0 * wanted)
    below, above = (half.solve(wanted, guess) for half in fixed)
    rho, met = jax.tree.map(lambda *both: xp.where(excess >= 0, *both), above, below)
    rho = implicit(lambda rho: xp.where(varies, curve(rho), rho) - target, xp.where(varies, rho, 0))
    return Solution(rho, met & xp.isfinite(excess))


class _Ranks(NamedTuple):
    corners: list[Reals]
    untied: Scalar
    has_wide: Flag
    is_cut: Flag

    @staticmethod
    @compiled_if_traced
    def of(table: Table) -> "_Ranks":
        ties = kendall.ties_of(table)
        return _Ranks(ties.corners, kendall.untied(table), ties.has_wide, ties.is_cut)


@compiled_if_traced
def _bounds(first: Table, second: Table) -> Float[AnyArray, "2"]:
    xp = namespace(first, second)
    bounds = xp.stack([kendall.Concordance().bound(first, second, side) for side in _SIDES])
    return xp.where(xp.minimum(kendall.untied(first), kendall.untied(second)) > 1e-20, bounds, 0)


@compiled_if_traced
def _curves(law: StudentLaw, a: _Ranks, b: _Ranks) -> tuple[Scalar, Float[AnyArray, "2 nodes"]]:
    """The least angle, and tau-b at the nodes on either side."""
    xp, tied = namespace(law, a, b), a.has_wide | b.has_wide
    least = xp.where(tied & (a.is_cut | b.is_cut), 0.03, 1e-3)
    nodes = angles(least, _RIGHT_ANGLE)

    def by_rectangles(side: float) -> AtNodes:
        fine, coarse = (
            kendall.rectangles(functools.partial(_block, law), rows, xp.sort(side * columns), nodes)
            for rows, columns in zip(a.corners, b.corners, strict=True)
        )
        return (4 * fine - coarse) / 3

    concordance = branch(
        tied,
        lambda: xp.stack([by_rectangles(side) for side in _SIDES]),
        lambda: xp.stack([1 - nodes / _RIGHT_ANGLE] * 2),
    )
    scale = xp.where(xp.minimum(a.untied, b.untied) > 1e-20, 1 / xp.sqrt(a.untied * b.untied), 0)
    return least, np.array(_SIDES)[:, None] * concordance * scale


def _block(law: StudentLaw, rows: Reals, columns: Reals, nodes: AtNodes) -> AtNodes:
    xp, scales = namespace(law, rows, columns), scales_of(law.df)
    # Past this score lies under 1e-10, and float32 could not square the t of one degree of freedom.
    a, b = (law.variate(xp.clip(z, -6.5, 6.5)).held for z in (rows, columns))
    below = [normal.ndtr(t[:, None] * xp.exp(-scales.logs.ravel())) for t in (a, b)]
    at_zero = dot(below[0] * xp.exp(scales.log_weights.ravel()), below[1].T)

    def density(half_square: Reals) -> Reals:
        return xp.exp(-law.df / 2 * xp.log1p(2 / law.df * half_square))

    return kendall.swept(a, b, at_zero, density, xp.append(_RIGHT_ANGLE, nodes))
