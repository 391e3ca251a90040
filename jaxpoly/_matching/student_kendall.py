"""Kendall's tau-b with ties, under Student's t copula.

There is no short series here. So each pair of distinct marginals is integrated by rectangles
(`ties.py`) over the whole range of ρz, and held as two patches that meet at ρz = 0.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpoly._matching import ties
from jaxpoly._matching.kendall import Concordance
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matching.patch import AtNodes, Patch, node_angles, terms_through
from jaxpoly._matching.scales import scale_rule
from jaxpoly._matching.ties import LEAST_UNTIED, untied_chance
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flags, Indices, Reals, Scalar
from jaxpoly._numerics.loops import branch
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import compiled_if_traced, namespace, stacked, stop_gradient
from jaxpoly._numerics.roots import implicit
from jaxpoly._numerics.student import StudentLaw
from jaxpoly._tables.table import Table

_RIGHT_ANGLE = np.pi / 2
_SIDES = (-1.0, 1.0)
# Past this score lies under 1e-10, and float32 could not square the t of one degree of freedom.
_LARGEST_SCORE = 6.5


class _TwoPatches(NamedTuple):
    """A curve over the whole range of ρz."""

    negative: Patch
    positive: Patch

    def __call__(self, rho: Reals) -> Reals:
        return self.positive(rho, elsewhere=self.negative(rho, elsewhere=0 * rho))


class _Ranks(NamedTuple):
    """All that tau-b sees of a marginal."""

    bands: ties.Bands
    untied: Scalar  # the chance that two draws differ


class StudentKendall(Measure):
    """Holds a curve for every pair of distinct tables."""

    which: Int[AnyArray, " d"]  # each variable's table
    position: Int[AnyArray, "tables tables"]  # of each pair's curve
    terms: Float[AnyArray, "2 nodes 2 curves"]  # for each side of ρz = 0
    least: Float[AnyArray, " curves"]  # the narrowest angle that is resolved
    bound: Float[AnyArray, "2 curves"]

    def __init__(self, law: StudentLaw, tables: Sequence[Table], which: np.ndarray):
        ranks = [_ranks_of(table) for table in tables]
        self.which = which
        self.varies = stacked([own.untied > LEAST_UNTIED for own in ranks])[which]

        pairs = list(itertools.combinations_with_replacement(range(len(tables)), 2))
        position = np.zeros((len(tables), len(tables)), int)
        for number, (i, j) in enumerate(pairs):
            position[i, j] = position[j, i] = number
        self.position = position

        curves = [_integrate(law, ranks[i], ranks[j]) for i, j in pairs]
        self.least = stacked([least for least, _ in curves])
        values = stacked([at_nodes for _, at_nodes in curves])
        self.terms = stacked([terms_through(values[:, side]) for side in range(len(_SIDES))])
        self.bound = stacked([_bounds(tables[i], tables[j]) for i, j in pairs]).T

    def curve(self, first: Indices, second: Indices, near: Reals) -> _TwoPatches:
        which = self.position[self.which[first], self.which[second]]
        patches = []
        for side, terms, bound in zip(_SIDES, self.terms, self.bound, strict=True):
            sides = np.full(which.shape, side)
            least = self.least[which]
            patches.append(Patch(terms, which, sides, least, bound[which], widest=_RIGHT_ANGLE))
        return _TwoPatches(*patches)

    def implied(self, first: Indices, second: Indices, normal: Reals) -> Reals:
        return _implied(self.curve(first, second, normal), normal)

    def solve(self, first: Indices, second: Indices, target: Reals) -> Solution:
        varies = self.varies[first] & self.varies[second]
        return _solve(self.curve(first, second, target), varies, target)


_implied = compiled_if_traced(_TwoPatches.__call__)


@compiled_if_traced
def _solve(curve: _TwoPatches, varies: Flags, target: Reals) -> Solution:
    xp = namespace(curve, target)
    # The search takes no derivatives: `implicit` supplies them.
    fixed_curve = stop_gradient(curve)
    fixed_target = stop_gradient(target)
    without_ties = Solution(xp.sin(np.pi / 2 * fixed_target), fixed_target == 0)
    negative = fixed_curve.negative.solve(fixed_target, without_ties)
    positive = fixed_curve.positive.solve(fixed_target, without_ties)
    # With ties, tau-b need not be 0 at ρz = 0.
    excess = fixed_target - fixed_curve(0 * fixed_target)
    found = positive.where(excess >= 0, negative)

    def miss(rho: Reals) -> Reals:
        return xp.where(varies, curve(rho), rho) - target

    rho = implicit(miss, xp.where(varies, found.normal, 0))
    return Solution(rho, found.met & xp.isfinite(excess))


@compiled_if_traced
def _ranks_of(table: Table) -> _Ranks:
    low, high = ties.mass_intervals(table)
    return _Ranks(ties.bands_of(table, low, high), untied_chance(table))


@compiled_if_traced
def _bounds(first: Table, second: Table) -> Float[AnyArray, "2"]:
    """At ρz = ±1 the copula is the Gaussian one."""
    xp = namespace(first, second)
    bounds = xp.stack([Concordance().bound(first, second, side) for side in _SIDES])
    both_vary = xp.minimum(untied_chance(first), untied_chance(second)) > LEAST_UNTIED
    return xp.where(both_vary, bounds, 0)


@compiled_if_traced
def _integrate(law: StudentLaw, x: _Ranks, y: _Ranks) -> tuple[Scalar, Float[AnyArray, "2 nodes"]]:
    """The least angle, and tau-b at the nodes on either side."""
    xp = namespace(law, x, y)
    has_ties = x.bands.has_wide_mass | y.bands.has_wide_mass
    least = ties.least_angle(x.bands, y.bands, has_ties)
    nodes = node_angles(least, _RIGHT_ANGLE)
    share = functools.partial(_student_share, law)

    def by_rectangles() -> Reals:
        sides = [ties.concordance_by_rectangles(share, x.bands, y.bands, s, nodes) for s in _SIDES]
        return xp.stack(sides)

    def by_arcsine_rule() -> Reals:
        either_side = 1 - nodes / _RIGHT_ANGLE
        return xp.stack([either_side, either_side])

    concordance = branch(has_ties, by_rectangles, by_arcsine_rule)
    both_vary = xp.minimum(x.untied, y.untied) > LEAST_UNTIED
    to_tau_b = xp.where(both_vary, 1 / xp.sqrt(x.untied * y.untied), 0)
    return least, np.array(_SIDES)[:, None] * concordance * to_tau_b


def _student_share(law: StudentLaw, rows: Reals, columns: Reals, nodes: AtNodes) -> AtNodes:
    """Some rectangles' share of the concordance, under the t copula."""
    xp = namespace(law, rows, columns)
    x = law.variate(xp.clip(rows, -_LARGEST_SCORE, _LARGEST_SCORE)).held
    y = law.variate(xp.clip(columns, -_LARGEST_SCORE, _LARGEST_SCORE)).held

    # At ρz = 0 the two are independent normals, given the scale.
    scales = scale_rule(law.df)
    inverse_scales = xp.exp(-scales.logs.ravel())
    below_x = normal.ndtr(x[:, None] * inverse_scales)
    below_y = normal.ndtr(y[:, None] * inverse_scales)
    cdf_at_zero = dot(below_x * xp.exp(scales.log_weights.ravel()), below_y.T)

    def kernel(half_square: Reals) -> Reals:
        return xp.exp(-law.df / 2 * xp.log1p(2 / law.df * half_square))

    return ties.plackett_sweep(x, y, cdf_at_zero, kernel, xp.append(_RIGHT_ANGLE, nodes))
