"""Qi and Sun's augmented Lagrangian method for the weighted nearest correlation matrix.

With Q the squared weights (the stiffness) and G the target, each round minimises

    ½ Σ Q ∘ (X - G)² + ½ σ ‖(Z / σ - X)₊‖²

over X with a unit diagonal by semismooth Newton steps, then sets the multiplier Z to (Z - σX)₊.
The penalty σ grows only when progress is slow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpoly._matrices.nearest.cone import Matrix, Spectrum, product, symmetrise
from jaxpoly._matrices.nearest.search import Point, descent_direction, inner, line_search

_MAX_STEPS_A_ROUND = 40
_MAX_CG_STEPS = 500
_CG_REDUCTION = 1e-3
_PENALTY_GROWTH = 5
_GOOD_PROGRESS = 0.1  # the share of its violation that a round may leave without a rise in penalty
# Up to this order, factorising the Hessian is cheap, and it is immune to uneven weights.
_LARGEST_DIRECT = 32


class Iterate(NamedTuple):
    """The state between rounds."""

    change: Matrix  # X - G, in which the tiny moves of trusted entries keep all their digits
    multiplier: Matrix
    penalty: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def first(cls, target: Matrix) -> "Iterate":
        """At the target itself, with no multiplier yet."""
        return cls(
            change=jnp.zeros_like(target),
            multiplier=jnp.zeros_like(target),
            penalty=jnp.ones((), target.dtype),
            converged=jnp.asarray(False),
            steps=jnp.asarray(0),
        )


class _Round(NamedTuple):
    iterate: Iterate
    violation: Float[Array, ""]


class _Newton(NamedTuple):
    """The state within a round."""

    point: Point
    step_size: Float[Array, ""]  # of the last step
    solved: Bool[Array, ""]
    steps: Int[Array, ""]


def solve_lagrangian(
    target: Matrix, stiffness: Matrix, start: Iterate, tolerance: Float[Array, ""], max_steps: int
) -> Iterate:
    """Run rounds until X is within `tolerance`, or rounding, of meeting its constraint."""

    def advance(last: _Round) -> _Round:
        iterate = last.iterate
        minimum = _minimise(target, stiffness, iterate)
        spectrum = minimum.point.spectrum
        violation = _violation(minimum.point, iterate)
        unmet = violation > jnp.maximum(tolerance, 16 * spectrum.rounding())
        slow = minimum.solved & unmet & (violation > _GOOD_PROGRESS * last.violation)
        following = Iterate(
            change=minimum.point.position,
            multiplier=iterate.penalty * spectrum.projection(),
            penalty=jnp.where(slow, _PENALTY_GROWTH, 1) * iterate.penalty,
            converged=minimum.solved & ~unmet,
            steps=iterate.steps + minimum.steps,
        )
        return _Round(following, violation)

    def unfinished(last: _Round) -> Bool[Array, ""]:
        return ~last.iterate.converged & (last.iterate.steps < max_steps)

    first = _Round(
        iterate=start._replace(converged=jnp.asarray(False)),
        violation=jnp.full_like(start.penalty, jnp.inf),
    )
    return lax.while_loop(unfinished, advance, first).iterate


def _violation(point: Point, iterate: Iterate) -> Float[Array, ""]:
    """How far X is from a semidefinite matrix orthogonal to the next multiplier."""
    return jnp.abs(point.spectrum.projection() - iterate.multiplier / iterate.penalty).max()


def _minimise(target: Matrix, stiffness: Matrix, iterate: Iterate) -> _Newton:
    """One round's minimum."""
    off_diagonal = 1 - jnp.eye(len(target), dtype=target.dtype)
    penalty = iterate.penalty

    def evaluate(change: Matrix) -> Point:
        spectrum = Spectrum.of(iterate.multiplier / penalty - (target + change))
        pull = stiffness * change
        value = inner(pull, change) + penalty * jnp.sum(jnp.maximum(spectrum.values, 0) ** 2)
        gradient = off_diagonal * (pull - penalty * spectrum.projection())
        return Point(change, 0.5 * value, gradient, spectrum)

    def advance(at: _Newton) -> _Newton:
        direction = _newton_direction(at.point, stiffness, penalty)
        point = line_search(evaluate, at.point, direction)
        step_size = jnp.abs(direction).max()
        error = _error(point, stiffness, penalty)
        rounding = 8 * point.spectrum.rounding()
        # A round need only be as exact as its multiplier is. The gradient alone cannot tell:
        # under a large penalty it is small long before the light entries have settled.
        enough = jnp.maximum(0.1 * _violation(point, iterate), rounding)
        settled = (error <= enough) & (step_size <= 10 * enough)
        no_longer_shrinking = step_size > 0.7 * at.step_size
        at_rounding = (error <= rounding) & no_longer_shrinking
        return _Newton(point, step_size, settled | at_rounding | jnp.isnan(error), at.steps + 1)

    first = _Newton(
        point=evaluate(iterate.change),
        step_size=jnp.full_like(penalty, jnp.inf),
        solved=jnp.asarray(False),
        steps=jnp.asarray(0),
    )
    return lax.while_loop(lambda at: ~at.solved & (at.steps < _MAX_STEPS_A_ROUND), advance, first)


def _error(point: Point, stiffness: Matrix, penalty: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.max(jnp.abs(point.gradient) / (stiffness + penalty))


def _newton_direction(point: Point, stiffness: Matrix, penalty: Float[Array, ""]) -> Matrix:
    vectors = point.spectrum.vectors
    slopes = penalty * point.spectrum.slopes()
    eps = jnp.finfo(vectors.dtype).eps
    # Lend a free entry some curvature, and keep all of it above the penalty's rounding.
    damping = jnp.clip(_error(point, stiffness, penalty), eps**0.5, 1)
    curvature = jnp.maximum(stiffness, damping) + 10 * eps * penalty
    solve = _solve_directly if len(vectors) <= _LARGEST_DIRECT else _solve_iteratively
    return solve(vectors, slopes, curvature, point.gradient)


def _solve_directly(vectors: Matrix, slopes: Matrix, curvature: Matrix, gradient: Matrix) -> Matrix:
    rows, columns = np.triu_indices(len(vectors), 1)
    # Each row is one off-diagonal pair's unit change, seen in the eigenvector basis.
    rotated = vectors[rows, :, None] * vectors[columns, None, :]
    rotated = (rotated + rotated.mT).reshape(len(rows), vectors.size)
    hessian = 0.5 * product(rotated * slopes.ravel(), rotated.T)
    hessian += jnp.diag(curvature[rows, columns])
    factor = jax.scipy.linalg.cho_factor(hessian)
    entries = jax.scipy.linalg.cho_solve(factor, -gradient[rows, columns])
    upper = jnp.zeros_like(gradient).at[rows, columns].set(entries)
    return upper + upper.T


def _solve_iteratively(
    vectors: Matrix, slopes: Matrix, curvature: Matrix, gradient: Matrix
) -> Matrix:
    off_diagonal = 1 - jnp.eye(len(vectors), dtype=vectors.dtype)

    def hessian_times(change: Matrix) -> Matrix:
        rotated = slopes * product(product(vectors.T, change), vectors)
        response = symmetrise(product(product(vectors, rotated), vectors.T))
        return curvature * change + off_diagonal * response

    # The Hessian's diagonal, less a cross term that would cost d⁴.
    diagonal = curvature + symmetrise(product(product(vectors**2, slopes), vectors.T**2))
    return descent_direction(hessian_times, gradient, diagonal, _CG_REDUCTION, _MAX_CG_STEPS)
