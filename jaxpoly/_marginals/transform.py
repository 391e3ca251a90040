"""Any increasing JAX function of a standard normal, as a marginal."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from jaxpoly._marginals.base import Marginal, Tabulated, pending
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._tables import function


@standard_promotion
def from_transform(f: Callable[[Float[Array, ""]], Float[Array, ""]]) -> Marginal:
    """The marginal X = f(Z) of an increasing JAX function. Gradients reach what `f` closes over.

    Example:
        >>> import jax, jax.numpy as jnp, jaxpoly as jp
        >>> def mean(sigma):
        ...     return jp.from_transform(lambda z: jnp.exp(sigma * z)).mean
        >>> print(f"{mean(1.0):.3f} {jax.grad(mean)(1.0):.3f}")
        1.649 1.649
    """
    table, requirements, error = function.tabulate(f, "f")
    return Tabulated(table, np.asarray(error), _pending=pending(requirements))
