"""Correlations near ρz = ±1, where the series of a map with steps or kinks crawls.

With ρz = ±cos(angle), the curve is smooth in the logarithm of the angle. So a pair is integrated at
fixed nodes, once for all the targets that it may have, and a Chebyshev series joins them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev

from jaxpoly._matching.measure import Solution, is_met
from jaxpoly._numerics.arrays import AnyArray, Flags, Indices, Reals, Scalar
from jaxpoly._numerics.loops import binned, branch, in_any_batch, scan
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import fresh, namespace
from jaxpoly._numerics.roots import bracketed_newton
from jaxpoly._tables.assemble import stacked_tables
from jaxpoly._tables.table import Table

WIDEST = 0.55  # an angle; beyond it, the terms that the series lacks come to under 1.2e-9
_COUNT = 64
_MOST_KNOWN = 100_000  # curves, of under 1 kB each
_NODES = np.cos(np.pi * (np.arange(_COUNT) + 0.5) / _COUNT)  # from wide angles to narrow
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _COUNT - 1))
_FIT_SLOPE = np.pad(chebyshev.chebder(_FIT), ((0, 1), (0, 0)))

AtNodes = Float[AnyArray, " nodes"]
OnePair = Callable[[Indices, Indices, Scalar], tuple[Scalar, AtNodes]]


class Integrator(Protocol):
    """Integrates one kind of correlation directly. `side` is the sign of ρz."""

    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar: ...

    def prepare(self, tables: Table) -> OnePair:
        """For stacked tables: from two positions and a side, the least angle and the values."""
        ...


def angles(least: Scalar, widest: float = WIDEST) -> AtNodes:
    return widest * (least / widest) ** ((1 - _NODES) / 2)


def terms_through(values: Float[AnyArray, "curves nodes"]) -> Float[AnyArray, "nodes 2 curves"]:
    return namespace(values).stack(
        [dot(fresh(_FIT), values.T), dot(fresh(_FIT_SLOPE), values.T)], axis=1
    )


def table_at(tables: Table, position: Indices) -> Table:
    return jax.tree.map(lambda leaf: leaf[position], tables)


class Patch(NamedTuple):
    """Curves, and for each pair which one it has; `side` is 0 for a pair that has none."""

    terms: Float[AnyArray, "nodes 2 curves"]  # of the value, and of its slope
    which: Indices
    side: Reals
    least: Reals  # the narrowest angle that the integration resolves
    bound: Reals
    widest: float = WIDEST

    def __call__(self, rho: Reals, elsewhere: Reals) -> Reals:
        xp = namespace(self, rho)
        along = self.side * rho
        inside = (along >= round(math.cos(self.widest), 15)) & (along < 1)
        value = _at_angle(self, xp.arccos(xp.where(inside, along, 0.9)))[0]
        return xp.where(inside, value, xp.where(along >= 1, self.bound, elsewhere))

    def solve(self, target: Reals, elsewhere: Solution) -> Solution:
        xp, eps = namespace(self, target), np.finfo(target.dtype).eps

        def shortfall(angle: Reals) -> tuple[Reals, Reals]:
            reached, slope = _at_angle(self, angle)
            return self.side * (target - reached), -self.side * slope

        inside = self.side * (self.bound - target) > abs(self.bound) * max(1e-12, 8 * eps)
        widest = xp.where(inside & (self.side != 0), self.widest, 0 * target)
        start = xp.minimum(xp.maximum(xp.arccos(abs(elsewhere.normal)), 0.02), widest)
        angle = bracketed_newton(shortfall, 0 * start, widest, start, eps**0.55)
        here = Solution(self.side * xp.cos(angle), inside | is_met(self.bound, target))
        return jax.tree.map(lambda *both: xp.where(self.side != 0, *both), here, elsewhere)


def _at_angle(patch: Patch, angle: Reals) -> tuple[Reals, Reals]:
    """The correlation, and its slope in the angle."""
    xp = namespace(patch, angle)
    resolved = xp.maximum(angle, patch.least)
    half_range = xp.log(patch.widest / patch.least) / 2
    t = 1 + xp.log(resolved / patch.widest) / half_range

    def clenshaw(later: tuple[Reals, Reals], terms: AnyArray) -> tuple[tuple[Reals, Reals], None]:
        return (terms[:, patch.which] + 2 * t * later[0] - later[1], later[0]), None

    zeros = xp.stack([0 * t, 0 * t])
    last, before = scan(clenshaw, (zeros, zeros), patch.terms[::-1])[0]
    value, slope = last - t * before
    slope = slope / (half_range * resolved)
    # The last sliver is a parabola from the exact bound. A shared step leaves the bound linearly,
    # and smooth maps quadratically; a curve flatter still has already arrived.
    gap, share = value - patch.bound, angle / patch.least
    power = xp.clip(slope * patch.least / xp.where(abs(gap) < 1e-15, 1, gap), 1, 2)
    sliver = patch.bound + gap * share * (2 - power + (power - 1) * share)
    sliver_slope = gap * (2 - power + 2 * (power - 1) * share) / patch.least
    return xp.where(share < 1, sliver, value), xp.where(share < 1, sliver_slope, slope)


class Known(dict[int, Any]):
    """Concrete curves by their codes: matching, repair and its check all ask for the same ones.

    As a static field it equals any other, so that it never causes a compilation.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known)

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 0


