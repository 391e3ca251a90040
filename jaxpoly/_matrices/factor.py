"""A square root of R_Z that exists for singular matrices too, and varies continuously.

Away from singularity it is Cholesky's factor. That factor jumps as a matrix turns singular, so
below a small eigenvalue it gives way to the symmetric root, rotated to join it without a seam.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxpoly._numerics.arrays import Flag, Matrix
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import compiled_if_traced, namespace

_NO_GRADIENT = (
    "The normal-space correlation matrix is singular or nearly so, and the samples have no "
    "bounded derivative with respect to it. Move the correlations away from their limit, for "
    "example with `0.999 * corr + 0.001 * identity`."
)


class Factor(NamedTuple):
    matrix: Matrix
    valid: Flag  # whether R_Z is positive semidefinite, up to rounding
    singular: Flag


def tolerance(matrix: Matrix) -> float:
    """How far below zero an eigenvalue may be: what rounding the entries to float32 can cause."""
    return max(3e-7, 16 * float(np.finfo(matrix.dtype).eps)) * len(matrix) ** 0.5


@compiled_if_traced
def factorise(normal: Matrix) -> Factor:
    """F with F Fᵀ = `normal`."""
    d, seam = len(normal), max(1e-5, 4 * tolerance(normal) * (normal.dtype == np.float32))
    if isinstance(normal, np.ndarray):
        if _cholesky(normal, seam) is not None and (lower := _cholesky(normal, 0.0)) is not None:
            return Factor(lower, np.True_, np.False_)
        if not np.isfinite(normal).all():
            return Factor(normal * np.nan, np.False_, np.False_)
        return _nearly_singular(normal, seam)
    frozen, identity = jax.lax.stop_gradient(normal), jnp.eye(d)
    regular = jnp.isfinite(jnp.linalg.cholesky(frozen - seam * identity)).all()
    other = jax.lax.cond(
        regular,
        lambda: Factor(frozen, jnp.array(True), jnp.array(False)),
        lambda: _nearly_singular(jnp.nan_to_num(frozen), seam),
    )
    matrix = jnp.where(
        regular, jnp.linalg.cholesky(jnp.where(regular, normal, identity)), other.matrix
    )
    matrix = refuse_gradient(matrix, normal, ~regular & other.valid, _NO_GRADIENT)
    return Factor(matrix, other.valid & jnp.isfinite(frozen).all(), other.singular)


def pseudo_inverse(corr: Matrix) -> Matrix:
    xp, eps = namespace(corr), float(np.finfo(corr.dtype).eps)
    return xp.linalg.pinv(xp.nan_to_num(corr), rtol=eps**0.7) if len(corr) else corr


def _cholesky(matrix: np.ndarray, shift: float) -> np.ndarray | None:
    """The factor of `matrix - shift · I`, if it has one, in the memory of a single copy."""
    work = matrix.copy()
    np.fill_diagonal(work, matrix.diagonal() - shift)
    try:
        upper = scipy.linalg.cholesky(work.T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return upper.T if np.isfinite(upper.diagonal()).all() else None


def _nearly_singular(normal: Matrix, seam: float) -> Factor:
    xp = namespace(normal)
    values, vectors = xp.linalg.eigh(normal)
    noise = max(4e-15, 4 * np.finfo(normal.dtype).eps) * values[-1]
    lift = xp.maximum(seam - values[0], 0)
    lifted = xp.linalg.cholesky(normal + lift * xp.eye(len(normal)))
    shrink = xp.sqrt(xp.where(values > noise, values, 0) / (values + lift))
    matrix = dot(vectors * shrink, dot(vectors.T, lifted))
    matrix = matrix / xp.linalg.norm(matrix, axis=1, keepdims=True)
    return Factor(matrix, values[0] >= -tolerance(normal), values[0] <= 256 * noise)
