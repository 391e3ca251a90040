"""Normals in time: each step's scores are a weighted sum of the last p steps' and of new normals.

A window is the correlation matrix of p + 1 consecutive steps, oldest first. Its Cholesky factor
solves the Yule–Walker equations, so every window is met exactly, in seasons and between them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from jaxpoly._dependence.toeplitz import LONG, toeplitz_factor, variables_if_long
from jaxpoly._numerics.arrays import AnyArray, Flag, Scalar
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.linear import solve_lower
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    compiled_if_traced,
    namespace,
    stop_gradient,
)

Windows = Float[AnyArray, "windows m m"]
Past = Float[Array, "past ..."]  # the scores of the last p steps, oldest first

RUN = 128  # steps; see `Autoregressive.advance`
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
    return xp.minimum(xp.linalg.eigvalsh(xp.nan_to_num(stop_gradient(windows))).min(), CLEAR)


def _if_long(windows: Windows) -> int | None:
    """The variables of a concrete series that has many lags and no seasons."""
    is_alone = isinstance(windows, np.ndarray) and len(windows) == 1
    return variables_if_long(np.asarray(windows[0])) if is_alone else None


class Autoregressive(Module):
    """The recursion of a series' scores, for any number of steps."""

    weights: Float[Array, "windows d m"]  # of the past, and then of the new normals
    opening: Float[Array, "past past"]  # turns independent normals into the past of step 0
    cycle: Float[Array, " cycle"]  # each step's window; floats, like every leaf

    @staticmethod
    def of(weights: AnyArray, opening: AnyArray, cycle: np.ndarray) -> "Autoregressive":
        """From the results of `recursion`, and each step's window."""
        return Autoregressive(*map(as_result, (weights, opening, cycle)))

    @property
    def size(self) -> int:
        """The number of variables in a step."""
        return self.weights.shape[-2]

    @property
    def memory(self) -> int:
        """The number of past scores that a step depends on."""
        return self.opening.shape[-1]

    @property
    def order(self) -> int:
        """The number of past steps that a step depends on."""
        return self.memory // self.size

    @property
    def singular(self) -> Flag:
        """Whether some score is, up to rounding, a function of those before it."""
        weights = stop_gradient(as_numbers(self.weights))
        new_variances = weights[:, :, self.memory :].diagonal(axis1=1, axis2=2) ** 2
        return new_variances.min() < max(1e-10, 64 * float(np.finfo(weights.dtype).eps))

    def first_past(self, normals: Float[Array, "past paths"]) -> Past:
        """A draw of the past before step 0, so that paths are stationary from their start."""
        return weighted_sum(self.opening[..., None], normals)

    def advance(
        self, past: Past, normals: Float[Array, "steps d paths"], first_step: Array | int
    ) -> tuple[Past, Float[Array, "run_length d runs paths"]]:
        """The past after these steps, and their scores. They are one run, or whole runs.

        A recursion takes one step at a time, which is slow on any device. So time is cut into runs,
        which are taken side by side. Runs always begin at the same steps, so no value depends on
        how many steps are drawn with it.
        """
        steps, d, paths = normals.shape
        length = min(steps, RUN)
        runs = steps // length
        normals = normals.reshape(runs, length, d, paths).transpose(1, 2, 0, 3)
        phase = self.phases(first_step, steps)
        if runs == 1:
            past, scores = self._run(past[:, None], normals, phase)
            return past[:, 0], scores
        past, before_each_run = self._pasts(past, normals, phase)
        return past, self._run(before_each_run, normals, phase)[1]

    def phases(self, first_step: Array | int, steps: int) -> Int[Array, "run_length _"]:
        """Each step's place in the cycle, by run. Without seasons, one run's serve for all."""
        length = min(steps, RUN)
        runs = steps // length if len(self.cycle) > 1 else 1
        beginnings = first_step + length * jnp.arange(runs)
        return (jnp.arange(length)[:, None] + beginnings) % len(self.cycle)

    def innovations(
        self, scores: Float[Array, "entries paths"], first_step: int
    ) -> tuple[Float[Array, "later paths"], Array]:
        """The new normals of each step after the first p, and the log volume of their map.

        `first_step` is the number of the first such step.
        """
        d, paths = self.size, scores.shape[1]
        by_step = scores.reshape(len(scores) // d, d, paths)
        steps = len(by_step) - self.order
        window = self.cycle[(first_step + jnp.arange(steps)) % len(self.cycle)].astype(jnp.int32)
        by_lag = self.weights.reshape(-1, d, self.order + 1, d).transpose(2, 0, 1, 3)

        def without(place: Array, rest: Array) -> Array:
            """Takes off what the step at this place of the window contributes."""
            earlier = jax.lax.dynamic_slice_in_dim(by_step, place, steps)
            return rest - dot(by_lag[place][window], earlier)

        new = by_lag[-1]
        unexplained = jax.lax.fori_loop(0, self.order, without, by_step[self.order :])
        inverse = jax.vmap(solve_lower, (0, None))(new, jnp.eye(d))
        log_volumes = jnp.log(jnp.diagonal(new, axis1=1, axis2=2)).sum(axis=1)
        normals = dot(inverse[window], unexplained)
        return normals.reshape(steps * d, paths), log_volumes[window].sum()

    def _run(
        self, past: Past, normals: Float[Array, "steps d runs paths"], phase: Int[Array, "steps _"]
    ) -> tuple[Past, Float[Array, "steps d runs paths"]]:
        """Take many runs of steps side by side, each from a past of its own."""

        def step(past: Past, now: tuple[Array, Array]) -> tuple[Past, Array]:
            new_normals, window = now
            weights = jnp.moveaxis(self.weights[window], 0, -1)[..., None]
            scores = weighted_sum(weights, jnp.concatenate([past, new_normals]))
            return jnp.concatenate([past, scores])[self.size :], scores

        return jax.lax.scan(step, past, (normals, self.cycle[phase].astype(jnp.int32)))

    def _pasts(self, past: Past, normals: Array, phase: Int[Array, "steps _"]) -> tuple[Past, Past]:
        """The past after the last run, and that before each.

        The recursion is linear: a run leaves `carried @ past + added`, where `added` is what it
        leaves from a past of zeros. So a short loop over the runs finds each one's true past.
        """
        length, d, runs, paths = normals.shape
        memory, distinct = self.memory, phase.shape[1]
        added = self._run(jnp.zeros((memory, runs, paths)), normals, phase)[0]
        unit_pasts = jnp.broadcast_to(jnp.eye(memory)[:, None], (memory, distinct, memory))
        carried = self._run(unit_pasts, jnp.zeros((length, d, distinct, memory)), phase)[0]

        def across(past: Past, run: Array) -> tuple[Past, Past]:
            return weighted_sum(carried[:, run % distinct, :, None], past) + added[:, run], past

        last, pasts = jax.lax.scan(across, past, jnp.arange(runs))
        return last, pasts.swapaxes(0, 1)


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
