"""Smooth minimisation with optax's L-BFGS, as one JAX loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Minimum(NamedTuple):
    point: Array
    value: Array
    slope: Array  # the gradient's largest entry


def minimise(loss: Callable[[Array], Array], start: Array, tolerance: Any, steps: int) -> Minimum:
    """Descend until the slope is below `tolerance`, the loss stops falling, or `steps` are used."""
    import optax  # slow to import, and needed only to repair and to fit

    solver = optax.lbfgs()
    value_and_grad: Any = optax.value_and_grad_from_state(loss)

    def step(state: Any) -> Any:
        point, memory, best, _, count = state
        value, grad = value_and_grad(point, state=memory)
        here = Minimum(point, value, jnp.abs(grad).max())
        improved = value < best.value
        best = jax.tree.map(lambda new, old: jnp.where(improved, new, old), here, best)
        updates, memory = solver.update(grad, memory, point, value=value, grad=grad, value_fn=loss)
        return point + updates, memory, best, improved & (here.slope > tolerance), count + 1

    worst = jnp.array(jnp.inf, start.dtype)
    state = (start, solver.init(start), Minimum(start, worst, worst), jnp.array(True), jnp.array(0))
    return jax.lax.while_loop(lambda s: s[3] & (s[4] < steps), step, state)[2]
