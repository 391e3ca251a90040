"""Student's t copula: Gaussian scores times one random scale, so that extremes come together."""

import dataclasses
import functools
from typing import cast

import jax
import numpy as np
import scipy.special
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from jaxpoly._dependence.base import Chosen, Conditional, Copula, Correlations, VectorCopula
from jaxpoly._dependence.dense import Dense
from jaxpoly._dependence.gaussian import Gaussian
from jaxpoly._dependence.independent import Independent
from jaxpoly._labels import Names
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.measure import Variables
from jaxpoly._matrices.factor import Factor
from jaxpoly._matrices.target import MOST_IN_MATRIX
from jaxpoly._numerics import unimodal
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Reals, Scalar
from jaxpoly._numerics.chebyshev import chebyshev_fit, chebyshev_to_powers
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.fusion import own_loop
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    compiled_if_traced,
    namespace,
    stop_gradient,
)
from jaxpoly._numerics.student import (
    StudentLaw,
    Variate,
    log_gamma_ratio,
    log_limit,
    log_scale_density,
    stretched,
    student_law,
)
from jaxpoly._tables import inverse, pieces
from jaxpoly._tables.affine import Shift, is_determined
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.composed import composed
from jaxpoly._tables.stack import Stack, each_variable, for_kernel, map_anywhere, stack
from jaxpoly._tables.steps import constant_at
from jaxpoly._tables.table import NO_ENDS, Series, Table

_SCALE_GRID = pieces.grid(8, 8)  # the edges of the pieces of the scale's table
_LOG_HEADROOM = 8  # how far a given t must stay below the size at which it has an excess

# The kernel's table of scores, as in `job.h`.
_OCTAVES = 52
_PIECES_PER_OCTAVE = 16
_TERMS = 6
_TERMS_IN_FLOAT32 = 4
# From a piece's Chebyshev terms to powers of the distance from its middle, in octaves' units.
_TO_POWERS = chebyshev_to_powers(_TERMS).T * (2.0 * _PIECES_PER_OCTAVE) ** np.arange(_TERMS)

Scores = Float[AnyArray, "d rows"]


