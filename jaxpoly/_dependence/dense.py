"""Normals with any correlation matrix."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._dependence.base import Chosen, Correlations
from jaxpoly._dependence.gaussian import CONTRADICTION, Gaussian, Shift
from jaxpoly._dependence.mixing import mix
from jaxpoly._labels import Names
from jaxpoly._matching.infeasible import require_met, require_valid
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.matrices import implied, matched, matched_leanly
from jaxpoly._matching.measure import Measure, Variables
from jaxpoly._matching.repair import repaired
from jaxpoly._matching.unstated import filled
from jaxpoly._matrices.completion import Pattern
from jaxpoly._matrices.factor import Factor, factorise, pseudo_inverse
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Matrix, Reals, Scalar
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.linear import solve_lower
from jaxpoly._numerics.loops import branch, in_any_batch
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    compiled_if_traced,
    frozen,
    if_concrete,
    namespace,
)


class Dense(Gaussian):
    factor: Float[Array, "d d"]
    held: Correlations  # NumPy float64 where they are concrete
    rank_deficient: Scalar  # 1 or 0: a float, like every leaf

    @staticmethod
    def of(matrices: Correlations, factor: Factor) -> "Dense":
        return Dense(as_result(factor.matrix), matrices, as_numbers(factor.singular))

    @staticmethod
    def meeting(
        target: Matrix,
        gaps: Pattern | None,
        measure: Measure,
        kind: str,
        names: Names,
        *,
        repair: bool,
    ) -> "Dense":
        """Match each pair, fill any gaps, repair or refuse, then factor."""
        if repair or gaps is not None:
            solution = matched(measure, target)
        else:
            solution = matched_leanly(measure, target, names)
        normal, achieved = solution.normal, target
        if not repair:
            normal = require_met(measure, kind, names, target, solution)
        if gaps is not None:
            normal = filled(normal, target, gaps, names, repair=repair)
        if repair:
            solution = solution._replace(normal=normal)
            normal, achieved = repaired(measure, names, target, solution, gaps)
        factor = factorise(normal)
        normal, achieved, root = require_valid(
            (normal, achieved, factor.matrix), factor.valid, names, target, normal
        )
        if gaps is not None:
            xp = namespace(normal)
            achieved = xp.where(gaps, implied(measure, xp.where(gaps, normal, 0)), achieved)
            target = xp.where(gaps, np.nan, target)
        return Dense.of(Correlations(target, normal, achieved), factor._replace(matrix=root))

    @property
    def size(self) -> int:
        return self.factor.shape[-1]

    @property
    def linked(self) -> Bool[AnyArray, " d"]:
        return (~(abs(self.held.normal) <= 1e-12)).sum(axis=0) > 1  # NaN links too

    @property
    def singular(self) -> Flag:
        return self.rank_deficient != 0

    def mix(self, normals: Float[Array, "d rows"]) -> Float[Array, "d rows"]:
        return mix(self.factor, normals)

    def for_kernel(self) -> "Dense":
        return dataclasses.replace(self, held=None, rank_deficient=None)

    def kernel_stages(self) -> dict[str, tuple[Array, ...]]:
        return {"mixing": (self.factor,)}

    def unmix(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, "d rows"]:
        return _unmixed(self.factor, scores, self.singular)

    def log_density(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        normals, log_determinant = _solved(self.factor, scores)
        squares = ((scores - normals) * (scores + normals)).sum(axis=0)
        return squares / 2 - log_determinant

    def distance(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        factor = self.factor
        if namespace(self.held, scores) is np:  # set-up may be in a wider type than the factor
            is_wide = factor.dtype == scores.dtype
            factor = np.asarray(factor) if is_wide else factorise(self.held.normal).matrix
        return (_solved(factor, scores)[0] ** 2).sum(axis=0)

    def correlations(self, first: Indices, second: Indices) -> Correlations:
        return Correlations(*(matrix[..., first, second] for matrix in self.held))

    def matrices(self) -> Correlations:
        return self.held

    def notable_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        target, normal, achieved = map(np.asarray, self.held)
        change = np.nan_to_num(abs(achieved - target))
        urgency = np.triu(change + 1e-9 * (1 + abs(normal)), 1).ravel()
        worst = np.argpartition(-urgency, most)[:most]
        first, second = np.divmod(worst[np.argsort(-urgency[worst])], self.size)
        return first, second

    def selected(self, chosen: Chosen) -> "Dense":
        matrices = Correlations(*map(as_numbers, self.correlations(chosen[:, None], chosen)))
        return Dense.of(matrices, factorise(matrices.normal))

    def given(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> tuple["Dense", Shift]:
        normal = as_numbers(self.held.normal)
        xp, eps = namespace(normal), np.finfo(normal.dtype).eps
        among, across = normal[np.ix_(fixed, fixed)], normal[np.ix_(free, fixed)]
        inverse_among = pseudo_inverse(among)
        consistent = abs(dot(among, dot(inverse_among, scores)) - scores) < eps**0.3
        scores = require(scores, consistent, CONTRADICTION)
        weights = dot(across, inverse_among)
        covariance = normal[np.ix_(free, free)] - dot(weights, across.T)
        # A variable that the given ones determine keeps a sliver of spread, and no correlation.
        loose = xp.diagonal(covariance) > 16 * eps
        spread = xp.sqrt(xp.where(loose, xp.diagonal(covariance), eps**1.5))
        shared = xp.where(xp.outer(loose, loose), (covariance + covariance.T) / 2, 0)
        corr = shared / xp.outer(spread, spread)
        corr = xp.where(abs(corr) > 1, xp.sign(corr), corr)
        corr = xp.where(np.eye(len(free), dtype=bool), 1.0, corr)
        copula = Dense.of(Correlations(corr, corr, corr), factorise(corr))
        return copula, Shift(dot(weights, scores), spread)

    def measured(self, kind: Kind, variables: Variables) -> "Dense":
        normal = kind.require_defined(variables, self.held.normal)
        achieved = implied(kind.measure(variables), normal)
        return Dense(self.factor, Correlations(achieved, normal, achieved), self.rank_deficient)


def _is_triangular(factor: Matrix) -> Flag:
    """It is Cholesky's, unless R_Z is nearly singular."""
    xp = namespace(factor)
    return xp.logical_not(in_any_batch(xp.triu(frozen(factor) != 0, 1).any()))


