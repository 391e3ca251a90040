"""A user's function of one vector, traced once, in a form that compiled code can be cached by."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._numerics.programs.indices import require_indices_in_range
from jaxpoly._numerics.programs.reach import reached
from jaxpoly._numerics.programs.slopes import with_scale_safe_derivatives
from jaxpoly._numerics.programs.strays import evaluated_with_nan, looks_up
from jaxpoly._sampling.estimate.program import Response, responses, signature
from jaxpoly._tables.stack import Block


class Integrand:
    """Applies a function to blocks. Two are equal if they are provably the same program.

    Were they compared by identity, each new lambda would compile anew, and a function that reads
    a changed global would silently keep the old value. The arrays that a function closes over are
    no part of the program: they are passed to it, as `constants`.

    Attributes:
        shapes: The shape and type of each leaf of the function's result.
        structure: The tree that holds those leaves.
        responses: How each leaf depends on the vector.
    """

    def __init__(self, program: Any, result: Any):
        self._program = program
        self._runnable = with_scale_safe_derivatives(program)
        self._looks_up = looks_up(program)
        self.shapes, self.structure = jax.tree.flatten(result)
        self.responses = self.responses_to([False] * len(program.constvars), vector=True)

    def responses_to(self, constants: Sequence[bool], *, vector: bool) -> list[Response]:
        """How each leaf of the result depends on the chosen constants, and on the vector."""
        variables = [*self._program.constvars, *self._program.invars]
        chosen = zip(variables, [*constants, vector], strict=True)
        inputs = {variable: Response.SMOOTH for variable, is_chosen in chosen if is_chosen}
        return responses(self._program, inputs)

    def reached_by(self, variables: Bool[np.ndarray, " d"]) -> list[np.ndarray]:
        """For each entry of each leaf of the result, whether it may depend on these variables."""
        return reached(self._program, [variables])

    @property
    def nan_hint(self) -> str:
        """For a warning of NaN: a cause that the user would not think of."""
        if not self._looks_up:
            return ""
        return (
            " An index past the end of an array gives NaN too. If the last entry is meant, write "
            '`array.at[index].get(mode="clip")`.'
        )

    def of_one(self, constants: Sequence[Any], vector: Array) -> list[Any]:
        """The leaves of the result for one flattened draw."""
        evaluate = evaluated_with_nan if self._looks_up else jax.core.eval_jaxpr
        return evaluate(self._runnable, constants, vector)

    def __call__(self, constants: Sequence[Any], block: Block) -> list[Float[Array, "..."]]:
        """The leaves of the result, each with the rows on a new last axis."""
        of_one = functools.partial(self.of_one, constants)
        leaves = jax.vmap(of_one, in_axes=1, out_axes=-1)(block)
        return [leaf.astype(float) for leaf in leaves]

    @functools.cached_property
    def _signature(self) -> Hashable:
        return signature(self._program)

    def __hash__(self) -> int:
        return hash(self._signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Integrand) and self._signature == other._signature


def traced(
    function: Callable[[Array], Any], shape: tuple[int, ...], what: str = "f"
) -> tuple[Integrand, list[Any]]:
    """The program of `function` for one draw of this shape, and the constants that it closes over.

    The program takes the draw flattened, as a column of a block is.
    """
    if not callable(function):
        raise TypeError(f"`{what}` must be a JAX function of one draw, not {function!r}.")
    flat = jax.ShapeDtypeStruct((math.prod(shape),), jnp.result_type(float))
    # The lambda is a new object, of which JAX has no stale trace.
    closed, result = jax.make_jaxpr(lambda x: function(x.reshape(shape)), return_shape=True)(flat)
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(result)):
        raise TypeError(f"`{what}` returned complex numbers: return the real and imaginary parts.")
    require_indices_in_range(closed, what)
    return Integrand(closed.jaxpr, result), list(closed.consts)
