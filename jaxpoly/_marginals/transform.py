"""Any JAX function of a standard normal that never falls, as a marginal."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from jaxpoly._marginals.base import Marginal, Tabulated, pending
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._tables import function


@standard_promotion
def from_transform(f: Callable[[Float[Array, ""]], Float[Array, ""]]) -> Marginal:
    """The marginal X = f(Z) of a JAX function that never falls.

    A flat part, as `jnp.clip` makes, is a point mass. Gradients reach what `f` closes over, but
    a function with a flat part must close over plain numbers only.

    Example:
        >>> import jax, jax.numpy as jnp, jaxpoly as jp
        >>> def mean(sigma):
        ...     return jp.from_transform(lambda z: jnp.exp(sigma * z)).mean
        >>> print(f"{mean(1.0):.3f} {jax.grad(mean)(1.0):.3f}")
        1.649 1.649
        >>> layer = jp.from_transform(lambda z: jnp.clip(jnp.exp(z) - 1, 0, 4))
        >>> print(f"{layer.cdf(0.0):.3f} {layer.mean:.3f}")
        0.500 0.709
    """
    table, requirements, error = function.tabulate_function(f, "f")
    return Tabulated(table, np.asarray(error), _pending=pending(requirements))
