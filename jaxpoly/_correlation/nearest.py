"""The nearest correlation matrix: checks on the input, and the choice of solver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpoly._correlation.nearest_plain import solve_plain
from jaxpoly._correlation.nearest_weighted import solve_weighted
from jaxpoly._correlation.symmetric import entry_name, frame_labels, symmetric_matrix
from jaxpoly._errors import warn
from jaxpoly._numerics.checks import refuse_gradient, require
from jaxpoly._numerics.precision import Numbers, as_numbers, as_result, is_traced, namespace, setup

_MAX_STEPS = 1000
_NO_GRADIENT = (
    "`nearest_corr` cannot be differentiated. Pass its arguments through "
    "`jax.lax.stop_gradient`, or build the matrix from parameters that keep it valid."
)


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
    target = symmetric_matrix(matrix, "`matrix`")
    if weights is not None:
        weights = _checked_weights(weights, len(target), frame_labels(matrix))
    return as_result(nearest(target, weights))


def nearest(matrix: Numbers, weights: Numbers | None = None) -> Numbers:
    """`nearest_corr` of symmetric arrays, unchecked: NumPy float64 unless one is traced.

    NaN in `matrix` gives NaN, without a warning.
    """
    matrix = as_numbers(matrix)
    weights = None if weights is None else as_numbers(weights)
    target = namespace(matrix).where(np.eye(len(matrix), dtype=bool), 1.0, matrix)
    if is_traced(target, weights):
        return refuse_gradient(
            _nearest_traced(*lax.stop_gradient((target, weights))),
            (matrix, weights),
            True,
            _NO_GRADIENT,
        )
    if np.isnan(target).any():
        return np.full_like(target, np.nan)
    if _is_semidefinite(target):
        return target
    result, unconverged = setup(_solve)(target, weights)
    _warn_if(unconverged)
    return result


def _nearest_traced(target: Numbers, weights: Numbers | None) -> Float[Array, "d d"]:
    target = jnp.asarray(target)
    result, unconverged = lax.cond(
        _is_semidefinite(target), lambda: (target, False), lambda: _solve(target, weights)
    )
    # Under `vmap` both branches run, so the callback looks at the flag too.
    lax.cond(unconverged, lambda: jax.debug.callback(_warn_if, unconverged), lambda: None)
    return result


def _solve(target: Numbers, weights: Numbers | None) -> tuple[Numbers, Any]:
    if weights is None:
        return solve_plain(target, _MAX_STEPS)
    return solve_weighted(target, weights, _MAX_STEPS)


def _is_semidefinite(matrix: Numbers) -> Any:
    eigenvalues = namespace(matrix).linalg.eigvalsh(matrix)
    return eigenvalues[0] >= -4 * np.finfo(matrix.dtype).eps * eigenvalues[-1]


def _warn_if(unconverged: Any) -> None:
    if unconverged:
        warn(
            "The search for the nearest correlation matrix did not converge. The result is a "
            "correlation matrix, but a nearer one may exist. Bring any entries far beyond ±1 "
            "into range, or make the weights less uneven."
        )


def _checked_weights(weights: Any, order: int, labels: list[Any] | None) -> Numbers:
    """`weights` as a symmetric array with no negative entry, in the order of `labels`."""
    own_labels = frame_labels(weights)
    weights = symmetric_matrix(weights, "`weights`", own_labels or labels)
    if len(weights) != order:
        raise ValueError(
            f"`weights` has shape {weights.shape}, but `matrix` has shape {(order, order)}. "
            "Give one weight for each entry."
        )
    if labels and own_labels and own_labels != labels:
        if len(set(labels)) == order and set(own_labels) == set(labels):
            positions = [own_labels.index(label) for label in labels]
            weights = weights[np.ix_(positions, positions)]
        elif list(range(order)) not in (labels, own_labels):
            raise ValueError(
                f"`weights` has the labels {own_labels}, but `matrix` has {labels}. Use the same "
                "labels, once each, or pass `weights.to_numpy()` to go by position."
            )
    found = ""
    if not is_traced(weights) and weights.min() < 0:
        row, column = divmod(int(weights.argmin()), order)
        found = f", but entry {entry_name(row, column, labels)} is {weights.min():.6g}"
    message = f"`weights` must not be negative{found}. Use 0 to leave an entry free."
    return require(weights, weights >= 0, message)
