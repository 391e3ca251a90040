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
from jaxpoly._matrices.nearest.search import Point, conjugate_gradients, inner, line_search

_MAX_STEPS_A_ROUND = 40
_MAX_CG_STEPS = 500
# Up to this order, factorising the Hessian is cheap, and it is immune to uneven weights.
_LARGEST_DIRECT = 32


class Iterate(NamedTuple):
    change: Matrix  # X - G, in which the tiny moves of trusted entries keep all their digits
    multiplier: Matrix
    penalty: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def first(cls, target: Matrix) -> "Iterate":
        zero, one = jnp.zeros_like(target), jnp.ones((), target.dtype)
        return cls(zero, zero, one, jnp.asarray(False), jnp.asarray(0))


def solve_lagrangian(
    target: Matrix, stiffness: Matrix, start: Iterate, tolerance: Float[Array, ""], max_steps: int
) -> Iterate:
    """Run rounds until X is within `tolerance`, or rounding, of meeting its constraint."""

    def advance(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        iterate, last_violation = state
        point, solved, steps = _minimise(target, stiffness, iterate)
        violation = _violation(point, iterate)
        unmet = violation > jnp.maximum(tolerance, 16 * point.spectrum.rounding())
        slow = solved & unmet & (violation > 0.1 * last_violation)
        iterate = Iterate(
            change=point.position,
            multiplier=iterate.penalty * point.spectrum.projection(),
            penalty=jnp.where(slow, 5, 1) * iterate.penalty,
            converged=solved & ~unmet,
            steps=iterate.steps + steps,
        )
        return iterate, violation

    return lax.while_loop(
        lambda state: ~state[0].converged & (state[0].steps < max_steps),
        advance,
        (start._replace(converged=jnp.asarray(False)), jnp.full_like(start.penalty, jnp.inf)),
    )[0]


def _violation(point: Point, iterate: Iterate) -> Float[Array, ""]:
    """How far X is from a semidefinite matrix orthogonal to the next multiplier."""
    return jnp.abs(point.spectrum.projection() - iterate.multiplier / iterate.penalty).max()


def _minimise(
    target: Matrix, stiffness: Matrix, iterate: Iterate
) -> tuple[Point, Bool[Array, ""], Int[Array, ""]]:
    """One round's minimum, whether it was reached, and the number of Newton steps taken."""
    off_diagonal = 1 - jnp.eye(len(target), dtype=target.dtype)
    penalty = iterate.penalty

    def evaluate(change: Matrix) -> Point:
        spectrum = Spectrum.of(iterate.multiplier / penalty - (target + change))
        pull = stiffness * change
        value = inner(pull, change) + penalty * jnp.sum(jnp.maximum(spectrum.values, 0) ** 2)
        gradient = off_diagonal * (pull - penalty * spectrum.projection())
        return Point(change, 0.5 * value, gradient, spectrum)

    def step(state):
        point, last_size, _, steps = state
        direction = _newton_direction(point, stiffness, penalty)
        point = line_search(evaluate, point, direction)
        size, error = jnp.abs(direction).max(), _error(point, stiffness, penalty)
        rounding = 8 * point.spectrum.rounding()
        # A round need only be as exact as its multiplier is. The gradient alone cannot tell:
        # under a large penalty it is small long before the light entries have settled.
        enough = jnp.maximum(0.1 * _violation(point, iterate), rounding)
        settled = (error <= enough) & (size <= 10 * enough)
        at_rounding = (error <= rounding) & (size > 0.7 * last_size)
        return point, size, settled | at_rounding | jnp.isnan(error), steps + 1

    point, _, solved, steps = lax.while_loop(
        lambda state: ~state[2] & (state[3] < _MAX_STEPS_A_ROUND),
        step,
        (
            evaluate(iterate.change),
            jnp.full_like(penalty, jnp.inf),
            jnp.asarray(False),
            jnp.asarray(0),
        ),
    )
    return point, solved, steps


def _error(point: Point, stiffness: Matrix, penalty: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.max(jnp.abs(point.gradient) / (stiffness + penalty))


def _newton_direction(point: Point, stiffness: Matrix, penalty: Float[Array, ""]) -> Matrix:
    vectors, slopes = point.spectrum.vectors, penalty * point.spectrum.slopes()
    eps = jnp.finfo(vectors.dtype).eps
    # Lend a free entry some curvature, and keep all of it above the penalty's rounding.
    damping = jnp.clip(_error(point, stiffness, penalty), eps**0.5, 1)
    curvature = jnp.maximum(stiffness, damping) + 10 * eps * penalty
    solve = _solve_directly if len(vectors) <= _LARGEST_DIRECT else _solve_iteratively
    return solve(vectors, slopes, curvature, -point.gradient)


def _solve_directly(vectors: Matrix, slopes: Matrix, curvature: Matrix, force: Matrix) -> Matrix:
    rows, columns = np.triu_indices(len(vectors), 1)
    # Each row is one off-diagonal pair's unit change, seen in the eigenvector basis.
    rotated = vectors[rows, :, None] * vectors[columns, None, :]
    rotated = (rotated + rotated.mT).reshape(len(rows), vectors.size)
    hessian = 0.5 * product(rotated * slopes.ravel(), rotated.T)
    hessian += jnp.diag(curvature[rows, columns])
    entries = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(hessian), force[rows, columns])
    upper = jnp.zeros_like(force).at[rows, columns].set(entries)
    return upper + upper.T


def _solve_iteratively(vectors: Matrix, slopes: Matrix, curvature: Matrix, force: Matrix) -> Matrix:
    off_diagonal = 1 - jnp.eye(len(vectors), dtype=vectors.dtype)

    def hessian_times(change: Matrix) -> Matrix:
        rotated = slopes * product(product(vectors.T, change), vectors)
        response = symmetrise(product(product(vectors, rotated), vectors.T))
        return curvature * change + off_diagonal * response

    # The Hessian's diagonal, less a cross term that would cost d⁴.
    diagonal = curvature + symmetrise(product(product(vectors**2, slopes), vectors.T**2))
    return conjugate_gradients(hessian_times, force, diagonal, 1e-3, _MAX_CG_STEPS)
