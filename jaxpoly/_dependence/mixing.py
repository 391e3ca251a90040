"""Z = L U, with each row's rounding independent of how many rows are drawn with it."""

import functools
import operator

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxpoly._numerics.fusion import on_cpu, own_loop
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._tables.stack import Block

# Below this size XLA's CPU product picks a kernel, and so an order of summation, by the shape.
_STEADY_PRODUCT = 64
_PARTIAL_SUMS = 4  # which a CPU can add up side by side


@jax.custom_jvp
def mix(factor: Float[Array, "d k"], independent: Float[Array, "k rows"]) -> Block:
    """`factor @ independent`. On a CPU, a small one is summed in a fixed order."""
    if max(factor.shape) >= _STEADY_PRODUCT:
        return dot(factor, independent)
    return on_cpu(functools.partial(own_loop, _term_by_term), dot, factor, independent)


@functools.partial(mix.defjvp, symbolic_zeros=True)
@standard_promotion
def _mix_jvp(primals: tuple[Array, Block], tangents: tuple) -> tuple[Block, Block]:
    """The product rule. A derivative needs no fixed order, and a plain product compiles faster."""
    factor, normals = primals
    factor_tangent, normals_tangent = tangents
    terms = []
    if not isinstance(factor_tangent, SymbolicZero):
        terms.append(dot(factor_tangent, normals))
    if not isinstance(normals_tangent, SymbolicZero):
        terms.append(dot(factor, normals_tangent))
    return mix(factor, normals), functools.reduce(jax.lax.add, terms)


def _term_by_term(factor: Float[Array, "d k"], independent: Float[Array, "k rows"]) -> Block:
    terms = [factor[:, k, None] * independent[None, k] for k in range(len(independent))]
    count = min(_PARTIAL_SUMS, len(terms))
    partial_sums = [functools.reduce(operator.add, terms[k::count]) for k in range(count)]
    return functools.reduce(operator.add, partial_sums)
