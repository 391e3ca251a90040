"""Where ADMM does not converge, a vector's repair polishes the nearest matrix in normal space.

ADMM crawls where some curves are far flatter than others, as those of very skewed marginals are.
L-BFGS, from optax, learns those scales. It moves a factor V with unit rows, so that R_Z = V Vᵀ
stays a correlation matrix throughout.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._matching.measure import Curve
from jaxpoly._matrices.completion.result import Pattern
from jaxpoly._numerics.arrays import Matrix
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace
from jaxpoly._numerics.roots import with_slope

# The descent cannot raise the factor's rank, so it starts with a little of every direction.
_LEAST_EIGENVALUE = 1e-3


def correlation_of(factor: Matrix) -> Matrix:
    """V Vᵀ for `factor` scaled to unit rows: exactly symmetric, with a diagonal of exactly 1."""
    xp = namespace(factor)
    rows = factor / xp.linalg.norm(factor, axis=1, keepdims=True)
    product = dot(rows, rows.T)
    symmetric = xp.clip((product + product.T) / 2, -1, 1)
    return xp.where(np.eye(len(factor), dtype=bool), 1, symmetric)


@eqx.filter_jit
def polished(
    curve: Curve, target: Matrix, start: Matrix, counted: Pattern, most_steps: int
) -> Matrix:
    """An R_Z whose `counted` correlations are at least as close to `target` as those of `start`."""
    eps = jnp.finfo(start.dtype).eps
    diagonal = np.eye(len(target), dtype=bool)
    reach = _elementwise(curve)

    def distance(normal: Matrix) -> Float[Array, ""]:
        inside = normal * (1 - 8 * eps)  # at ±1 the slope may be infinite
        reached = reach(jnp.where(diagonal, 0, inside))
        return jnp.sum(jnp.where(counted, reached - target, 0) ** 2)

    values, vectors = jnp.linalg.eigh(start)
    factor = vectors * jnp.sqrt(jnp.maximum(values, _LEAST_EIGENVALUE))
    best = _minimise(lambda factor: distance(correlation_of(factor)), factor, most_steps)
    return jnp.where(best.value < distance(start), correlation_of(best.point), start)


def _elementwise(curve: Curve) -> Callable[[Array], Array]:
    """Each pair has a curve of its own, so one forward pass gives every slope, at half the cost."""

    @jax.custom_jvp
    def evaluate(normal: Array) -> Array:
        return curve(normal)

    @evaluate.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slope = with_slope(curve, *primals)
        return value, slope * tangents[0]

    return evaluate


class _Minimum(NamedTuple):
    point: Array
    value: Array


def _lower(old: _Minimum, new: _Minimum) -> _Minimum:
    improved = new.value < old.value  # never, if it is NaN
    point = jnp.where(improved, new.point, old.point)
    return _Minimum(point, jnp.where(improved, new.value, old.value))


class _Descent(NamedTuple):
    point: Array
    memory: Any  # the solver's state
    best: _Minimum
    progressing: Array
    steps: Array


def _minimise(loss: Callable[[Array], Array], start: Array, most_steps: int) -> _Minimum:
    """Descend until the gradient is down to rounding, the loss stops falling, or steps run out."""
    import optax  # slow to import, and seldom needed

    solver = optax.lbfgs()
    value_and_grad: Any = optax.value_and_grad_from_state(loss)
    tolerance = jnp.finfo(start.dtype).eps ** 0.55

    def advance(at: _Descent) -> _Descent:
        value, grad = value_and_grad(at.point, state=at.memory)
        best = _lower(at.best, _Minimum(at.point, value))
        step, memory = solver.update(
            grad, at.memory, at.point, value=value, grad=grad, value_fn=loss
        )
        progressing = (value < at.best.value) & (jnp.abs(grad).max() > tolerance)
        point: Any = optax.apply_updates(at.point, step)
        return _Descent(point, memory, best, progressing, at.steps + 1)

    first = _Descent(
        point=start,
        memory=solver.init(start),
        best=_Minimum(start, jnp.array(jnp.inf, start.dtype)),
        progressing=jnp.array(True),
        steps=jnp.array(0),
    )
    last = jax.lax.while_loop(lambda at: at.progressing & (at.steps < most_steps), advance, first)
    return last.best
