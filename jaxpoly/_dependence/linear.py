"""Copulas whose `mix` is a linear map M, too large to hold as a matrix: fields and series.

Their scores are jointly normal with the correlation M Mᵀ, so every question can be answered from
`mix` and its transpose. A subclass overrides what its own structure answers more quickly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpoly._dependence.base import Chosen, Copula, Correlations
from jaxpoly._dependence.dense import Dense
from jaxpoly._matrices.factor import factorise
from jaxpoly._matrices.solving import whitened_twice
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Matrix, Reals
from jaxpoly._numerics.precision import as_numbers, namespace, setup, standard_promotion

MOST_FACTORED = 10_000  # entries, whose whole correlation matrix is formed for a density
_AT_ONCE = 2**24  # values, in the columns that are mixed together


class Linear(Copula):
    """A Gaussian copula that is known by its `mix` alone."""

    def normal_corr(self, first: Indices, second: Indices) -> Reals:
        rows, row_of = np.unique(first, return_inverse=True)
        columns, column_of = np.unique(second, return_inverse=True)
        covariance = setup(_covariance)(self, rows.astype(np.int32), columns.astype(np.int32))
        pairs = covariance[row_of.reshape(first.shape), column_of.reshape(second.shape)]
        return namespace(pairs).where(first == second, 1, pairs)

    def selected(self, chosen: Chosen) -> Dense:
        normal = self._matrix(chosen)
        return Dense.of(Correlations(normal, normal, normal), factorise(normal))

    def unmix(self, scores: Float[AnyArray, "size rows"]) -> Float[AnyArray, "width rows"]:
        """The shortest normals, Mᵀ (M Mᵀ)⁻¹ z."""
        factor = factorise(self._matrix(self._all_entries()))
        weights = whitened_twice(factor.matrix, as_numbers(scores), factor.singular)
        return setup(_transposed)(self, weights)

    def ready_for_density(self) -> Copula:
        return self.selected(self._all_entries())

    def log_density(self, scores: Float[AnyArray, "size rows"]) -> Float[AnyArray, " rows"]:
        return self.ready_for_density().log_density(scores)

    @property
    def linked(self) -> Bool[AnyArray, " size"]:
        return np.full(self.size, self.size > 1)

    @property
    def singular(self) -> Flag:
        return self.ready_for_density().singular

    def _all_entries(self) -> Chosen:
        if self.size > MOST_FACTORED:
            raise ValueError(
                f"`log_prob` and `to_normal` factor the correlation matrix of all {self.size:,} "
                f"points, and the limit is {MOST_FACTORED:,}. Take some of them with `select`."
            )
        return np.arange(self.size, dtype=np.int32)

    def _matrix(self, chosen: Chosen) -> Matrix:
        return as_numbers(self.normal_corr(chosen[:, None], chosen[None]))


@jax.jit
@standard_promotion
def _transposed(copula: Linear, weights: Float[Array, "size rows"]) -> Float[Array, "width rows"]:
    """Mᵀ @ weights, which is the backward pass of `mix`."""
    _, backward = jax.vjp(copula.mix, jnp.zeros((copula.width, weights.shape[1])))
    return backward(weights)[0]


@jax.jit
@standard_promotion
def _covariance(
    copula: Linear, rows: Int[Array, " rows"], columns: Int[Array, " columns"]
) -> Float[Array, "rows columns"]:
    """Column j of M Mᵀ is M (Mᵀ eⱼ)."""

    def column(entry: Array) -> Array:
        unit = jnp.zeros((copula.size, 1)).at[entry].set(1)
        return copula.mix(_transposed(copula, unit))[rows, 0]

    return jax.lax.map(column, columns, batch_size=max(_AT_ONCE // copula.width, 1)).T
