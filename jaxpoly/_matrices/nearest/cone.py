"""Projection onto the positive semidefinite cone, and its generalised derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

Matrix = Float[Array, "d d"]


def product(left: Array, right: Array) -> Array:
    """`left @ right`, in full precision on a GPU too."""
    return jnp.matmul(left, right, precision="highest")


def symmetrise(matrix: Matrix) -> Matrix:
    """The mean of a matrix and its transpose."""
    return 0.5 * (matrix + matrix.T)


class Spectrum(NamedTuple):
    """The eigenvalues, ascending, and eigenvectors of a symmetric matrix A."""

    values: Float[Array, " d"]
    vectors: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> "Spectrum":
        """Only the lower triangle is read."""
        return cls(*jnp.linalg.eigh(matrix, symmetrize_input=False))

    def rounding(self) -> Float[Array, ""]:
        """The error to expect in an eigenvalue, or in an entry of the projection."""
        return jnp.finfo(self.values.dtype).eps * jnp.abs(self.values).max()

    def projection(self) -> Matrix:
        """A₊, which is A with its negative eigenvalues set to zero."""
        return symmetrise(product(self.vectors * jnp.maximum(self.values, 0), self.vectors.T))

    def slopes(self) -> Matrix:
        """Ω, the divided differences of max(λ, 0): A₊ changes by P (Ω ∘ Pᵀ dA P) Pᵀ."""
        positive = jnp.maximum(self.values, 0)
        size = jnp.abs(self.values)
        # Unlike (λ₊ - μ₊) / (λ - μ), this form holds at repeated eigenvalues too.
        total = size[:, None] + size
        return (positive[:, None] + positive) / jnp.where(total > 0, total, 1)

    def correlation(self) -> Matrix:
        """A₊ scaled to a unit diagonal; as a Gram matrix it is semidefinite to rounding."""
        factor = self.vectors * jnp.sqrt(jnp.maximum(self.values, 0))
        length = jnp.linalg.norm(factor, axis=1, keepdims=True)
        factor = factor / jnp.where(length > 0, length, 1)
        gram = jnp.clip(symmetrise(product(factor, factor.T)), -1, 1)
        return jnp.where(jnp.eye(len(gram), dtype=bool), 1, gram)
