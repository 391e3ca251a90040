"""Linear algebra for NumPy and JAX alike, whose derivatives keep full precision on a GPU."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxpoly._numerics.arrays import AnyArray, Matrix
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace, standard_promotion


def solve_lower(lower: Matrix, right: Float[AnyArray, "d rows"]) -> Float[AnyArray, "d rows"]:
    """`lower⁻¹ @ right`, for a lower triangular matrix."""
    xp = namespace(lower, right)
    linalg: Any = scipy.linalg if xp is np else jax.scipy.linalg
    if right.shape[1] <= len(lower):
        return linalg.solve_triangular(lower, right, lower=True, check_finite=False)
    # For many columns a product is quicker than substitution, and the inverse costs less than it.
    return dot(solve_lower(lower, xp.eye(len(lower), dtype=lower.dtype)), right)


def qr(tall: Float[AnyArray, "m k"]) -> tuple[Float[AnyArray, "m k"], Float[AnyArray, "k k"]]:
    """The reduced QR factors of a matrix of full rank."""
    orthogonal, triangle = np.linalg.qr(tall) if namespace(tall) is np else _qr(tall)
    return orthogonal, triangle


@jax.custom_jvp
def _qr(tall: Any) -> tuple[Array, Array]:
    orthogonal, triangle = jnp.linalg.qr(tall)
    return orthogonal, triangle


@_qr.defjvp
@standard_promotion
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """JAX's own rule multiplies at the default precision, which is TF32 on a GPU."""
    orthogonal, triangle = _qr(*primals)
    change = solve_lower(triangle.T, tangents[0].T).T  # dA R⁻¹
    within = dot(orthogonal.T, change)  # Qᵀ dQ, which is skew, plus dR R⁻¹, which is triangular
    rotation = jnp.tril(within, -1) - jnp.tril(within, -1).T
    of_orthogonal = change + dot(orthogonal, rotation - within)
    return (orthogonal, triangle), (of_orthogonal, dot(within - rotation, triangle))
