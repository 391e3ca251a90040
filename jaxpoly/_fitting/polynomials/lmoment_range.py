"""Which L-moment ratios a distribution can have.

Integrating by parts, τ_r is the mean of 2 P'_(r-1)(t) / (r (r - 1)) under a probability measure on
-1 < t < 1, namely u (1 - u) dQ(u) / λ_2 with t = 2u - 1. So the ratios are possible exactly where
the matrices of Hausdorff's moment problem are positive definite.
"""

import functools

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxpoly._numerics.arrays import AnyArray, Flag
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace


@functools.cache
def _matrices(count: int) -> tuple[Float[np.ndarray, "size size ratios"], ...]:
    """Two matrices in the Legendre basis, each linear in (1, τ_3, …), of `count` ratios."""
    t, _ = legendre.leggauss(count + 1)
    r = np.arange(2, count + 3)
    kernels = (
        legendre.legval(t, legendre.legder(np.eye(count + 2)))[1:] * 2 / (r * (r - 1))[:, None]
    )
    # Signed weights at t that give every polynomial up to this degree its mean.
    weights = np.linalg.inv(kernels)
    half = count // 2
    # Each matrix's weight function, and the highest degree of its basis.
    for_odd = [(1 + t, half), (1 - t, half)]
    for_even = [(1, half), (1 - t**2, half - 1)]
    factors = for_odd if count % 2 else for_even
    bases = [(factor * np.ones_like(t), legendre.legvander(t, top)) for factor, top in factors]
    return tuple(np.einsum("n,ni,nj,nr->ijr", factor, p, p, weights) for factor, p in bases)


def _filled(ratios: Float[AnyArray, " ratios"]) -> list[Float[AnyArray, "size size"]]:
    with_one = namespace(ratios).pad(ratios, (1, 0), constant_values=1)
    return [dot(matrix.astype(ratios.dtype), with_one) for matrix in _matrices(len(ratios))]


def are_possible(ratios: Float[AnyArray, " ratios"]) -> Flag:
    """Whether a continuous distribution has τ_3, τ_4, … equal to these, of which there are some."""
    first, second = (namespace(ratios).linalg.eigvalsh(matrix)[0] for matrix in _filled(ratios))
    return (first > 0) & (second > 0)


def next_range(ratios: Float[np.ndarray, " ratios"]) -> tuple[float, float]:
    """The open interval that these possible ratios leave for the next one."""
    bounds = []
    # The next ratio enters the last corner of each matrix alone.
    for matrix, linear in zip(
        _filled(np.append(ratios, 0)), _matrices(len(ratios) + 1), strict=True
    ):
        explained = matrix[-1, :-1] @ np.linalg.solve(matrix[:-1, :-1], matrix[:-1, -1])
        bounds.append((explained - matrix[-1, -1]) / linear[-1, -1, -1])
    return min(bounds), max(bounds)