def patch(
    integrator: Integrator,
    tables: list[Table],
    known: Known,
    first: Indices,
    second: Indices,
    side: Reals,
    *,
    bounds_only: bool,
) -> Patch:
    """For pairs of `tables`, where `side` is not 0."""
    xp, count = namespace(tables, first, side), len(tables)
    code = (xp.minimum(first, second) * count + xp.maximum(first, second)) * 2 + (side > 0)
    # Traced code cannot know which curves it will need, so it has room for all and skips some.
    codes = np.unique(code[side != 0]) if xp is np else _all_codes(count)
    which = xp.minimum(xp.searchsorted(xp.asarray(codes), code), len(codes) - 1)
    needed = binned(which.ravel(), abs(side).ravel(), len(codes)) > 0
    if xp is np and not bounds_only and len(known) < _MOST_KNOWN:
        if len(new := np.array([code for code in codes if code not in known])):
            curves = _integrated(integrator, tables, new, np.ones(len(new), bool), False)
            known.update(zip(new, zip(*curves, strict=True), strict=True))
        least, values, bound = map(np.array, zip(*(known[code] for code in codes), strict=True))
    else:
        least, values, bound = _integrated(integrator, tables, codes, needed, bounds_only)
    return Patch(terms_through(values), which, side, least[which], bound[which])


def _integrated(
    integrator: Integrator, tables: list[Table], codes: np.ndarray, needed: Flags, bounds_only: bool
) -> tuple[Reals, Reals, Reals]:
    """For each code, the least angle, the values at the nodes, and the bound."""
    xp = namespace(needed)
    involved, pairs = np.unique(np.divmod(codes // 2, len(tables)), return_inverse=True)
    items = (needed, *pairs.reshape(2, -1), codes % 2 * 2.0 - 1)
    unneeded = xp.full((), WIDEST / 2, float), xp.zeros(_COUNT), xp.zeros(())

    def integrate() -> Any:
        stacked = stacked_tables([tables[i] for i in involved])
        at_nodes = (lambda *_: unneeded[:2]) if bounds_only else integrator.prepare(stacked)

        def curve(i: Indices, j: Indices, sign: Scalar) -> Any:
            bound = integrator.bound(table_at(stacked, i), table_at(stacked, j), sign)
            return jax.tree.map(lambda x: xp.asarray(x, float), (*at_nodes(i, j, sign), bound))

        def step(_: None, item: Any) -> tuple[None, Any]:
            return None, branch(item[0], lambda: curve(*item[1:]), lambda: unneeded)

        return scan(step, None, items)[1]

    def skip() -> Any:
        return jax.tree.map(lambda x: xp.broadcast_to(x, (len(codes), *x.shape)), unneeded)

    return branch(in_any_batch(needed.any()), integrate, skip)


def _all_codes(count: int) -> Int[np.ndarray, " curves"]:
    first, second = np.triu_indices(count)
    return ((first * count + second)[:, None] * 2 + np.arange(2)).ravel()
