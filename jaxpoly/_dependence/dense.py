"""Normals with any correlation matrix."""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._dependence.base import Chosen, Correlations
from jaxpoly._dependence.gaussian import CONTRADICTION, Gaussian
from jaxpoly._dependence.mixing import mix
from jaxpoly._labels import Names
from jaxpoly._matching.infeasible import require_met, require_valid
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.matrices import implied, matched, matched_leanly
from jaxpoly._matching.measure import Measure, Variables
from jaxpoly._matching.repair import repaired
from jaxpoly._matching.unstated import filled
from jaxpoly._matrices.completion import Pattern
from jaxpoly._matrices.factor import Factor, factorise
from jaxpoly._matrices.regression import Regression
from jaxpoly._matrices.solving import shortest, solved
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Matrix, Reals, Scalar
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    namespace,
)
from jaxpoly._tables.affine import Shift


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
        return shortest(self.factor, scores, self.singular)

    def log_density(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        normals, log_determinant = solved(self.factor, scores)
        squares = ((scores - normals) * (scores + normals)).sum(axis=0)
        return squares / 2 - log_determinant

    def distance(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        factor = self.factor
        if namespace(self.held, scores) is np:  # set-up may be in a wider type than the factor
            is_wide = factor.dtype == scores.dtype
            factor = np.asarray(factor) if is_wide else factorise(self.held.normal).matrix
        return (solved(factor, scores)[0] ** 2).sum(axis=0)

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
        regression = Regression.on(normal[np.ix_(fixed, fixed)])
        scores = require(scores, regression.allows(scores), CONTRADICTION)
        across = normal[np.ix_(free, fixed)]
        corr, spread = _standardised(regression.residual(normal[np.ix_(free, free)], across))
        copula = Dense.of(Correlations(corr, corr, corr), factorise(corr))
        return copula, Shift(dot(regression.weights(across), scores), spread)

    def measured(self, kind: Kind, variables: Variables) -> "Dense":
        normal = kind.require_defined(variables, self.held.normal)
        achieved = implied(kind.measure(variables), normal)
        return Dense(self.factor, Correlations(achieved, normal, achieved), self.rank_deficient)


def _standardised(covariance: Matrix) -> tuple[Matrix, Float[AnyArray, " d"]]:
    """The correlation matrix and the deviations of a conditional covariance."""
    xp, eps = namespace(covariance), np.finfo(covariance.dtype).eps
    # A variable that the given ones determine keeps a sliver of spread, and no correlation.
    varies = xp.diagonal(covariance) > 16 * eps
    spread = xp.sqrt(xp.where(varies, xp.diagonal(covariance), eps**1.5))
    shared = xp.where(xp.outer(varies, varies), (covariance + covariance.T) / 2, 0)
    corr = shared / xp.outer(spread, spread)
    corr = xp.where(abs(corr) > 1, xp.sign(corr), corr)
    return xp.where(np.eye(len(corr), dtype=bool), 1.0, corr), spread
