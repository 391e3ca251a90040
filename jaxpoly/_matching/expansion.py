"""Correlations that depend on the marginals: a power series, patched near ±1 where it must be."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxpoly._matching import series
from jaxpoly._matching.measure import LeanSolver, Measure, Solution, is_met
from jaxpoly._matching.patch import WIDEST, Integrator, Known, Patch, patch
from jaxpoly._matching.series import CHUNK, PowerSeries
from jaxpoly._numerics.arrays import AnyArray, Flags, Indices, Reals
from jaxpoly._numerics.polynomials import einsum
from jaxpoly._numerics.precision import (
    compiled_if_traced,
    if_concrete,
    namespace,
    stacked,
    stop_gradient,
)
from jaxpoly._numerics.roots import implicit
from jaxpoly._tables.table import Table

_UNPATCHED = 2e-7  # the doubt that a lean solver lets pass; a patch comes no closer
_LENGTHS = (16, 32, 64)  # few, so that tiles share compiled code


class PatchedSeries(NamedTuple):
    at_zero: Reals | float
    series: PowerSeries
    patch: Patch | None

    def __call__(self, rho: Reals) -> Reals:
        value = self.at_zero + self.series(rho)
        return value if self.patch is None else self.patch(rho, value)


class Expansion(Measure):
    """The coefficient of ρz^n is the inner product of the two tables' features of degree n."""

    which: Int[AnyArray, " d"]
    features: Float[AnyArray, "terms tables rank"]  # of norm 1, with those that are not listed
    constants: Float[AnyArray, "tables rank"] | None  # of degree 0, if ρz = 0 is not independence
    tails: Float[AnyArray, "chunks tables"]  # the norm of the listed ones from each chunk on
    unlisted: Float[AnyArray, " tables"]
    rough: list[Table]  # those whose unlisted features can matter
    rough_position: Int[AnyArray, " tables"]
    integrator: Integrator
    doubt: float  # the most that the terms which a series lacks may add
    may_turn: bool = eqx.field(static=True)
    known: Known = eqx.field(static=True)
    seldom_patched: bool = eqx.field(static=True)  # only for extreme traced parameters

    def __init__(
        self,
        tables: Sequence[Table],
        which: np.ndarray,
        features: Sequence[Float[AnyArray, "terms rank"]],
        integrator: Integrator,
        *,
        constants: Float[AnyArray, "tables rank"] | None = None,
        doubt: float = 1e-9,
    ):
        together = stacked(features).swapaxes(0, 1)
        rest = (
            np.ones(len(tables))
            if constants is None
            else 1 - (stop_gradient(constants) ** 2).sum(1)
        )
        self.constants, self.doubt = constants, doubt
        self.tails, self.unlisted = _norms(stop_gradient(together), rest)
        length = if_concrete(_length, self.tails, self.unlisted, otherwise=len(together))
        self.features, self.tails = together[:length], self.tails[: length // CHUNK]
        self.which, self.varies = which, (self.tails[0] != 0)[which]
        self.integrator, self.may_turn = integrator, any(table.may_turn for table in tables)
        lacking = np.array(
            [
                if_concrete(_unlisted, own, whole, otherwise=0.0 if table.smooth else 1.0)
                for table, own, whole in zip(tables, features, rest, strict=True)
            ]
        )
        assumed = np.array([table.mostly_smooth for table in tables]) & (lacking == 1)
        self.seldom_patched = bool(assumed.any() and np.all(lacking[~assumed] ** 2 <= doubt))
        is_rough = lacking * lacking.max() > doubt
        self.rough = [table for table, rough in zip(tables, is_rough, strict=True) if rough]
        self.rough_position = np.where(is_rough, is_rough.cumsum() - 1, -1)
        self.known = Known()

    def curve(self, first: Indices, second: Indices, near: Reals) -> PatchedSeries:
        return _curve(self, first, second, near)

    def implied(self, first: Indices, second: Indices, normal: Reals) -> Reals:
        return _implied(self, first, second, normal)

    def solve(self, first: Indices, second: Indices, target: Reals) -> Solution:
        return Solution(*_solve(self, first, second, target)[:2])

    def bounds(self, first: Indices, second: Indices) -> tuple[Reals, Reals]:
        lower, upper = _bounds(self, first, second)
        return lower, upper

    def lean_solver(self) -> LeanSolver | None:
        """Differentiating a patch takes half as long again to compile, so a rare one is frozen."""
        if not self.seldom_patched:
            return None
        doubt = max(_UNPATCHED, 512 * float(np.finfo(self.features.dtype).eps))
        lean = eqx.tree_at(lambda m: (m.rough, m.doubt), self, (stop_gradient(self.rough), doubt))
        return LeanSolver(functools.partial(_solve, lean), self.features)

    def _doubt(self, first: Indices, second: Indices, rho: Reals) -> Reals:
        """By Cauchy–Schwarz, the most that the series of two tables can be off at this ρz."""
        return self.unlisted[first] * self.unlisted[second] * abs(rho) ** (len(self.features) + 1)

    def _at_zero(self, first: Indices, second: Indices) -> Reals | float:
        if self.constants is None:
            return 0.0
        return (self.constants[self.which[first]] * self.constants[self.which[second]]).sum(-1)

    def _series(self, first: Indices, second: Indices) -> PowerSeries:
        xp, first, second = namespace(self.features), self.which[first], self.which[second]
        left, right = self.features[:, first], self.features[:, second]
        if left.shape[-1] > 1:
            left = einsum("...r,...r->...", left, right)[..., None]
            right = xp.ones((len(left), *[1] * (left.ndim - 1)), left.dtype)
        left, right = (side[..., 0].reshape(-1, CHUNK, *side.shape[1:-1]) for side in (left, right))
        largest = (self.tails[:, index.ravel()].max(axis=1) for index in (first, second))
        return PowerSeries(left, right, next(largest) * next(largest))

    def _patch(
        self, first: Indices, second: Indices, near: Reals, *, bounds_only: bool = False
    ) -> Patch | None:
        if not self.rough:
            return None
        xp, near = namespace(near), stop_gradient(near)
        first, second = self.which[first], self.which[second]
        doubt = self._doubt(first, second, near)
        first, second = self.rough_position[first], self.rough_position[second]
        hard = (doubt > self.doubt) & (abs(near) > np.cos(WIDEST)) & (first >= 0) & (second >= 0)
        if not if_concrete(np.any, hard, otherwise=True):
            return None
        side = xp.where(hard, xp.sign(near), 0)
        return patch(
            self.integrator, self.rough, self.known, first, second, side, bounds_only=bounds_only
        )


@compiled_if_traced
def _norms(features: Float[AnyArray, "terms tables rank"], whole: Reals) -> tuple[Any, Any]:
    xp = namespace(features)
    chunks = (features**2).sum(axis=2).reshape(-1, CHUNK, features.shape[1]).sum(axis=1)
    tails = xp.cumsum(chunks[::-1], axis=0)[::-1]
    noise = max(1e-11, 64 * np.finfo(features.dtype).eps)
    rest = whole - tails[0]
    return xp.sqrt(tails), xp.sqrt(xp.where((tails[0] > 0) & (rest > noise), rest, 0))


def _unlisted(features: Float[np.ndarray, "terms rank"], whole: Reals) -> float:
    return float(_norms(features[:, None], whole)[1][0])


def _length(tails: np.ndarray, unlisted: np.ndarray) -> int:
    enough = (n for n in _LENGTHS if tails[n // CHUNK].max() < 1e-8 and not unlisted.any())
    return next(enough, CHUNK * len(tails))


@compiled_if_traced
def _curve(measure: Expansion, first: Indices, second: Indices, near: Reals) -> PatchedSeries:
    at_zero, power = measure._at_zero(first, second), measure._series(first, second)
    return PatchedSeries(at_zero, power, measure._patch(first, second, near))


@compiled_if_traced
def _implied(measure: Expansion, first: Indices, second: Indices, normal: Reals) -> Reals:
    return _within_one(_curve(measure, first, second, normal)(normal))


def _within_one(corr: Reals) -> Reals:
    xp = namespace(corr)
    return xp.where(abs(corr) > 1, xp.sign(corr), corr)


@compiled_if_traced
def _bounds(measure: Expansion, first: Indices, second: Indices) -> list[Reals]:
    power = measure._series(first, second)
    ones = namespace(power).ones_like(power.left[0, 0] * power.right[0, 0])
    ends = series.extremes(power) if measure.may_turn else (-ones, ones)
    patches = (measure._patch(first, second, rho, bounds_only=True) for rho in ends)
    curves = (PatchedSeries(measure._at_zero(first, second), power, p) for p in patches)
    return [_within_one(curve(rho)) for curve, rho in zip(curves, ends, strict=True)]


@compiled_if_traced
def _solve(
    measure: Expansion, first: Indices, second: Indices, target: Reals
) -> tuple[Reals, Flags, Flags]:
    """The fields of a `Solution`, and which pairs needed no patch."""
    xp, power = namespace(target), measure._series(first, second)
    varies, wanted = measure.varies[first] & measure.varies[second], stop_gradient(target)
    at_zero = measure._at_zero(first, second)
    rho, reached = series.invert(
        stop_gradient(power), wanted - stop_gradient(at_zero), measure.may_turn
    )
    reached = reached + stop_gradient(at_zero)
    found = Solution(xp.where(varies, rho, 0), is_met(reached, wanted))
    # A target that the missing terms could not make up for needs no closer look.
    lacking = measure.unlisted[measure.which[first]] * measure.unlisted[measure.which[second]]
    near = xp.where(abs(reached - wanted) > lacking + 1e-5, 0, found.normal)
    curve = PatchedSeries(at_zero, power, measure._patch(first, second, near))
    if curve.patch is not None:
        found = stop_gradient(curve.patch).solve(wanted, found)
    unpatched = xp.ones_like(found.met) if curve.patch is None else curve.patch.side == 0
    rho = implicit(lambda rho: xp.where(varies, curve(rho), rho) - target, found.normal)
    return rho, found.met, unpatched
