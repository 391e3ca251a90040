"""A float64 exponential that a CPU runs in half the time of XLA's, which divides."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics.polynomials import estrin

_TAYLOR = [1 / math.factorial(k) for k in range(2, 14)]
# log 2 in two parts, so that multiples of the first are exact.
_LOG_2 = (0.693145751953125, 1.4286068203094173e-06)


@jax.custom_jvp
def exp(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    if x.dtype != np.float64:
        return jnp.exp(x)
    # At the ends of this range the exponent's bits spell zero and infinity.
    doublings = jnp.clip(jnp.floor(x * (1 / math.log(2)) + 0.5), -1023, 1024)
    rest = jnp.clip(x - doublings * _LOG_2[0] - doublings * _LOG_2[1], -1, 1)
    power = ((doublings.astype(jnp.int32) + 1023).astype(jnp.int64) << 52).view(jnp.float64)
    return (1 + (rest + rest * rest * estrin(_TAYLOR, rest))) * power


@exp.defjvp
def _exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = exp(*primals)
    return value, value * tangents[0]
