"""Chebyshev series: fitting them, and summing them in NumPy or JAX alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.loops import scan


def chebyshev_fit(count: int) -> np.ndarray:
    """The matrix from values at Chebyshev's points to the terms of the series through them."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))


def chebyshev_to_powers(count: int) -> np.ndarray:
    """The matrix from the terms of a series to the coefficients of x⁰, x¹, …."""
    matrix = np.zeros((count, count))
    for degree in range(count):
        matrix[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    return matrix


def clenshaw(
    terms: Reals, x: Reals, zeros: Reals, select: Callable[[Any], Any] = lambda term: term
) -> Reals:
    """Σ select(terms[k]) · T_k(x), in a loop, so that a long series is quick to compile.

    `zeros` has the shape of the result. With `select`, each x can have a series of its own
    without a copy of all its terms.
    """

    def step(sums: tuple[Reals, Reals], term: Any) -> tuple[tuple[Reals, Reals], None]:
        last, before_last = sums
        return (select(term) + 2 * x * last - before_last, last), None

    (last, before_last), _ = scan(step, (zeros, zeros), terms[::-1])
    return last - x * before_last
