"""Stepping in when a value is differentiated: to warn, to refuse, or to hold it constant."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.ref import AbstractRef

from jaxpoly._numerics.precision import is_traced

_T = TypeVar("_T")

# rule(value, context, tangent of the value, tangent of the context) gives the tangent to pass on.
Rule = Callable[[Any, Any, Any, Any], Any]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def intercept(rule: Rule, value: _T, context: Any) -> _T:
    """`value`, unchanged. Each derivative that is taken of it, of any order, goes through `rule`.

    `context` holds any other arrays that the rule needs, since it may not close over traced ones.
    The rule runs while the derivative is traced, and `moves` tells it which leaves take part.
    """
    return value


@functools.partial(intercept.defjvp, symbolic_zeros=True)
def _intercept_jvp(rule: Rule, primals: Any, tangents: Any) -> Any:
    tangent = rule(*primals, *tangents)
    return intercept(rule, *primals), tangent


def moves(tangent: Any) -> bool:
    """Whether the leaf that has this tangent depends on what is being differentiated."""
    return not isinstance(tangent, SymbolicZero)


def watched(tree: _T, notify: Callable[[list[bool]], None]) -> _T:
    """`tree`, unchanged. Its derivative calls `notify` with a flag for each leaf: if it moves."""
    leaves, structure = jax.tree.flatten(tree)
    count = len(leaves)
    by_place = {place: leaf for place, leaf in enumerate(leaves) if _may_move(leaf)}
    if not by_place:  # a concrete call should pay nothing
        return tree

    def report(_value: Any, _context: None, tangents: dict[int, Any], _: None) -> Any:
        notify([place in tangents and moves(tangents[place]) for place in range(count)])
        return tangents

    by_place = intercept(report, by_place, None)
    return structure.unflatten([by_place.get(place, leaf) for place, leaf in enumerate(leaves)])


def _may_move(leaf: Any) -> bool:
    """Only a traced array of floats can be differentiated."""
    if not is_traced(leaf) or isinstance(jax.typeof(leaf), AbstractRef):
        return False
    return jnp.issubdtype(leaf.dtype, jnp.floating)
