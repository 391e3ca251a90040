"""The standard normal's functions, for NumPy and JAX arrays alike."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import scipy.special

from jaxpoly._numerics.precision import Numbers, namespace


def _special(x: Any) -> Any:
    return jax.scipy.special if isinstance(x, jax.Array) else scipy.special


def ndtr(z: Numbers) -> Numbers:
    return _special(z).ndtr(z)


def ndtri(p: Numbers) -> Numbers:
    return _special(p).ndtri(p)


def log_ndtr(z: Numbers) -> Numbers:
    if isinstance(z, jax.Array):
        # The default series is short, and 1 - Φ(-z) rounds too early in the upper tail.
        lower = jax.scipy.special.log_ndtr(jnp.where(z < 0, z, -z), series_order=8)
        return jnp.where(z < 0, lower, jnp.log1p(-jnp.exp(lower)))
    return scipy.special.log_ndtr(z)


def log_density(z: Numbers) -> Numbers:
    return -0.5 * z * z - 0.5 * math.log(2 * math.pi)


def score(below: Numbers, above: Numbers) -> Numbers:
    """The z with these probabilities below and above it, taken from the smaller of the two."""
    xp = namespace(below)
    return xp.where(below <= above, 1, -1) * ndtri(xp.where(below <= above, below, above))
