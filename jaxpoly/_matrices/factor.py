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

_SEAM = 1e-5  # the least eigenvalue at which Cholesky's factor is still used
_NO_GRADIENT = (
    "The normal-space correlation matrix is singular or nearly so, and the samples have no "
    "bounded derivative with respect to it. Move the correlations away from their limit, for "
    "example with `0.999 * corr + 0.001 * identity`."
)


class Factor(NamedTuple):
    """A square root of R_Z, and what kind of matrix that is."""

    matrix: Matrix
    valid: Flag  # whether R_Z is positive semidefinite, up to rounding
    singular: Flag


def tolerance(matrix: Matrix) -> float:
    """How far below zero an eigenvalue may be: what rounding the entries to float32 can cause."""
    return max(3e-7, 16 * float(np.finfo(matrix.dtype).eps)) * len(matrix) ** 0.5


@compiled_if_traced
def factorise(normal: Matrix) -> Factor:
    """F with F Fᵀ = `normal`."""
    seam = _SEAM
    if normal.dtype == np.float32:
        seam = max(seam, 4 * tolerance(normal))
    if isinstance(normal, np.ndarray):
        return _factorise_concrete(normal, seam)
    return _factorise_traced(normal, seam)


def _factorise_concrete(normal: np.ndarray, seam: float) -> Factor:
    regular = _cholesky(normal, shift=seam) is not None
    if regular and (lower := _cholesky(normal, shift=0.0)) is not None:
        return Factor(lower, valid=np.True_, singular=np.False_)
    if not np.isfinite(normal).all():
        return Factor(normal * np.nan, valid=np.False_, singular=np.False_)
    return _nearly_singular(normal, seam)


def _factorise_traced(normal: Matrix, seam: float) -> Factor:
    """Only Cholesky's factor has a derivative, so the other is found from constants."""
    constant = jax.lax.stop_gradient(normal)
    identity = jnp.eye(len(normal))
    regular = jnp.isfinite(jnp.linalg.cholesky(constant - seam * identity)).all()
    fallback = jax.lax.cond(
        regular,
        lambda: Factor(constant, valid=jnp.array(True), singular=jnp.array(False)),
        lambda: _nearly_singular(jnp.nan_to_num(constant), seam),
    )
    # The identity keeps NaN out of the derivative where this factor is not used.
    lower = jnp.linalg.cholesky(jnp.where(regular, normal, identity))
    matrix = jnp.where(regular, lower, fallback.matrix)
    matrix = refuse_gradient(matrix, normal, ~regular & fallback.valid, _NO_GRADIENT)
    return Factor(matrix, fallback.valid & jnp.isfinite(constant).all(), fallback.singular)


def pseudo_inverse(corr: Matrix) -> Matrix:
    """The inverse, without the directions in which only rounding leaves any variance."""
    if len(corr) == 0:
        return corr
    xp = namespace(corr)
    eps = float(np.finfo(corr.dtype).eps)
    return xp.linalg.pinv(xp.nan_to_num(corr), rtol=eps**0.7)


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
    """Cholesky's factor of a matrix lifted to the seam, shrunk back along each eigenvector."""
    xp = namespace(normal)
    values, vectors = xp.linalg.eigh(normal)
    noise = max(4e-15, 4 * np.finfo(normal.dtype).eps) * values[-1]
    lift = xp.maximum(seam - values[0], 0)
    lifted = xp.linalg.cholesky(normal + lift * xp.eye(len(normal)))
    shrink = xp.sqrt(xp.where(values > noise, values, 0) / (values + lift))
    matrix = dot(vectors * shrink, dot(vectors.T, lifted))
    matrix = matrix / xp.linalg.norm(matrix, axis=1, keepdims=True)
    return Factor(matrix, valid=values[0] >= -tolerance(normal), singular=values[0] <= 256 * noise)
