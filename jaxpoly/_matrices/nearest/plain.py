"""The nearest correlation matrix in the Frobenius norm, by Qi and Sun's Newton method.

The answer is (G + Diag y)₊ at the y that minimises the dual function ½‖(G + Diag y)₊‖² - Σ y,
whose gradient, diag (G + Diag y)₊ - 1, is strongly semismooth: convergence is quadratic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpoly._matrices.nearest.cone import Matrix, Spectrum, product
from jaxpoly._matrices.nearest.search import Point, descent_direction, line_search

_MAX_CG_STEPS = 200


class _Iterate(NamedTuple):
    point: Point
    steps: Int[Array, ""]


@jax.jit
def solve_plain(target: Matrix, max_steps: int) -> tuple[Matrix, Bool[Array, ""]]:
    """The correlation matrix nearest to `target`, and whether the search fell short."""

    def evaluate(shift: Float[Array, " d"]) -> Point:
        spectrum = Spectrum.of(target + jnp.diag(shift))
        positive = jnp.maximum(spectrum.values, 0)
        gradient = product(spectrum.vectors**2, positive) - 1
        return Point(shift, 0.5 * jnp.sum(positive**2) - shift.sum(), gradient, spectrum)

    def unconverged(point: Point) -> Bool[Array, ""]:
        return jnp.abs(point.gradient).max() > 8 * point.spectrum.rounding()

    def advance(at: _Iterate) -> _Iterate:
        point = line_search(evaluate, at.point, _newton_direction(at.point))
        return _Iterate(point, at.steps + 1)

    first = _Iterate(evaluate(jnp.zeros_like(target[0])), steps=jnp.asarray(0))
    last = lax.while_loop(lambda at: unconverged(at.point) & (at.steps < max_steps), advance, first)
    point = last.point
    # Beside huge entries, a unit diagonal is itself lost to rounding.
    swamped = jnp.abs(point.gradient).max() > jnp.finfo(target.dtype).eps ** (1 / 3)
    return point.spectrum.correlation(), unconverged(point) | swamped


def _newton_direction(point: Point) -> Float[Array, " d"]:
    vectors = point.spectrum.vectors
    slopes = point.spectrum.slopes()
    error = jnp.abs(point.gradient).max()
    # The Hessian can be singular away from the answer. Both the damping and the slack left to
    # the linear solver shrink with the error, which keeps convergence quadratic.
    damping = 1e-3 * jnp.minimum(error, 1) / jnp.abs(point.spectrum.values).max()
    reduction = jnp.clip(error, 1e-6, 1e-2)

    def hessian_times(shift: Float[Array, " d"]) -> Float[Array, " d"]:
        rotated = slopes * product(vectors.T * shift, vectors)
        return jnp.sum(product(vectors, rotated) * vectors, axis=1) + damping * shift

    diagonal = jnp.sum(product(vectors**2, slopes) * vectors**2, axis=1) + damping
    return descent_direction(hessian_times, point.gradient, diagonal, reduction, _MAX_CG_STEPS)
