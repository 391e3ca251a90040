"""A user's function of one vector, in a form that compiled code can be cached by."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._numerics.precision import is_traced


class Integrand:
    """Applies a function to blocks. Two are equal if they lower to the same program.

    Were they compared by identity, each new lambda would compile anew, and a function that reads
    a changed global would silently keep the old value.
    """

    def __init__(self, function: Callable[[Array], Any], d: int):
        if not callable(function):
            raise TypeError(f"`f` must be a JAX function of one vector, not {function!r}.")
        self._function = lambda x: function(x)  # a new object, which JAX has no cached trace of
        self._vector = jax.ShapeDtypeStruct((d,), jnp.result_type(float))
        program, result = jax.make_jaxpr(self._function, return_shape=True)(self._vector)
        self.shapes, self.structure = jax.tree.flatten(result)
        self.closes_over_tracers = is_traced(program.consts)
        if any(jnp.issubdtype(shape.dtype, jnp.complexfloating) for shape in self.shapes):
            raise TypeError("`f` returned complex numbers: return the real and imaginary parts.")

    def __call__(self, block: Float[Array, "d rows"]) -> list[Float[Array, "... rows"]]:
        results = jax.vmap(self._function, in_axes=1, out_axes=-1)(block)
        return [leaf.astype(float) for leaf in jax.tree.leaves(results)]

    @functools.cached_property
    def _fingerprint(self) -> bytes:
        program = jax.jit(self._function).lower(self._vector).as_text()
        return hashlib.sha256(program.encode()).digest()

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Integrand) and self._fingerprint == other._fingerprint
