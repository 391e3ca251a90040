"""From scores back to the normals that a square factor of R_Z mixes into them."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpoly._numerics.arrays import AnyArray, Flag, Matrix, Reals
from jaxpoly._numerics.linear import solve_lower
from jaxpoly._numerics.loops import branch, in_any_batch
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import compiled_if_traced, if_concrete, namespace, stop_gradient

Block = Float[AnyArray, "d rows"]


def solved(factor: Matrix, scores: Block) -> tuple[Block, Reals]:
    """The normals that an invertible factor mixes to these scores, and its log determinant."""
    xp = namespace(factor, scores)
    return branch(
        _is_triangular(factor),
        lambda: (solve_lower(factor, scores), xp.log(xp.diagonal(factor)).sum()),
        lambda: (xp.linalg.solve(factor, scores), xp.linalg.slogdet(factor)[1]),
    )


@compiled_if_traced
def shortest(factor: Matrix, scores: Block, singular: Flag) -> Block:
    """The shortest normals that any factor mixes to these scores, which may be infinite."""
    xp = namespace(factor, scores)
    awkward = in_any_batch(singular | ~xp.isfinite(stop_gradient(scores)).all())
    return branch(
        _is_triangular(factor) & xp.logical_not(awkward),
        lambda: solve_lower(factor, scores),
        lambda: _by_inverse(factor, scores, singular),
    )


def whitened_twice(factor: Matrix, scores: Block, singular: Flag) -> Block:
    """R_Z⁻¹ @ scores; with the pseudo-inverse, if R_Z is singular."""
    normals = shortest(factor, scores, singular)
    # With its rows and columns in reverse order, the transposed factor is lower triangular again.
    return shortest(factor.T[::-1, ::-1], normals[::-1], singular)[::-1]


def _is_triangular(factor: Matrix) -> Flag:
    """It is Cholesky's, unless R_Z is nearly singular."""
    xp = namespace(factor)
    return xp.logical_not(in_any_batch(xp.triu(stop_gradient(factor) != 0, 1).any()))


def _by_inverse(factor: Matrix, scores: Block, singular: Flag) -> Block:
    xp: Any = namespace(factor, scores)
    eps = np.finfo(factor.dtype).eps
    if if_concrete(lambda flag: not flag, singular, otherwise=False):
        inverse = xp.linalg.inv(factor)
    else:
        inverse = xp.linalg.pinv(factor, 10 * len(factor) * eps)
    finite = xp.isfinite(scores)
    normals = dot(inverse, xp.where(finite, scores, 0))

    # An infinite score must reach only the normals that depend on it.
    signs = xp.where(abs(inverse) > 64 * eps, xp.sign(inverse), 0)
    infinities = dot(abs(signs), 1.0 - finite)
    net_sign = dot(signs, xp.where(finite, 0, xp.nan_to_num(xp.sign(scores))))
    infinite = xp.where(abs(net_sign) == infinities, net_sign * np.inf, np.nan)
    return xp.where(infinities == 0, normals, infinite)
