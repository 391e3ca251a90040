"""Normals in time: each step's scores are a weighted sum of the last p steps' and of new normals.

The weights come from `yule_walker.py`, one set for each window of p + 1 consecutive steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpoly._numerics.arrays import AnyArray, Flag
from jaxpoly._numerics.linear import solve_lower
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    stop_gradient,
)

Past = Float[Array, "past ..."]  # the scores of the last p steps, oldest first

RUN = 128  # steps; see `Autoregressive.advance`
_MOST_TERMS = 64  # of a sum that is written out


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
