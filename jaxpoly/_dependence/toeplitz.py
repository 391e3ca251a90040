"""Cholesky's factor of a long stationary window, in a time that is quadratic in its lags.

This is the recursion of Levinson, and of Whittle (1963) for several variables, in Schur's form: it
carries each step's covariance with the forward and the backward errors of prediction, and the
first of those are the factor's columns.
"""

import numpy as np
from jaxtyping import Float

LONG = 32  # lags, beyond which the recursion is worth its loop


def variables_if_long(window: Float[np.ndarray, "m m"]) -> int | None:
    """The variables in a step, if the window has many lags and is the same one step later."""
    m = len(window)
    for d in range(1, (m - 1) // LONG + 1):
        later, earlier = window[d:, d:], window[:-d, :-d]
        # Row by row, so that a wrong d is dropped at its first difference.
        if m % d == 0 and all(map(np.array_equal, later, earlier)):
            return d
    return None


def toeplitz_factor(
    window: Float[np.ndarray, "m m"], d: int, shift: float = 0.0
) -> Float[np.ndarray, "m m"] | None:
    """The lower factor of `window - shift · I`, if that is positive definite.

    Each step of the window has d variables.
    """
    m = len(window)
    upper = np.zeros((m, m))
    # Before anything is predicted, both errors are the step itself.
    forward = backward = window[:d] - shift * np.eye(d, m)
    backward_variance = backward[:, :d]
    for start in range(0, m, d):
        forward_variance = forward[:, :d]
        try:
            root = np.linalg.cholesky(forward_variance)
        except np.linalg.LinAlgError:
            return None
        upper[start : start + d, start:] = np.linalg.inv(root) @ forward
        if start + d == m:
            break
        # One lag more: move the two errors a step apart, and regress each on the other.
        forward, backward = forward[:, :-d], backward[:, d:]
        covariance = backward[:, :d]
        forward_reflection = np.linalg.solve(backward_variance, covariance).T
        backward_reflection = np.linalg.solve(forward_variance, covariance.T).T
        forward, backward = (
            forward - forward_reflection @ backward,
            backward - backward_reflection @ forward,
        )
        backward_variance = backward_variance - backward_reflection @ covariance.T
    if not np.isfinite(upper.diagonal()).all():
        return None
    return np.triu(upper).T
