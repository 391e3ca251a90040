"""Normals in time: each step's scores are a weighted sum of the last p steps' and of new normals.

A window is the correlation matrix of p + 1 consecutive steps, oldest first. Its Cholesky factor
solves the Yule–Walker equations, so every window is met exactly, in seasons and between them.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from jaxpoly._dependence.toeplitz import LONG, toeplitz_factor, variables_if_long
from jaxpoly._numerics.arrays import AnyArray, Scalar
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.precision import as_result, compiled_if_traced, frozen, namespace

Windows = Float[AnyArray, "windows m m"]
Past = Float[Array, "past ..."]  # the scores of the last p steps, oldest first

CLEAR = 1e-4  # a least eigenvalue that is clear of singularity
MOST_DRIFT = 2e-3  # of the scores' variance, in float32
_MOST_TERMS = 64  # of a sum that is written out
_MOST_FOLLOWED = 2048  # steps of a cycle
_NO_GRADIENT = (
    "The series' normal-space correlation is singular, and its paths have no bounded derivative "
    "with respect to it. Move the correlations away from their limit, for example by multiplying "
    "all but each variable's own at lag 0 by 0.999."
)


def least_eigenvalue(windows: Windows) -> Scalar:
    """Or `CLEAR` if it is more than that, which is far quicker to show of a long window."""
    xp = namespace(windows)
    if (d := _if_long(windows)) and toeplitz_factor(np.asarray(windows[0]), d, CLEAR) is not None:
        return np.asarray(CLEAR)
    return xp.minimum(xp.linalg.eigvalsh(xp.nan_to_num(frozen(windows))).min(), CLEAR)


def _if_long(windows: Windows) -> int | None:
    """The variables of a concrete series that has many lags and no seasons."""
    is_alone = isinstance(windows, np.ndarray) and len(windows) == 1
    return variables_if_long(np.asarray(windows[0])) if is_alone else None


class Autoregressive(eqx.Module):
    weights: Float[Array, "windows d m"]  # of the past, and then of the new normals
    opening: Float[Array, "past past"]  # turns independent normals into the past of step 0
    cycle: Float[Array, " cycle"]  # each step's window; floats, like every leaf

    __getattribute__ = object.__getattribute__

    @property
    def size(self) -> int:
        return self.weights.shape[-2]

    @staticmethod
    def of(weights: AnyArray, opening: AnyArray, cycle: np.ndarray) -> "Autoregressive":
        return Autoregressive(*map(as_result, (weights, opening, cycle)))

    def first_past(self, normals: Float[Array, "past paths"]) -> Past:
        return weighted_sum(self.opening[..., None], normals)

    def run(
        self, past: Past, normals: Float[Array, "steps d runs paths"], phase: Int[Array, "steps _"]
    ) -> tuple[Past, Float[Array, "steps d runs paths"]]:
        """Take many runs of steps side by side. `phase` is each step's place in the cycle."""

        def step(past: Past, now: tuple[Array, Array]) -> tuple[Past, Array]:
            weights = jnp.moveaxis(self.weights[now[1]], 0, -1)[..., None]
            scores = weighted_sum(weights, jnp.concatenate([past, now[0]]))
            return jnp.concatenate([past, scores])[self.size :], scores

        return jax.lax.scan(step, past, (normals, self.cycle[phase].astype(jnp.int32)))


def weighted_sum(weights: Float[Array, "out terms ..."], terms: Array) -> Array:
    """A matrix product over leading axes, whose rounding does not depend on the other axes."""
    if 0 < len(terms) <= _MOST_TERMS:
        products = [weights[:, k] * terms[k] for k in range(len(terms))]
        return sum(products[1:], products[0])
    return jnp.einsum("ik...,k...->i...", weights, terms, precision="highest")


@compiled_if_traced
def recursion(
    windows: Windows, d: int, first: int
) -> tuple[Float[AnyArray, "windows d m"], Float[AnyArray, "past past"]]:
    """The weights, and the opening for a series whose step 0 has the window `first`."""
    xp: Any = namespace(windows)
    m, least = windows.shape[-1], least_eigenvalue(windows)
    if (step := _if_long(windows)) and least >= CLEAR:
        factor: Any = toeplitz_factor(np.asarray(windows[0]), step)
        past, across, new = factor[:-d, :-d], factor[-d:, :-d], factor[-d:, -d:]
        of_past = scipy.linalg.solve_triangular(past.T, across.T).T
        return np.hstack([of_past, new])[None], past
    # Singular windows are lifted just enough to be factored; all alike, so that they still agree.
    floor = max(1e-13, 4 * m * np.finfo(windows.dtype).eps)
    lift = xp.where(least > floor, 0, floor + 2 * abs(least))
    windows = refuse_gradient(windows, windows, lift > 0, _NO_GRADIENT)
    spoilt = 0 * windows.sum()  # NumPy refuses to factor NaN
    lower = xp.linalg.cholesky(xp.where(spoilt == 0, windows + lift * np.eye(m), np.eye(m)))
    lower = lower / xp.sqrt(1 + lift)
    past, across, new = lower[:, :-d, :-d], lower[:, -d:, :-d], lower[:, -d:, -d:]
    of_past = xp.linalg.solve(past.swapaxes(1, 2), across.swapaxes(1, 2)).swapaxes(1, 2)
    return xp.concatenate([of_past, new], axis=2) + spoilt, past[first] + spoilt


def drift_in_float32(weights: np.ndarray, opening: np.ndarray, cycle: np.ndarray) -> float:
    """How far rounding the weights takes the scores' variance from 1, in a million cycles."""
    exact, d, past = weights, weights.shape[1], len(opening)
    weights = exact.astype(np.float32).astype(float)
    is_long = len(weights) == 1 and past >= LONG * d
    if is_long and (bound := _drift_bound(exact[0], weights[0])) <= MOST_DRIFT:
        return bound
    carried, added = np.eye(past), np.zeros((past, past))
    for window in cycle[:_MOST_FOLLOWED]:
        step = np.vstack([np.eye(past, past + d), weights[window]])[d:]
        old, new = step[:, :past], step[:, past:]
        carried, added = old @ carried, old @ added @ old.T + new @ new.T
    with np.errstate(all="ignore"):
        for _ in range(20 * (len(cycle) <= _MOST_FOLLOWED)):
            carried, added = carried @ carried, carried @ added @ carried.T + added
        variance = np.sum((carried @ opening) ** 2, axis=1) + added.diagonal()
    return float(np.nan_to_num(abs(variance - 1), nan=np.inf).max(initial=0))


def _drift_bound(exact: Float[np.ndarray, "d m"], rounded: Float[np.ndarray, "d m"]) -> float:
    """From the filter's least gain at any frequency, without the cubic cost of following it."""
    d = len(exact)
    by_lag, errors = (w.reshape(d, -1, d).swapaxes(0, 1)[::-1] for w in (exact, rounded - exact))
    taps = np.concatenate([np.eye(d)[None], -by_lag[1:]])
    count = 1 << (64 * len(taps)).bit_length()
    gains = np.linalg.svd(np.fft.rfft(taps, count, axis=0), compute_uv=False)
    steepest = np.arange(len(taps)) @ np.linalg.norm(taps, axis=(1, 2))
    error = np.linalg.norm(errors, axis=(1, 2)).sum()
    least = gains.min() - steepest * np.pi / count - error  # between those frequencies too
    return float((1 + d**0.5 * error / least) ** 2 - 1) if least > 0 else np.inf
