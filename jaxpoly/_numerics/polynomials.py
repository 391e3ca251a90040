"""Evaluating polynomials, and the orthonormal Hermite basis He_k / √k!."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.precision import namespace, standard_promotion

Coefficients = Sequence[Reals | float] | Reals


def horner(coefficients: Coefficients, x: Reals | float) -> Any:
    """The polynomial at `x`; coefficients lie along the first axis, lowest power first."""
    total = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[power]
    return total


def slope_of(coefficients: Coefficients) -> list[Any]:
    """The coefficients of the polynomial's derivative."""
    return [power * c for power, c in enumerate(coefficients) if power]


def estrin(coefficients: Coefficients, x: Reals) -> Any:
    """As `horner`, in short independent chains, which a CPU runs about twice as fast."""
    terms = list(coefficients)
    while len(terms) > 1:
        odd_one = terms[-1:] if len(terms) % 2 else []
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = paired + odd_one  # the coefficients of a polynomial in x²
        x = x * x
    return terms[0]


def powers(x: Array, exponents: np.ndarray) -> Array:
    """x to whole powers, which broadcast with it. Every derivative is finite at zero."""

    @jax.custom_jvp
    @standard_promotion
    def by_squaring(x: Array) -> Array:
        result = jnp.ones(np.broadcast_shapes(x.shape, exponents.shape), x.dtype)
        for bit in range(int(exponents.max()).bit_length()):
            has_bit = (exponents // 2**bit) % 2 == 1
            result = jnp.where(has_bit, result * x, result)
            x = x * x
        return result

    @standard_promotion
    def change(tangent: Array, _: Array, x: Array) -> Any:
        return exponents.astype(x.dtype) * powers(x, np.maximum(exponents - 1, 0)) * tangent

    by_squaring.defjvps(change)
    return by_squaring(x)


def dot(a: Reals, b: Reals) -> Any:
    """A matrix product at full precision: GPUs otherwise round float32 factors to TF32."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def einsum(subscripts: str, a: Reals, b: Reals) -> Any:
    """At full precision, as `dot` is."""
    if namespace(a, b) is np:
        return np.einsum(subscripts, a, b, optimize=True)
    return jnp.einsum(subscripts, a, b, precision="highest")


def hermite_basis(z: Reals, degree: int, weight: Reals) -> Reals:
    """`weight · He_k(z) / √k!` for k = 0 … degree, along a new first axis."""
    xp = namespace(z, weight)
    roots = xp.sqrt(xp.arange(degree + 2, dtype=z.dtype))

    def step(pair: tuple[Reals, Reals], root_pair: Any) -> tuple[tuple[Reals, Reals], Reals]:
        """The three-term recurrence, from the functions k - 1 and k, and from √k and √(k + 1)."""
        previous, current = pair
        root, next_root = root_pair
        following = (z * current - root * previous) * (1 / next_root)
        return (current, following), current

    pair = xp.zeros_like(weight), weight
    root_pairs = xp.stack([roots[:-1], roots[1:]], axis=1)
    if xp is jnp:
        return jax.lax.scan(step, pair, root_pairs)[1]
    basis = np.empty((degree + 1, *weight.shape))
    for k, root_pair in enumerate(root_pairs.tolist()):
        pair, basis[k] = step(pair, root_pair)
    return basis


@functools.cache
def power_to_hermite(degree: int) -> np.ndarray:
    """The matrix that takes coefficients of z^n to coefficients of He_k / √k!."""
    matrix = np.zeros((degree + 1, degree + 1))
    for n in range(degree + 1):
        for pairs in range(n // 2 + 1):
            k = n - 2 * pairs
            count = math.factorial(n) // (2**pairs * math.factorial(pairs) * math.factorial(k))
            matrix[k, n] = count * math.sqrt(math.factorial(k))
    return matrix


@functools.cache
def hermite_to_power(degree: int) -> np.ndarray:
    """The inverse of `power_to_hermite`, in closed form."""
    k, n = np.indices((degree + 1, degree + 1))
    root_factorial = np.sqrt([float(math.factorial(i)) for i in range(degree + 1)])
    signs = np.where((n - k) % 4 == 0, 1.0, -1.0)
    return signs * power_to_hermite(degree) / np.outer(root_factorial, root_factorial)
