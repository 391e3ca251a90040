"""The standard normal's functions, for NumPy and JAX arrays alike."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import jax.scipy.special
import scipy.special

from jaxpoly._numerics.arrays import Reals, Same
from jaxpoly._numerics.polynomials import horner
from jaxpoly._numerics.precision import namespace


def _special(x: Any) -> Any:
    return jax.scipy.special if isinstance(x, jax.Array) else scipy.special


def ndtr(z: Same) -> Same:
    return _special(z).erfc(z * -math.sqrt(0.5)) / 2


def ndtri(p: Reals | float) -> Any:
    return _special(p).ndtri(p)


def log_ndtr(z: Same) -> Same:
    return cast(Same, _log_ndtr(z) if isinstance(z, jax.Array) else scipy.special.log_ndtr(z))


@jax.jit
def _log_ndtr(z: jax.Array) -> jax.Array:
    """JAX's own has too short a series, and rounds 1 - Φ(-z) too early in the upper tail."""
    far = z < (-30 if z.dtype == jnp.float64 else -10)
    tail = ndtr(jnp.where(far, 0, jnp.where(z < 0, z, -z)))
    depth = jnp.where(far, -z, 10)
    mills = horner([1, -1, 3, -15, 105, -945], 1 / depth**2) / depth
    lower = jnp.log(jnp.where(far, mills, jnp.where(z < 0, tail, 1)))
    return jnp.where(z < 0, lower + jnp.where(far, log_density(depth), 0), jnp.log1p(-tail))


def ndtri_exp(log_p: Reals) -> Reals:
    """The inverse of `log_ndtr`, for probabilities of at most a half."""
    if not isinstance(log_p, jax.Array):
        return scipy.special.ndtri_exp(log_p)
    far = log_p < (-600 if log_p.dtype == jnp.float64 else -50)
    deep = jnp.where(far, log_p, -50)
    z = -jnp.sqrt(-2 * deep - jnp.log(-4 * math.pi * deep))
    z += (log_ndtr(z) - deep) / (z + 1 / z)  # a Newton step
    return jnp.where(far, z, ndtri(jnp.exp(jnp.where(far, -1, log_p))))


def log_density(z: Same) -> Same:
    return cast(Same, -0.5 * z * z - 0.5 * math.log(2 * math.pi))


def score(below: Same, above: Same) -> Same:
    """The z with these probabilities below and above it, taken from the smaller of the two."""
    xp = namespace(below)
    return xp.where(below <= above, 1, -1) * ndtri(xp.where(below <= above, below, above))