def _solved(
    factor: Matrix, scores: Float[AnyArray, "d rows"]
) -> tuple[Float[AnyArray, "d rows"], Reals]:
    """The normals that an invertible factor mixes to these scores, and its log determinant."""
    xp = namespace(factor, scores)
    return branch(
        _is_triangular(factor),
        lambda: (solve_lower(factor, scores), xp.log(xp.diagonal(factor)).sum()),
        lambda: (xp.linalg.solve(factor, scores), xp.linalg.slogdet(factor)[1]),
    )


@compiled_if_traced
def _unmixed(
    factor: Matrix, scores: Float[AnyArray, "d rows"], singular: Flag
) -> Float[AnyArray, "d rows"]:
    xp = namespace(factor, scores)
    awkward = in_any_batch(singular | ~xp.isfinite(frozen(scores)).all())
    return branch(
        _is_triangular(factor) & xp.logical_not(awkward),
        lambda: solve_lower(factor, scores),
        lambda: _by_inverse(factor, scores, singular),
    )


def _by_inverse(
    factor: Matrix, scores: Float[AnyArray, "d rows"], singular: Flag
) -> Float[AnyArray, "d rows"]:
    """The shortest normals that mix to these scores, which may be infinite."""
    xp: Any = namespace(factor, scores)
    eps = np.finfo(factor.dtype).eps
    invertible = if_concrete(lambda flag: not flag, singular, otherwise=False)
    whiten = xp.linalg.inv(factor) if invertible else xp.linalg.pinv(factor, 10 * len(factor) * eps)
    # An infinite score must reach only the normals that depend on it.
    finite = xp.isfinite(scores)
    weights = xp.where(abs(whiten) > 64 * eps, xp.sign(whiten), 0)
    pull = dot(weights, xp.where(finite, 0, xp.nan_to_num(xp.sign(scores))))
    reached = dot(abs(weights), 1.0 - finite)
    normals = dot(whiten, xp.where(finite, scores, 0))
    return xp.where(reached == 0, normals, xp.where(abs(pull) == reached, pull * np.inf, np.nan))
