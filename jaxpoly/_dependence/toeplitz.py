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
        if m % d == 0 and all(map(np.array_equal, window[d:, d:], window[:-d, :-d])):
            return d
    return None


def toeplitz_factor(
    window: Float[np.ndarray, "m m"], d: int, shift: float = 0.0
) -> Float[np.ndarray, "m m"] | None:
    """The lower factor of `window - shift · I`, if that is positive definite."""
    m = len(window)
    forward = backward = window[:d] - shift * np.eye(d, m)
    backward_variance, upper = forward[:, :d], np.zeros((m, m))
    for start in range(0, m, d):
        forward_variance = forward[:, :d]
        try:
            root = np.linalg.cholesky(forward_variance)
        except np.linalg.LinAlgError:
            return None
        upper[start : start + d, start:] = np.linalg.inv(root) @ forward
        if start + d < m:
            forward, backward = forward[:, :-d], backward[:, d:]
            shared = backward[:, :d]
            ahead = np.linalg.solve(backward_variance, shared).T
            behind = np.linalg.solve(forward_variance, shared.T).T
            forward, backward = forward - ahead @ backward, backward - behind @ forward
            backward_variance = backward_variance - behind @ shared.T
    return np.triu(upper).T if np.isfinite(upper.diagonal()).all() else None
