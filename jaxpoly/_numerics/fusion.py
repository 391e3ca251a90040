"""Steering XLA's CPU compiler."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxpoly._numerics.meshes import varying_as

_T = TypeVar("_T")


def own_loop(function: Callable[..., _T], *args: Any) -> _T:
    """`function(*args)`, which on a CPU runs as a loop apart from its neighbours.

    XLA fuses a chain of elementwise steps into one loop. One table lookup in it makes the whole
    loop scalar, and a write into a larger array confines it to one thread. The CPU compiler drops
    `optimization_barrier` before it fuses, but it never fuses across a conditional. A GPU is
    better off with the fused loop, and gets it.
    """

    function = jax.jit(function)  # traced once for its three uses

    def unreached(*args: Any) -> _T:
        shapes = jax.eval_shape(function, *args)
        return jax.tree.map(
            lambda like: varying_as(jnp.zeros(like.shape, like.dtype), like), shapes
        )

    def apart(*args: Any) -> _T:
        always = jax.lax.optimization_barrier(jnp.array(True))
        return jax.lax.cond(always, function, unreached, *args)

    return on_cpu(apart, function, *args)


def on_cpu(tuned: Callable[..., _T], plain: Callable[..., _T], *args: Any) -> _T:
    """Choose, when the code is compiled for a platform, between two ways to the same numbers."""
    return jax.lax.platform_dependent(*args, cpu=tuned, default=plain)
