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

# Φ(-t) · t / φ(t) for large t, in powers of 1 / t².
_MILLS_SERIES = [1, -1, 3, -15, 105, -945]


def _special(x: Any) -> Any:
    return jax.scipy.special if isinstance(x, jax.Array) else scipy.special


def ndtr(z: Same) -> Same:
    """Φ(z)."""
    return _special(z).erfc(z * -math.sqrt(0.5)) / 2


def ndtri(p: Reals | float) -> Any:
    """Φ⁻¹(p)."""
    return _special(p).ndtri(p)


def log_ndtr(z: Same) -> Same:
    """log Φ(z), accurate in both tails."""
    return cast(Same, _log_ndtr(z) if isinstance(z, jax.Array) else scipy.special.log_ndtr(z))


@jax.jit
def _log_ndtr(z: jax.Array) -> jax.Array:
    """JAX's own has too short a series, and rounds 1 - Φ(-z) too early in the upper tail."""
    is_lower = z < 0
    is_far = z < (-30 if z.dtype == jnp.float64 else -10)  # Φ(z) is about to underflow
    # Each formula gets a harmless stand-in where it is not used, which keeps gradients finite.
    lesser_tail = ndtr(jnp.where(is_far, 0, jnp.where(is_lower, z, -z)))
    depth = jnp.where(is_far, -z, 10)
    mills_ratio = horner(_MILLS_SERIES, 1 / depth**2) / depth
    factor = jnp.where(is_far, mills_ratio, jnp.where(is_lower, lesser_tail, 1))
    lower = jnp.log(factor) + jnp.where(is_far, log_density(depth), 0)
    return jnp.where(is_lower, lower, jnp.log1p(-lesser_tail))


def ndtri_exp(log_p: Reals) -> Reals:
    """The inverse of `log_ndtr`, for probabilities of at most a half."""
    if not isinstance(log_p, jax.Array):
        return scipy.special.ndtri_exp(log_p)
    far = log_p < (-600 if log_p.dtype == jnp.float64 else -50)  # p is about to underflow
    deep = jnp.where(far, log_p, -50)
    z = -jnp.sqrt(-2 * deep - jnp.log(-4 * math.pi * deep))  # from Φ(z) ≈ φ(z) / -z
    z += (log_ndtr(z) - deep) / (z + 1 / z)  # a Newton step
    return jnp.where(far, z, ndtri(jnp.exp(jnp.where(far, -1, log_p))))


def log_density(z: Same) -> Same:
    """log φ(z)."""
    return cast(Same, -0.5 * z * z - 0.5 * math.log(2 * math.pi))


def score(below: Same, above: Same) -> Same:
    """The z with these probabilities below and above it, taken from the smaller of the two."""
    xp = namespace(below)
    is_lower = below <= above
    return xp.where(is_lower, 1, -1) * ndtri(xp.where(is_lower, below, above))