class Student(VectorCopula):
    """The first normal sets the scale √(ν / χ²), and the rest go to the Gaussian copula."""

    gaussian: Gaussian  # its `normal` correlations are the t copula's own matrix
    law: StudentLaw
    scale_table: Stack  # from the first normal to the log of the scale
    octaves: Float[Array, "pieces terms"]  # `law.score`, as the kernel looks it up

    @staticmethod
    def of(gaussian: Gaussian, law: StudentLaw) -> "Student":
        """The t copula that has the matrix of this Gaussian one."""
        return Student(gaussian, law, _scale_table(law.df), as_result(_octaves(law)))

    def normals_and_scale(self) -> tuple[Copula, StudentLaw]:
        return self.gaussian, self.law

    @property
    def size(self) -> int:
        return self.gaussian.size

    @property
    def width(self) -> int:
        return 1 + self.gaussian.width

    @property
    def linked(self) -> Bool[AnyArray, " d"]:
        return np.full(self.size, self.size > 1)

    @property
    def singular(self) -> Flag:
        return self.gaussian.singular

    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "d rows"]:
        gaussian_scores = self.gaussian.mix(normals[1:])
        log_scale = map_anywhere(self.scale_table, normals[:1])
        t = stretched(gaussian_scores, log_scale)
        return cast(Array, own_loop(StudentLaw.score, self.law, t))

    def for_kernel(self) -> "Student | None":
        gaussian = self.gaussian.for_kernel()
        return None if gaussian is None else dataclasses.replace(self, gaussian=gaussian)

    def kernel_stages(self) -> dict[str, tuple[Array, ...]]:
        count = _TERMS if self.octaves.dtype == np.float64 else _TERMS_IN_FLOAT32
        score_table = dot(self.octaves[:, :count], _TO_POWERS[:count, :count])
        stage = (*for_kernel(self.scale_table), score_table)
        return self.gaussian.kernel_stages() | {"student": stage}

    def unmix(self, scores: Scores) -> Float[AnyArray, "width rows"]:
        """Scores do not fix the scale, so χ² is put at its mean given them."""
        refusal = (
            "With `df`, `to_normal` needs a normal-space correlation matrix that is not singular. "
            "Leave out the variables that are functions of the others."
        )
        xp = namespace(self, scores)
        scores = require(scores, ~self.singular, refusal)
        split_off_scale = _split_off_scale if xp is np else jax.jit(_split_off_scale)
        scale_normal, gaussian_scores = split_off_scale(self, scores)
        return xp.concatenate([scale_normal, self.gaussian.unmix(gaussian_scores)])

    def log_density(self, scores: Scores) -> Float[AnyArray, " rows"]:
        """The multivariate t's log density, less those of its marginals."""
        df = self.law.df
        d = self.size
        t = self.law.variate(scores)
        joint = (df + d) / 2 * _joint_log_kernel(self.gaussian, self.law, t)
        marginal = (df + 1) / 2 * self.law.log_kernel(t).sum(axis=0)
        gamma_terms = log_gamma_ratio(df / 2, d / 2) - d * log_gamma_ratio(df / 2, 0.5)
        # At the origin, the Gaussian copula's log density is -log(det R) / 2.
        determinant_term = self.gaussian.log_density(namespace(scores).zeros((d, 1)))
        return gamma_terms + determinant_term + marginal - joint

    def correlations(self, first: Indices, second: Indices) -> Correlations:
        return self.gaussian.correlations(first, second)

    def matrices(self) -> Correlations:
        return self.gaussian.matrices()

    def notable_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        return self.gaussian.notable_pairs(most)

    def tail_dependence(self, normal: np.ndarray) -> np.ndarray:
        df = float(self.law.stated_df) + 1
        half_angle = np.arccos(normal.clip(-1, 1)) / 2
        return 2 * scipy.special.stdtr(df, -np.sqrt(df) * np.tan(half_angle))

    def one_to_one(self) -> VectorCopula:
        return self.gaussian.one_to_one()

    def selected(self, chosen: Chosen) -> "Student":
        return dataclasses.replace(self, gaussian=self.gaussian.selected(chosen))

    def log_scale(self, known: int) -> Stack:
        if not known:
            return self.scale_table
        return _scale_table(as_numbers(self.law.df) + known)

    @property
    def factor_names(self) -> Names:
        return self.gaussian.factor_names

    def with_factors(self) -> Copula:
        raise ValueError(
            "With `df`, the factors are normals and the variables are not, so conditions on "
            "factors serve only `given`, and not together with conditions on variables. Give the "
            "factors alone, and take the rest with `expect`."
        )

    def conditioned(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> Conditional:
        """The others are t variables again, with a degree of freedom more for each one given."""
        t = _variate(self.law, scores).held
        message = "The given values lie too far out in the tails for a t copula with this `df`."
        t = require(t, abs(t) < np.exp(log_limit(t) - _LOG_HEADROOM), message)
        # In units of the largest t, no square overflows.
        unit = stop_gradient(namespace(t).maximum(abs(t).max(), 1))
        gaussian, shift = self.gaussian.given(fixed, t / unit, free)

        known = self.gaussian.selected(fixed)
        message = "Some given variables are perfectly dependent. Condition on one of them only."
        t = require(t, ~known.singular, message)
        square_distance = known.distance(t[:, None] / unit)[0] * unit**2
        df = self.law.df + len(fixed)
        # Given values that lie far out are a sign of a large scale.
        widening = namespace(square_distance).sqrt((self.law.df + square_distance) / df)

        law = student_law(as_numbers(df))
        return Conditional(
            Student.of(gaussian, law),
            Shift(shift.centre * unit, shift.spread * widening),
            functools.partial(_conditional_table, self.law, law),
        )

    def measured(self, kind: Kind, variables: Variables) -> "Student":
        gaussian = measured(self.gaussian, kind._replace(law=self.law), variables)
        return dataclasses.replace(self, gaussian=gaussian)


def measured(gaussian: Gaussian, kind: Kind, variables: Variables) -> Gaussian:
    """As `Gaussian.measured`, under a t copula: there the identity has correlations too."""
    if isinstance(gaussian, Independent) and kind.name != "normal":
        if gaussian.size > MOST_IN_MATRIX:
            raise ValueError(
                f"With `df` no pair is independent, and {gaussian.size:,} variables are too many "
                f'for a matrix of their {kind.name.title()} correlations. Use kind="normal".'
            )
        eye = np.eye(gaussian.size)
        gaussian = Dense.of(Correlations(eye, eye, eye), Factor(eye, np.True_, np.False_))
    return gaussian.measured(kind, variables)


_variate = compiled_if_traced(StudentLaw.variate)


def _scale_table(df: Scalar) -> Stack:
    """The map from a normal to the log of the scale √(df / χ²)."""
    return stack([_log_scale_table(df)])


@compiled_if_traced
def _log_scale_table(df: Scalar) -> Table:
    quantile = Partial(unimodal.quantile, Partial(log_scale_density, df))
    coefficients = pieces.interpolate(pieces.at_nodes(quantile, _SCALE_GRID))
    rows = pieces.rows(_SCALE_GRID[:-1], _SCALE_GRID[1:], coefficients)
    unused = Series(np.zeros(()), np.zeros(()), np.zeros(0))  # nothing asks for its moments
    return assemble(rows, NO_ENDS, np.array([-np.inf, np.inf]), series=unused)


@compiled_if_traced
def _octaves(law: StudentLaw) -> Float[AnyArray, "pieces terms"]:
    """Chebyshev series of the score, on equal pieces of each octave of 1 + t."""
    octave, piece = np.divmod(np.arange(_OCTAVES * _PIECES_PER_OCTAVE)[:, None], _PIECES_PER_OCTAVE)
    within_piece = (1 + chebyshev.chebpts1(_TERMS)) / 2
    within_octave = (piece + within_piece) / _PIECES_PER_OCTAVE
    t = 2.0**octave * (1 + within_octave) - 1
    scores = law.score(Variate(namespace(law).asarray(t)))
    return dot(scores, chebyshev_fit(_TERMS).T)


def _joint_log_kernel(gaussian: Gaussian, law: StudentLaw, t: Variate) -> Reals:
    """log(1 + tᵀ R⁻¹ t / ν), for each row."""
    xp = namespace(gaussian, law, t)
    # In units of its largest entry a row cannot overflow.
    log_square_unit = stop_gradient(law.log_kernel(t).max(axis=0))
    scaled = t.held * xp.exp(t.excess - log_square_unit / 2)
    quadratic = gaussian.distance(scaled) / law.df
    return log_square_unit + xp.log1p(xp.expm1(-log_square_unit) + quadratic)


def _split_off_scale(copula: Student, scores: Scores) -> tuple[Float[AnyArray, "1 rows"], Scores]:
    """The normal that sets the scale, and the Gaussian scores at that scale."""
    xp = namespace(copula, scores)
    law = copula.law
    on_bound = xp.isinf(scores)
    t = law.variate(xp.where(on_bound, 0, scores))
    # Given t, the mean of χ² / ν is (1 + d / ν) / (1 + tᵀ R⁻¹ t / ν).
    log_kernel = _joint_log_kernel(copula.gaussian, law, t)
    log_scale = (log_kernel - xp.log1p(copula.size / law.df))[None] / 2
    scale_normal = each_variable(copula.scale_table, inverse.to_normal, log_scale)
    return scale_normal, xp.where(on_bound, scores, t.held * xp.exp(t.excess - log_scale))


@compiled_if_traced
def _conditional_table(
    old: StudentLaw, new: StudentLaw, table: Table, centre: Scalar, spread: Scalar
) -> Table:
    """The table of a variable whose t is now `centre + spread · t'`, where t' has the new law."""
    if is_determined(table, centre, spread):
        return constant_at(table, old.score(Variate(np.reshape(centre, 1))))
    to_old_score = Partial(_affine_in_t, new, old, centre, spread)
    to_new_score = Partial(_affine_in_t, old, new, -centre / spread, 1 / spread)
    return composed(table, to_old_score, to_new_score)


def _affine_in_t(
    source: StudentLaw, target: StudentLaw, centre: Scalar, spread: Scalar, z: Reals
) -> Reals:
    """The target law's score of `centre + spread · t`, where t has the source law's score z."""
    t = source.variate(z)  # where it has an excess, the centre is negligible
    return target.score(Variate(centre + spread * t.held, t.excess))
