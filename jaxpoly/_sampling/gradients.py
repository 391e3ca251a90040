"""Derivatives that the paths of the draws cannot give, because something on the way jumps."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.ref import AbstractRef
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Copula
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.precision import is_traced, standard_promotion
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
    _, slope = jax.jvp(lambda moved: moved.latent_log_density(latent), (copula,), tangents[:1])
    return log_weights(copula, latent), slope


def minding_jumps(
    tables: Stack, dependence: _T, tell: Callable[[list[bool]], None] | None = None
) -> _T:
    """`dependence`, whose derivative calls `tell` if draws jump, or raises if a run finds so."""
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


def watched(tree: _T, notify: Callable[[list[bool]], None]) -> _T:
    """`tree`, unchanged. Its derivative calls `notify` with a flag for each leaf that moves."""
    leaves, structure = jax.tree.flatten(tree)
    # Only a tracer can be differentiated, and a concrete call should pay nothing.
    chosen = [is_traced(leaf) and _is_float(leaf) for leaf in leaves]
    if not any(chosen):
        return tree

    @jax.custom_jvp
    def watch(*leaves: Array) -> tuple[Array, ...]:
        return leaves

    @functools.partial(watch.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = (not isinstance(tangent, SymbolicZero) for tangent in tangents)
        notify([on and next(moving) for on in chosen])
        return watch(*primals), tangents

    passed = iter(watch(*(leaf for leaf, on in zip(leaves, chosen, strict=True) if on)))
    return structure.unflatten(
        [next(passed) if on else leaf for leaf, on in zip(leaves, chosen, strict=True)]
    )


def _is_float(leaf: Any) -> bool:
    is_reference = isinstance(jax.typeof(leaf), AbstractRef)
    return not is_reference and jnp.issubdtype(leaf.dtype, jnp.floating)
