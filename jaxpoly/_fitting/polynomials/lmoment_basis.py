"""L-moments, and the linear map from them to a polynomial's coefficients.

Matching n + 1 probability weighted moments is the same as matching n + 1 L-moments. Written
against orthonormal Hermite polynomials, that system has condition 2e8 at degree 19, where the
paper's own has passed 1e14 by degree 12.
"""

import functools
import math

import numpy as np
import scipy.special

from jaxpoly._fitting.polynomials.sample_or_table import Source
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.polynomials import dot, hermite_basis, hermite_to_power
from jaxpoly._numerics.precision import compiled_if_traced, namespace
from jaxpoly._tables.series import damped, rule
from jaxpoly._tables.table import Table

MOST_DEGREE = 23  # beyond this, float64 no longer settles the coefficients


@functools.cache
def gauss_hermite() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a mean under the standard normal."""
    nodes, weights = scipy.special.roots_hermitenorm(600)
    kept = abs(nodes) < 16
    return nodes[kept], weights[kept] / math.sqrt(2 * math.pi)


def _legendre(t: Reals, count: int, size: float = math.inf) -> list[Reals]:
    """Legendre polynomials at t in [-1, 1]; for a finite `size`, their unbiased discrete kin."""
    terms = [0 * t, 0 * t + 1]
    for r in range(count - 1):
        up = 1 + r / (size - 1 - r)
        down = 1 + (2 * r + 1) / (size - 1 - r)
        terms.append(((2 * r + 1) * up * t * terms[-1] - r * down * terms[-2]) / (r + 1))
    return terms[1:]


@functools.cache
def _system(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """From Hermite coefficients to L-moments, and back."""
    z, weights = gauss_hermite()
    legendre = np.stack(_legendre(scipy.special.erf(z / math.sqrt(2)), degree + 1))
    system = legendre @ hermite_basis(z, degree, weights).T
    r, k = np.indices(system.shape)  # the other entries vanish by symmetry or orthogonality
    system = np.where(((r + k) % 2 == 0) & ((r == 0) == (k == 0)), system, 0)
    return system, np.linalg.inv(system)


def coefficients_of(lmoments: Reals) -> Reals:
    """The a_k of the polynomial with the L-moments λ_1 … λ_(n+1)."""
    degree, dtype = len(lmoments) - 1, lmoments.dtype
    system, inverse = (matrix.astype(dtype) for matrix in _system(degree))
    hermite = dot(inverse, lmoments)
    if dtype == np.float64:  # in float32, a correction at a high degree would only add noise
        hermite = hermite + dot(inverse, lmoments - dot(system, hermite))
    return dot(hermite_to_power(degree).astype(dtype), hermite)


@compiled_if_traced
def lmoments_of(source: Source, count: int) -> Reals:
    """λ_1 … λ_count of a distribution, or their unbiased estimates from a sorted sample."""
    xp = namespace(source)
    if isinstance(source, Table):
        z, weights = rule(source.lefts, xp.arange(-6, 6, 0.125, dtype=source.pieces.dtype))
        mean = source.series.mean
        weights = weights * xp.exp(normal.log_density(z) / 2)
        centred = weights * damped(source.pieces, source.ends, z, mean, 1.0)
        basis = _legendre(normal.ndtr(z) - normal.ndtr(-z), count)
    else:
        mean, size = source.mean(), len(source)
        centred = (source - mean) / size
        basis = _legendre(xp.linspace(-1, 1, size, dtype=source.dtype), count, size)
    return xp.stack([mean, *(xp.sum(term * centred) for term in basis[1:])])
