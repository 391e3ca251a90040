"""The nearest correlation matrix: checks on the input, and the choice of solver."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warn
from jaxpoly._labels import Names, is_numbering, positions
from jaxpoly._matrices.nearest.plain import solve_plain
from jaxpoly._matrices.nearest.weighted import solve_weighted
from jaxpoly._matrices.square import square
from jaxpoly._matrices.symmetric import entry_name, symmetric
from jaxpoly._numerics.arrays import Flag, Matrix
from jaxpoly._numerics.checks import notify, refuse_gradient, require
from jaxpoly._numerics.loops import branch
from jaxpoly._numerics.precision import (
    as_result,
    if_concrete,
    namespace,
    setup,
    standard_promotion,
    stop_gradient,
)

_MAX_STEPS = 1000
_UNCONVERGED = (
    "The search for the nearest correlation matrix did not converge. The result is a correlation "
    "matrix, but a nearer one may exist. Bring any entries far beyond ±1 into range, or make the "
    "weights less uneven."
)
_NO_GRADIENT = (
    "`nearest_corr` cannot be differentiated. Pass its arguments through "
    "`jax.lax.stop_gradient`, or build the matrix from parameters that keep it valid."
)


@standard_promotion
def nearest_corr(matrix: Any, *, weights: Any = None) -> Float[Array, "d d"]:
    """The correlation matrix X that minimises ‖weights ∘ (X - matrix)‖ in the Frobenius norm.

    X is exactly symmetric, has an exactly unit diagonal, and is positive semidefinite to rounding.
    A valid `matrix` comes back unchanged; otherwise X is usually singular. The method is Qi and
    Sun's semismooth Newton, inside their augmented Lagrangian where there are weights.

    Concrete input is solved in float64. Under `jit` and `vmap` it is solved in the default float
    type. Differentiating it raises an error.

    Args:
        matrix: A symmetric `(d, d)` matrix, or one triangle with the rest NaN. Entries may lie
            beyond ±1, and the diagonal has no effect. A DataFrame's rows are aligned with its
            columns by label, and X is in the order of the columns.
        weights: How far each entry is trusted, in the same forms, none negative. Only ratios
            matter: 1e4 against 1 holds an entry nearly fixed, and 0 leaves it free. A DataFrame
            is aligned by label with a labelled `matrix`.

    Raises:
        ValueError: An argument is not square, symmetric and finite, or a weight is negative.

    Warns:
        JaxpolyWarning: The iteration did not converge. X is valid but may not be the nearest.

    Example:
        >>> import numpy as np
        >>> from jaxpoly import nearest_corr
        >>> guess = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
        >>> print(np.asarray(nearest_corr(guess)).round(3))
        [[ 1.   0.5  0.5]
         [ 0.5  1.  -0.5]
         [ 0.5 -0.5  1. ]]

        Trust the first row, and the remaining entry gives way:

        >>> trust = [[1, 1e4, 1e4], [1e4, 1, 1], [1e4, 1, 1]]
        >>> print(np.asarray(nearest_corr(guess, weights=trust)).round(3))
        [[1.   0.9  0.9 ]
         [0.9  1.   0.62]
         [0.9  0.62 1.  ]]
    """
    matrix, labels = square(matrix, "`matrix`")
    target = symmetric(matrix, "`matrix`", labels)
    if weights is not None:
        weights = _checked_weights(weights, len(target), labels)
    return as_result(nearest(target, weights))


@standard_promotion
def nearest(matrix: Matrix, weights: Matrix | None = None) -> Matrix:
    """`nearest_corr` of symmetric arrays, unchecked. NaN gives NaN, without a warning."""
    xp = namespace(matrix, weights)
    diagonal = np.eye(len(matrix), dtype=bool)
    target = stop_gradient(xp.where(diagonal, 1.0, matrix))
    has_nan = xp.isnan(target).any()
    result, unconverged = branch(
        has_nan | _is_semidefinite(xp.nan_to_num(target)),
        lambda: (xp.where(has_nan, np.nan, target), np.False_),
        lambda: setup(_solve)(target, stop_gradient(weights)),
    )
    notify(lambda: warn(_UNCONVERGED), unconverged)
    return refuse_gradient(result, (matrix, weights), True, _NO_GRADIENT)


def _solve(target: Any, weights: Any) -> tuple[Array, Array]:
    if weights is None:
        return solve_plain(target, _MAX_STEPS)
    return solve_weighted(target, weights, _MAX_STEPS)


def _is_semidefinite(matrix: Matrix) -> Flag:
    eigenvalues = namespace(matrix).linalg.eigvalsh(matrix)
    return eigenvalues[0] >= -4 * np.finfo(matrix.dtype).eps * eigenvalues[-1]


def _checked_weights(given: Any, order: int, labels: Names | None) -> Matrix:
    """A symmetric array with no negative entry, in the order of `labels`."""
    weights, own_labels = square(given, "`weights`")
    if len(weights) != order:
        raise ValueError(
            f"`weights` has shape {weights.shape}, but `matrix` has shape {(order, order)}. "
            "Give one weight for each entry."
        )
    if labels and own_labels:
        by_position = is_numbering(labels) and set(labels) != set(own_labels)
        where = None if by_position else positions(own_labels, labels, "`weights`")
        if where is not None:
            weights = weights[np.ix_(where, where)]
    weights = symmetric(weights, "`weights`", labels or own_labels)

    def least(weights: np.ndarray) -> str:
        row, column = divmod(int(weights.argmin()), order)
        entry = entry_name(row, column, labels)
        return f", but entry {entry} is {weights.min():.6g}"

    found = if_concrete(least, weights, otherwise="")
    message = f"`weights` must not be negative{found}. Use 0 to leave an entry free."
    return require(weights, weights >= 0, message)
