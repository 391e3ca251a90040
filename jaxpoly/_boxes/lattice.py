"""The probability of one box: the mean weight over shifted lattices, doubled until it settles."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from jaxpoly._boxes.interval import LOG_ZERO
from jaxpoly._boxes.proposal import Proposal, Shares
from jaxpoly._boxes.steps import Box
from jaxpoly._numerics.arrays import AnyArray, Flag, Reals, Scalar
from jaxpoly._numerics.loops import branch, in_any_batch, scan
from jaxpoly._numerics.precision import namespace, stop_gradient


class Tolerance(NamedTuple):
    """A probability must be within both of these."""

    absolute: float
    relative: float

    def is_met(self, log_probability: Reals, error: Reals) -> Any:
        """`error` is relative."""
        xp = namespace(log_probability, error)
        absolute_error = xp.minimum(error, 1) * xp.exp(log_probability)
        return (error <= self.relative) & (absolute_error <= self.absolute)


PROMISED = Tolerance(absolute=1e-4, relative=1e-2)  # or there is a warning
_AIMED_AT = Tolerance(absolute=5e-5, relative=2e-3)  # in the early rounds

_ROUNDS = 1024
_EARLY_ROUNDS = 32
_ROUNDS_IF_EMPTY = 2  # after which a box in which no point has any weight is given up
_SHIFTS = 8  # random ones of the lattice, whose scatter gives the error
_STANDARD_ERRORS = 3.5

_MULTIPLIER = 17797  # of Korobov's lattice, which serves every power of two of points
_FEW = 4  # uniforms, up to which it pays to flatten the integrand at the cube's faces
_POINTS_IF_FEW = 64  # in a round, for each shift
_POINTS = 256


class Integral(NamedTuple):
    """The probability of a box, or of each of several."""

    log_probability: Reals
    error: Reals  # relative
    singular: Any  # whether the covariance is


class _Sums(NamedTuple):
    """The rounds so far, for each shift of the lattice."""

    weights: Float[AnyArray, " shifts"]  # in units of exp(peak)
    volume: Float[AnyArray, " shifts"]
    peak: Scalar  # the largest log weight
    done: Flag

    def plus(self, log_weights: Reals, volumes: Reals) -> "_Sums":
        """With the points of one more round, which are (shifts, points)."""
        xp = namespace(self, log_weights)
        log_weights = xp.maximum(log_weights, LOG_ZERO)
        peak = xp.maximum(self.peak, stop_gradient(log_weights).max())
        earlier = self.weights * xp.exp(self.peak - peak)
        new = (volumes * xp.exp(log_weights - peak)).sum(axis=1)
        return _Sums(earlier + new, self.volume + volumes.sum(axis=1), peak, self.done)

    def estimate(self) -> tuple[Reals, Reals]:
        """The log probability, and a bound on its error."""
        xp = namespace(self)
        means = self.weights / self.volume
        error = _STANDARD_ERRORS * stop_gradient(means).std(ddof=1) / math.sqrt(_SHIFTS)
        has_weight = self.peak > LOG_ZERO / 2
        log_mean = xp.where(has_weight, self.peak + xp.log(means.mean()), -np.inf)
        return log_mean, xp.where(has_weight, error / stop_gradient(means).mean(), np.inf)


def integrated(box: Box, share: Scalar) -> Integral:
    """A box that is less likely than its `share` of a sum need only be as exact as that share."""
    xp = namespace(box)
    proposal = Proposal.of(box)
    count = _POINTS_IF_FEW if proposal.width <= _FEW else _POINTS

    def add_round(sums: _Sums, number: Any, start: Any) -> _Sums:
        below, above, volumes = _points(proposal.width, count, start)
        log_weights = proposal.at(below, above).log_weight
        sums = sums.plus(log_weights.reshape(volumes.shape), volumes)
        return sums._replace(done=_may_stop(stop_gradient(sums), number, share))

    zeros = xp.zeros(_SHIFTS)
    sums = _Sums(zeros, zeros, peak=xp.asarray(LOG_ZERO), done=xp.asarray(False))
    sums = _until_done(add_round, sums, starts=_reversed_bits(count * np.arange(_ROUNDS)))
    log_probability, error = sums.estimate()
    has_nan = xp.isnan(sums.peak + box.covariance.sum())
    singular = ~proposal.steps.is_pivot.all()
    return Integral(xp.where(has_nan, np.nan, log_probability), error, singular)


def _may_stop(sums: _Sums, number: Any, share: Scalar) -> Flag:
    """Whether the round with this number, counted from 0, can be the last."""
    xp = namespace(sums, share)
    log_mean, error = sums.estimate()
    # The error is taken relative to the share, if that is the larger.
    log_size = xp.maximum(log_mean, xp.log(share))
    error = error * xp.where(log_mean < log_size, xp.exp(log_mean - log_size), 1)

    is_good = _AIMED_AT.is_met(log_size, error)
    is_good_enough = PROMISED.is_met(log_size, error) & (number > _EARLY_ROUNDS)
    seems_empty = (sums.peak < LOG_ZERO / 2) & (number > _ROUNDS_IF_EMPTY)
    is_whole_lattice = _is_power_of_two(number + 1)
    return (is_whole_lattice & (is_good | is_good_enough | seems_empty)) | xp.isnan(sums.peak)


def _is_power_of_two(count: Any) -> Flag:
    return (count & (count - 1)) == 0


def _until_done(add_round: Callable[..., _Sums], sums: _Sums, starts: np.ndarray) -> _Sums:
    """JAX's `while_loop` has no backward pass, so there the rounds left over are skipped."""
    if namespace(sums) is np:
        for number, start in enumerate(starts):
            sums = add_round(sums, number, start)
            if sums.done:
                break
        return sums

    def one_round(sums: _Sums, item: tuple[Any, Any]) -> tuple[_Sums, None]:
        def added() -> _Sums:
            # In a batch, the boxes that are done keep their sums while the others go on.
            old_if_done = functools.partial(jnp.where, sums.done)
            return jax.tree.map(old_if_done, sums, add_round(sums, *item))

        is_needed = in_any_batch(jnp.logical_not(sums.done))
        return branch(is_needed, added, lambda: sums), None

    sums, _ = scan(one_round, sums, (np.arange(len(starts)), starts))
    return sums


