"""From a series' correlations to the weights of its recursion, and whether float32 can hold them.

A window is the correlation matrix of p + 1 consecutive steps, oldest first. Its Cholesky factor
solves the Yule–Walker equations, so every window is met exactly, in seasons and between them.
"""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxpoly._dependence.toeplitz import LONG, toeplitz_factor, variables_if_long
from jaxpoly._numerics.arrays import AnyArray, Scalar
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.precision import compiled_if_traced, namespace, stop_gradient
from jaxpoly._numerics.sizes import power_of_two_above

Windows = Float[AnyArray, "windows m m"]

CLEAR = 1e-4  # a least eigenvalue that is clear of singularity
MOST_DRIFT = 2e-3  # of the scores' variance, in float32
_MOST_FOLLOWED = 2048  # steps of a cycle
_DOUBLINGS = 20  # which take one cycle to a million
_FREQUENCIES_PER_LAG = 64  # at least, at which a filter's gain is found
_NO_GRADIENT = (
    "The series' normal-space correlation is singular, and its paths have no bounded derivative "
    "with respect to it. Move the correlations away from their limit, for example by multiplying "
    "all but each variable's own at lag 0 by 0.999."
)


def least_eigenvalue(windows: Windows) -> Scalar:
    """Of all the windows; or `CLEAR` if it is more, which is far quicker to show of a long one."""
    xp = namespace(windows)
    period = _toeplitz_period(windows)
    if period and toeplitz_factor(np.asarray(windows[0]), period, shift=CLEAR) is not None:
        return np.asarray(CLEAR)
    eigenvalues = xp.linalg.eigvalsh(xp.nan_to_num(stop_gradient(windows)))
    return xp.minimum(eigenvalues.min(), CLEAR)


def _toeplitz_period(windows: Windows) -> int | None:
    """The variables in a step, if the series is concrete and has many lags and no seasons."""
    if isinstance(windows, np.ndarray) and len(windows) == 1:
        return variables_if_long(windows[0])
    return None


@compiled_if_traced
def recursion(
    windows: Windows, d: int, first: int
) -> tuple[Float[AnyArray, "windows d m"], Float[AnyArray, "past past"]]:
    """The weights and the opening of an `Autoregressive` whose step 0 has the window `first`."""
    xp = namespace(windows)
    least = least_eigenvalue(windows)
    period = _toeplitz_period(windows)
    if period and least >= CLEAR:
        return _long_recursion(np.asarray(windows[0]), d, period)

    # Singular windows are lifted just enough to be factored; all alike, so that they still agree.
    m = windows.shape[-1]
    floor = max(1e-13, 4 * m * np.finfo(windows.dtype).eps)
    lift = xp.where(least > floor, 0, floor + 2 * abs(least))
    windows = refuse_gradient(windows, windows, lift > 0, _NO_GRADIENT)
    # NumPy refuses to factor NaN, so the identity stands in, and the NaN is put back at the end.
    zero_or_nan = 0 * windows.sum()
    lifted = xp.where(zero_or_nan == 0, windows + lift * np.eye(m), np.eye(m))
    past, across, new = _blocks(xp.linalg.cholesky(lifted) / xp.sqrt(1 + lift), d)
    past_weights = xp.linalg.solve(past.mT, across.mT).mT
    weights = xp.concatenate([past_weights, new], axis=2)
    return weights + zero_or_nan, past[first] + zero_or_nan


def _long_recursion(window: np.ndarray, d: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """As `recursion`, for one window that is clear of singularity, in quadratic time."""
    past, across, new = _blocks(toeplitz_factor(window, period), d)
    past_weights = scipy.linalg.solve_triangular(past.T, across.T).T
    return np.hstack([past_weights, new])[None], past


def _blocks(lower: Any, d: int) -> tuple[Any, Any, Any]:
    """Of a window's factor: the past's own, the last step's on the past, and the last step's."""
    return lower[..., :-d, :-d], lower[..., -d:, :-d], lower[..., -d:, -d:]


def drift_in_float32(weights: np.ndarray, opening: np.ndarray, cycle: np.ndarray) -> float:
    """How far rounding the weights takes the scores' variance from 1, in a million cycles."""
    window_count, d, _ = weights.shape
    memory = len(opening)
    rounded = weights.astype(np.float32).astype(float)
    if window_count == 1 and memory >= LONG * d:
        bound = _drift_bound(weights[0], rounded[0])
        if bound <= MOST_DRIFT:
            return bound

    # Some steps take the past to `transition @ past`, plus noise with the covariance `noise`.
    transition = np.eye(memory)
    noise = np.zeros((memory, memory))
    for window in cycle[:_MOST_FOLLOWED]:
        companion = np.vstack([np.eye(memory, memory + d), rounded[window]])[d:]
        of_past, of_normals = companion[:, :memory], companion[:, memory:]
        transition = of_past @ transition
        noise = of_past @ noise @ of_past.T + of_normals @ of_normals.T
    with np.errstate(all="ignore"):
        if len(cycle) <= _MOST_FOLLOWED:  # part of a cycle cannot be repeated
            for _ in range(_DOUBLINGS):
                noise = transition @ noise @ transition.T + noise
                transition = transition @ transition
        variance = np.sum((transition @ opening) ** 2, axis=1) + noise.diagonal()
    return float(np.nan_to_num(abs(variance - 1), nan=np.inf).max(initial=0))


def _drift_bound(exact: Float[np.ndarray, "d m"], rounded: Float[np.ndarray, "d m"]) -> float:
    """From the filter's least gain at any frequency, without the cubic cost of following it."""
    d = len(exact)

    def by_lag(weights: np.ndarray) -> np.ndarray:
        """A (d, d) matrix for each lag, from lag 0."""
        return weights.reshape(d, -1, d).swapaxes(0, 1)[::-1]

    # The filter that takes the scores to their innovations.
    taps = np.concatenate([np.eye(d)[None], -by_lag(exact)[1:]])
    count = power_of_two_above(_FREQUENCIES_PER_LAG * len(taps) + 1)
    gains = np.linalg.svd(np.fft.rfft(taps, count, axis=0), compute_uv=False)
    steepest_slope = np.arange(len(taps)) @ np.linalg.norm(taps, axis=(1, 2))
    dip_between_frequencies = steepest_slope * np.pi / count
    rounding = np.linalg.norm(by_lag(rounded - exact), axis=(1, 2)).sum()
    least_gain = gains.min() - dip_between_frequencies - rounding
    if not least_gain > 0:
        return np.inf
    return float((1 + d**0.5 * rounding / least_gain) ** 2 - 1)
