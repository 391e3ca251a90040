"""Completing a matrix: the choice of method, and the derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpoly._matrices.completion.chordal import by_regression, chordal_order
from jaxpoly._matrices.completion.newton import by_newton
from jaxpoly._matrices.completion.result import Completion, Pattern
from jaxpoly._matrices.completion.systems import Linear, conjugate_gradients, sandwich
from jaxpoly._numerics.arrays import Matrix
from jaxpoly._numerics.checks import on_failure, require, throws
from jaxpoly._numerics.precision import (
    compiled_if_traced,
    namespace,
    standard_promotion,
    stop_gradient,
)

_MOST_DERIVATIVE_STEPS = 2000  # of conjugate gradients
_NO_GRADIENT = (
    "The completed correlation matrix is too close to singular for its derivative to be found. "
    "Weaken the stated correlations, or turn on `jax_enable_x64`."
)


@compiled_if_traced
def completed(matrix: Matrix, stated: Pattern) -> Completion:
    """`matrix`, with new entries where `stated` is false. Both are symmetric."""
    if namespace(matrix, stated) is not np:
        given = jnp.asarray(matrix, dtype=float)
        gaps = ~jnp.asarray(stated)
        found = by_newton(stop_gradient(given), gaps)
        return found._replace(matrix=_with_derivative(given, gaps, found.matrix, throws()))
    if not np.isfinite(matrix).all():
        blame = np.zeros(len(matrix))
        return Completion(matrix, found=np.False_, impossible=np.False_, blame=blame)
    if order := chordal_order(stated):
        return by_regression(matrix, stated, order)
    return by_newton(matrix, ~stated)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _with_derivative(given: Matrix, gaps: Pattern, solution: Matrix, throw: bool) -> Matrix:
    """`solution`, with the derivatives in `given` that keep its inverse zero in the gaps."""
    return solution


@_with_derivative.defjvp
@standard_promotion
def _implicit_jvp(throw: bool, primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    given, gaps, solution = primals
    given_tangent, _, _ = tangents
    matrix = _with_derivative(given, gaps, solution, throw)
    limits = np.finfo(matrix.dtype)
    inverse_change = sandwich(jnp.linalg.inv(matrix), gaps)  # but for its sign

    def solve(apply: Linear, right: Matrix) -> Matrix:
        right = gaps * right
        scale = abs(right).max() + limits.tiny
        precondition = sandwich(stop_gradient(matrix), gaps)
        solved = conjugate_gradients(
            apply, precondition, right / scale, float(limits.eps), _MOST_DERIVATIVE_STEPS
        )
        with on_failure(throw=throw):
            return require(scale * solved.solution, solved.converged, _NO_GRADIENT)

    # The entries in the gaps move so as to cancel what the stated ones do to the inverse there.
    stated_tangent = jnp.where(gaps, 0, given_tangent)
    in_gaps = jax.lax.custom_linear_solve(
        lambda change: inverse_change(gaps * change),
        inverse_change(stated_tangent),
        solve,
        symmetric=True,
    )
    return matrix, stated_tangent - in_gaps