def _points(width: int, count: int, start: Any) -> tuple[Shares, Shares, Reals]:
    """One round's uniforms, 1 less those, and the volume for which each point stands.

    Point k is the generator times k with its bits reversed, so each power of two of them is a
    lattice. `start` is that reversal for the round's first point.
    """
    xp = namespace(start)
    generator, first_round = _lattice(width, count)
    bits = (generator * start + first_round).reshape(width, -1)

    # A lattice suits periodic integrands. Either fold the cube, or slow down near its faces.
    # Weights seldom depend on the last uniform, so that one is always folded.
    slowed_count = width - 1 if width <= _FEW else 0
    is_slowed = (np.arange(width) < slowed_count)[:, None]
    bits = xp.where(is_slowed, bits, _folded(bits))
    u = _as_uniform(bits)
    rest = _as_uniform(~bits)  # 1 - u, with digits of its own
    below = xp.where(is_slowed, _smooth_step(u), u)
    above = xp.where(is_slowed, _smooth_step(rest), rest)
    slope_of_step = 30 * (u * rest) ** 2
    volumes = xp.where(is_slowed, slope_of_step, 1).prod(axis=0)
    return below, above, volumes.reshape(_SHIFTS, count)


def _folded(bits: Any) -> Any:
    """The tent map, 2 · min(u, 1 - u), of a fraction of 2^32."""
    in_lower_half = (bits >> 31) == 0
    return namespace(bits).where(in_lower_half, bits, ~bits) << 1


def _as_uniform(bits: Any) -> Reals:
    return (bits.astype(float) + 0.5) * 2.0**-32


def _smooth_step(u: Reals) -> Reals:
    """From 0 to 1, with no slope or curvature at either end."""
    return u**3 * (10 - 15 * u + 6 * u**2)


@functools.lru_cache(maxsize=16)
def _lattice(width: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The generator, and the first points under each shift, as fractions of 2^32."""
    generator = np.array([pow(_MULTIPLIER, k, 2**32) for k in range(width)], np.uint32)
    shifts = np.random.PCG64(0).random_raw((width, _SHIFTS, 1)).astype(np.uint32)
    generator = generator[:, None, None]
    return generator, generator * _reversed_bits(np.arange(count)) + shifts


def _reversed_bits(numbers: np.ndarray) -> UInt32[np.ndarray, " n"]:
    places = np.arange(32)
    digits = (numbers[:, None] >> places) & 1
    return (digits << places[::-1]).sum(axis=1).astype(np.uint32)
