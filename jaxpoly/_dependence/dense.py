"""Normals with any correlation matrix."""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._dependence.base import Chosen, Correlations
from jaxpoly._dependence.gaussian import CONTRADICTION, Gaussian
from jaxpoly._dependence.mixing import mix
from jaxpoly._labels import Names
from jaxpoly._matching.all_pairs import AllPairs
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.match import match
from jaxpoly._matching.matrices import implied
from jaxpoly._matching.measure import Measure, Variables
from jaxpoly._matrices.completion.result import Pattern
from jaxpoly._matrices.factor import Factor, factorise
from jaxpoly._matrices.regression import Regression
from jaxpoly._matrices.solving import shortest, solved
from jaxpoly._matrices.target import clipped
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Matrix, Reals, Scalar
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import as_numbers, as_result, namespace
from jaxpoly._tables.affine import Shift

_NO_CORRELATION = 1e-12


class Dense(Gaussian):
    """Scores are `factor @ normals`, for a square root of the whole matrix R_Z."""

    factor: Float[Array, "d d"]
    held: Correlations  # NumPy float64 where they are concrete
    rank_deficient: Scalar  # 1 or 0: a float, like every leaf

    @staticmethod
    def of(matrices: Correlations, factor: Factor) -> "Dense":
        """From correlations that are matched already, and the factor of their R_Z."""
        return Dense(as_result(factor.matrix), matrices, as_numbers(factor.singular))

    @staticmethod
    def matching(
        target: Matrix,
        gaps: Pattern | None,
        measure: Measure,
        kind: str,
        names: Names,
        *,
        repair: bool,
    ) -> "Dense":
        """The normals that give the variables the correlation `target`, outside its `gaps`."""
        structure = AllPairs(names, kind, gaps, lean=not repair and gaps is None)
        normal, achieved, factor = match(structure, measure, target, repair=repair)
        if gaps is not None:
            xp = namespace(normal)
            in_gaps = implied(measure, xp.where(gaps, normal, 0))
            achieved = xp.where(gaps, in_gaps, achieved)
            target = xp.where(gaps, np.nan, target)
        return Dense.of(Correlations(target, normal, achieved), factor)

    @property
    def size(self) -> int:
        return self.factor.shape[-1]

    @property
    def linked(self) -> Bool[AnyArray, " d"]:
        correlated = ~(abs(self.held.normal) <= _NO_CORRELATION)  # NaN counts too
        return correlated.sum(axis=0) > 1  # with more than itself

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
        if namespace(self.held, scores) is np:
            if factor.dtype == scores.dtype:
                factor = np.asarray(factor)
            else:  # set-up is in float64, and the factor was rounded to float32
                factor = factorise(self.held.normal).matrix
        normals, _ = solved(factor, scores)
        return (normals**2).sum(axis=0)

    def correlations(self, first: Indices, second: Indices) -> Correlations:
        return Correlations(*(matrix[..., first, second] for matrix in self.held))

    def matrices(self) -> Correlations:
        return self.held

    def notable_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        target, normal, achieved = map(np.asarray, self.held)
        change = np.nan_to_num(abs(achieved - target))
        tie_break = 1e-9 * (1 + abs(normal))  # among unchanged pairs, the strongest come first
        priority = np.triu(change + tie_break, 1).ravel()
        chosen = np.argpartition(-priority, most)[:most]
        in_order = chosen[np.argsort(-priority[chosen])]
        first, second = np.divmod(in_order, self.size)
        return first, second

    def selected(self, chosen: Chosen) -> "Dense":
        matrices = Correlations(*map(as_numbers, self.correlations(chosen[:, None], chosen)))
        return Dense.of(matrices, factorise(matrices.normal))

    def given(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> tuple["Dense", Shift]:
        normal = as_numbers(self.held.normal)
        regression = Regression.on(normal[np.ix_(fixed, fixed)])
        scores = require(scores, regression.allows(scores), CONTRADICTION)
        across = normal[np.ix_(free, fixed)]
        covariance = regression.residual(normal[np.ix_(free, free)], across)
        corr, spread = _standardised(covariance)
        copula = Dense.of(Correlations(corr, corr, corr), factorise(corr))
        mean = dot(regression.weights(across), scores)
        return copula, Shift(mean, spread)

    def measured(self, kind: Kind, variables: Variables) -> "Dense":
        normal = kind.require_defined(variables, self.held.normal)
        achieved = implied(kind.measure(variables), normal)
        return Dense(self.factor, Correlations(achieved, normal, achieved), self.rank_deficient)


def _standardised(covariance: Matrix) -> tuple[Matrix, Float[AnyArray, " d"]]:
    """The correlation matrix and the deviations of a conditional covariance."""
    xp = namespace(covariance)
    eps = np.finfo(covariance.dtype).eps
    # A variable that the given ones determine keeps a sliver of spread, and no correlation.
    varies = xp.diagonal(covariance) > 16 * eps
    spread = xp.sqrt(xp.where(varies, xp.diagonal(covariance), eps**1.5))
    shared = xp.where(xp.outer(varies, varies), (covariance + covariance.T) / 2, 0)
    corr = clipped(shared / xp.outer(spread, spread))
    return xp.where(np.eye(len(corr), dtype=bool), 1.0, corr), spread
