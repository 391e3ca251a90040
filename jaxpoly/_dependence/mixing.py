"""Z = L U, with each row's rounding independent of how many rows are drawn with it."""

import functools

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxpoly._numerics.fusion import on_cpu, own_loop
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._tables.stack import Block

# Below this size XLA's CPU product picks a kernel, and so an order of summation, by the shape.
_STEADY_PRODUCT = 64
_CHAINS = 4


@jax.custom_jvp
def mix(factor: Float[Array, "d k"], independent: Float[Array, "k rows"]) -> Block:
    if max(factor.shape) >= _STEADY_PRODUCT:
        return dot(factor, independent)
    return on_cpu(lambda *args: own_loop(_term_by_term, *args), dot, factor, independent)


@functools.partial(mix.defjvp, symbolic_zeros=True)
@standard_promotion
def _mix_jvp(primals: tuple[Array, Block], tangents: tuple) -> tuple[Block, Block]:
    factor, normals = primals
    moved = [(tangents[0], normals), (factor, tangents[1])]
    terms = [dot(a, b) for a, b in moved if SymbolicZero not in (type(a), type(b))]
    return mix(factor, normals), functools.reduce(jax.lax.add, terms)


def _term_by_term(factor: Float[Array, "d k"], independent: Float[Array, "k rows"]) -> Block:
    terms = [factor[:, k, None] * independent[None, k] for k in range(len(independent))]
    chains = [sum(terms[k + _CHAINS :: _CHAINS], terms[k]) for k in range(min(_CHAINS, len(terms)))]
    return sum(chains[1:], chains[0])
