"""Correlations that depend on the marginals: a power series, patched near ±1 where it must be.

Each table has a vector of features for each degree, such as its Hermite coefficient. The
coefficient of ρz^n is the inner product of two tables' features of degree n. A table's features of
all degrees have the norm 1, so the norm of those that are left out is known, and bounds the error.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxpoly._matching import series
from jaxpoly._matching.integration import CurveCache, Integrator, patch_for
from jaxpoly._matching.measure import LeanSolver, Measure, Solution, is_met
from jaxpoly._matching.patch import WIDEST, Patch
from jaxpoly._matching.series import CHUNK, PowerSeries
from jaxpoly._numerics.arrays import AnyArray, Flags, Indices, Reals
from jaxpoly._numerics.modules import replaced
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

_SHORT_LENGTHS = (16, 32, 64)  # of a series; few, so that tiles share compiled code
_NEGLIGIBLE_TAIL = 1e-8  # the norm of the features that a short series may drop
_LEAN_TOLERANCE = 2e-7  # a patch would come no closer
_CLEAR_MISS = 1e-5  # a target that is this far out of reach is not worth a patch


class PatchedSeries(NamedTuple):
    """The curve of some pairs."""

    at_zero: Reals | float
    series: PowerSeries
    patch: Patch | None

    def __call__(self, rho: Reals) -> Reals:
        value = self.at_zero + self.series(rho)
        return value if self.patch is None else self.patch(rho, elsewhere=value)


class Expansion(Measure):
    """A measure from each table's features, and an `Integrator` for where they are too few."""

    which: Int[AnyArray, " d"]  # each variable's table
    features: Float[AnyArray, "terms tables rank"]  # from degree 1
    constants: Float[AnyArray, "tables rank"] | None  # of degree 0, if ρz = 0 is not independence
    tails: Float[AnyArray, "chunks tables"]  # the norm of `features` from each chunk on
    remainder: Float[AnyArray, " tables"]  # the norm of the features past the last term
    tolerance: float  # a pair whose series may be further off than this is patched
    rough: list[Table]  # those whose remainder can matter
    rough_position: Int[AnyArray, " tables"]  # in `rough`, or -1
    integrator: Integrator
    may_turn: bool = eqx.field(static=True)
    cache: CurveCache = eqx.field(static=True)
    seldom_patched: bool = eqx.field(static=True)  # only for extreme traced parameters

    def __init__(
        self,
        tables: Sequence[Table],
        which: np.ndarray,
        features: Sequence[Float[AnyArray, "terms rank"]],
        integrator: Integrator,
        *,
        constants: Float[AnyArray, "tables rank"] | None = None,
        tolerance: float = 1e-9,
    ):
        self.which = which
        self.integrator = integrator
        self.constants = constants
        self.tolerance = tolerance
        self.may_turn = any(table.may_turn for table in tables)
        self.cache = CurveCache()

        square_norms = np.ones(len(tables))  # of all the features from degree 1 on
        if constants is not None:
            square_norms = 1 - (stop_gradient(constants) ** 2).sum(axis=1)
        together = stacked(features).swapaxes(0, 1)
        tails, self.remainder = _tails_and_remainder(stop_gradient(together), square_norms)
        length = if_concrete(_terms_needed, tails, self.remainder, otherwise=len(together))
        self.features = together[:length]
        self.tails = tails[: length // CHUNK]
        self.varies = (self.tails[0] != 0)[which]

        # Which tables may need a patch has to be settled while tracing.
        worst = np.array(list(map(_worst_remainder, tables, features, square_norms)))
        is_rough = worst * worst.max() > tolerance
        self.rough = list(itertools.compress(tables, is_rough))
        self.rough_position = np.where(is_rough, is_rough.cumsum() - 1, -1)
        rough_if_extreme = np.array([table.mostly_smooth for table in tables]) & (worst == 1)
        others_are_smooth = np.all(worst[~rough_if_extreme] ** 2 <= tolerance)
        self.seldom_patched = bool(rough_if_extreme.any() and others_are_smooth)

    def curve(self, first: Indices, second: Indices, near: Reals) -> PatchedSeries:
        return _curve(self, first, second, near)

    def implied(self, first: Indices, second: Indices, normal: Reals) -> Reals:
        return _implied(self, first, second, normal)

    def solve(self, first: Indices, second: Indices, target: Reals) -> Solution:
        normal, met, _ = _solve(self, first, second, target)
        return Solution(normal, met)

    def bounds(self, first: Indices, second: Indices) -> tuple[Reals, Reals]:
        return _bounds(self, first, second)

    def lean_solver(self) -> LeanSolver | None:
        """A patch's derivative in its tables is slow to compile, so a rare patch goes without."""
        if not self.seldom_patched:
            return None
        tolerance = max(_LEAN_TOLERANCE, 512 * float(np.finfo(self.features.dtype).eps))
        lean = replaced(self, rough=stop_gradient(self.rough), tolerance=tolerance)
        return LeanSolver(functools.partial(_solve, lean), self.features)

    def _largest_error(self, first: Indices, second: Indices) -> Reals:
        """By Cauchy–Schwarz, the most that each pair's series can be off, which is at ρz = ±1."""
        return self.remainder[self.which[first]] * self.remainder[self.which[second]]

    def _at_zero(self, first: Indices, second: Indices) -> Reals | float:
        if self.constants is None:
            return 0.0
        return (self.constants[self.which[first]] * self.constants[self.which[second]]).sum(-1)

    def _series(self, first: Indices, second: Indices) -> PowerSeries:
        xp = namespace(self.features)
        first_table, second_table = self.which[first], self.which[second]
        left, right = self.features[:, first_table], self.features[:, second_table]
        if left.shape[-1] == 1:
            left, right = left[..., 0], right[..., 0]
        else:  # an inner product has no two factors, so it is stored
            left = einsum("...r,...r->...", left, right)
            right = xp.ones((len(left), *[1] * (left.ndim - 1)), left.dtype)
        first_tail = self.tails[:, first_table.ravel()].max(axis=1)
        second_tail = self.tails[:, second_table.ravel()].max(axis=1)
        return PowerSeries(_in_chunks(left), _in_chunks(right), first_tail * second_tail)

    def _patch(
        self, first: Indices, second: Indices, near: Reals, *, bounds_only: bool = False
    ) -> Patch | None:
        """For the pairs whose series is not good enough at the ρz `near`, if there may be any."""
        if not self.rough:
            return None
        xp = namespace(near)
        near = stop_gradient(near)
        error = self._largest_error(first, second) * abs(near) ** (len(self.features) + 1)
        first = self.rough_position[self.which[first]]
        second = self.rough_position[self.which[second]]
        both_rough = (first >= 0) & (second >= 0)
        needs_patch = both_rough & (error > self.tolerance) & (abs(near) > np.cos(WIDEST))
        if not if_concrete(np.any, needs_patch, otherwise=True):
            return None
        side = xp.where(needs_patch, xp.sign(near), 0)
        return patch_for(
            self.integrator, self.rough, self.cache, first, second, side, bounds_only=bounds_only
        )


def hermite_expansion(
    tables: Sequence[Table], which: np.ndarray, integrator: Integrator
) -> Expansion:
    """Mehler's expansion, whose features are the tables' own Hermite coefficients."""
    return Expansion(tables, which, [table.series.hermite[:, None] for table in tables], integrator)


def _in_chunks(terms: AnyArray) -> AnyArray:
    return terms.reshape(-1, CHUNK, *terms.shape[1:])


@compiled_if_traced
def _tails_and_remainder(
    features: Float[AnyArray, "terms tables rank"], square_norms: Any
) -> tuple[Any, Any]:
    """The norm of each table's features from each chunk on, and of those past the last."""
    xp = namespace(features)
    by_chunk = _in_chunks((features**2).sum(axis=2)).sum(axis=1)
    tail_squares = xp.cumsum(by_chunk[::-1], axis=0)[::-1]
    listed = tail_squares[0]  # 0 for a constant
    left_out = square_norms - listed
    rounding = max(1e-11, 64 * np.finfo(features.dtype).eps)
    left_out = xp.where((listed > 0) & (left_out > rounding), left_out, 0)
    return xp.sqrt(tail_squares), xp.sqrt(left_out)


def _worst_remainder(
    table: Table, features: Float[AnyArray, "terms rank"], square_norm: Any
) -> float:
    """A table's remainder; if it is traced, the largest that it could have."""

    def remainder(features: np.ndarray, square_norm: Any) -> float:
        _, of_each = _tails_and_remainder(features[:, None], square_norm)
        return float(of_each[0])

    return if_concrete(remainder, features, square_norm, otherwise=0.0 if table.smooth else 1.0)


def _terms_needed(tails: np.ndarray, remainder: np.ndarray) -> int:
    if not remainder.any():
        for length in _SHORT_LENGTHS:
            if tails[length // CHUNK].max() < _NEGLIGIBLE_TAIL:
                return length
    return CHUNK * len(tails)


@compiled_if_traced
def _curve(measure: Expansion, first: Indices, second: Indices, near: Reals) -> PatchedSeries:
    return PatchedSeries(
        measure._at_zero(first, second),
        measure._series(first, second),
        measure._patch(first, second, near),
    )


@compiled_if_traced
def _implied(measure: Expansion, first: Indices, second: Indices, normal: Reals) -> Reals:
    curve = _curve(measure, first, second, normal)
    return _within_one(curve(normal))


def _within_one(corr: Reals) -> Reals:
    """Unlike `clip`, this keeps the whole derivative at exactly ±1."""
    xp = namespace(corr)
    return xp.where(abs(corr) > 1, xp.sign(corr), corr)


@compiled_if_traced
def _bounds(measure: Expansion, first: Indices, second: Indices) -> tuple[Reals, Reals]:
    power_series = measure._series(first, second)
    at_zero = measure._at_zero(first, second)

    def corr_at(rho: Reals) -> Reals:
        patch = measure._patch(first, second, rho, bounds_only=True)
        return _within_one(PatchedSeries(at_zero, power_series, patch)(rho))

    if measure.may_turn:
        lowest, highest = series.extremes(power_series)
    else:
        highest = namespace(power_series).ones_like(power_series.coefficient(1))
        lowest = -highest
    return corr_at(lowest), corr_at(highest)


@compiled_if_traced
def _solve(
    measure: Expansion, first: Indices, second: Indices, target: Reals
) -> tuple[Reals, Flags, Flags]:
    """The fields of a `Solution`, and which pairs needed no patch."""
    xp = namespace(target)
    power_series = measure._series(first, second)
    at_zero = measure._at_zero(first, second)
    varies = measure.varies[first] & measure.varies[second]

    # The search takes no derivatives: `implicit` supplies them. It starts with the series alone.
    fixed_target = stop_gradient(target)
    offset = stop_gradient(at_zero)
    rho, reached = series.invert(
        stop_gradient(power_series), fixed_target - offset, measure.may_turn
    )
    reached = reached + offset
    found = Solution(xp.where(varies, rho, 0), is_met(reached, fixed_target))

    # A target that the missing terms could not make up for needs no closer look.
    out_of_reach = abs(reached - fixed_target) > measure._largest_error(first, second) + _CLEAR_MISS
    patch = measure._patch(first, second, xp.where(out_of_reach, 0, found.normal))
    if patch is None:
        unpatched = xp.ones_like(found.met)
    else:
        unpatched = patch.side == 0
        found = stop_gradient(patch).solve(fixed_target, found)

    curve = PatchedSeries(at_zero, power_series, patch)

    def miss(rho: Reals) -> Reals:
        return xp.where(varies, curve(rho), rho) - target

    return implicit(miss, found.normal), found.met, unpatched
