"""Derivatives that the paths of the draws cannot give, because something on the way jumps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Copula
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.derivatives import watched
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._tables.stack import Stack

_T = TypeVar("_T")


@jax.custom_jvp
def log_weights(copula: Copula, latent: Float[Array, "d rows"]) -> Float[Array, " rows"]:
    """Zero, with the derivatives of the log density of `latent`, which is held fixed.

    A mean weighted by its exponential has the score-function gradient. Since the weights are
    normalised, that is a covariance, to which a constant in the values adds no noise.
    """
    return jnp.zeros_like(latent[0])


@log_weights.defjvp
@standard_promotion
def _log_weights_jvp(
    primals: tuple[Any, Array], tangents: tuple[Any, Array]
) -> tuple[Array, Array]:
    copula, latent = primals
    of_copula, _ = tangents
    _, score = jax.jvp(lambda moved: moved.latent_log_density(latent), (copula,), (of_copula,))
    return log_weights(copula, latent), score


def minding_jumps(
    tables: Stack, dependence: _T, tell: Callable[[list[bool]], None] | None = None
) -> _T:
    """`dependence`, guarded against a derivative that would miss the jumps of the draws.

    Where the tables are known to jump, such a derivative calls `tell`. Where only a run can show
    a gap in a support, it raises then.
    """
    if tables.has_jumps:
        return watched(dependence, tell) if tell else dependence
    if tables.gaps is None:
        return dependence
    message = (
        "A mixture with traced parameters has a gap, across which the draws jump as the "
        "correlation changes. Build that mixture outside `jit` and `grad`, and differentiate "
        "`expect`, which then accounts for the jumps."
    )
    return refuse_gradient(dependence, dependence, tables.gaps > 0, message)
