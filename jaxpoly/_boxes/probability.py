"""The probability of a box: the mean weight over shifted lattices, doubled until it settles."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from jaxpoly._boxes.interval import NOTHING
from jaxpoly._boxes.outside import beyond, sides_of
from jaxpoly._boxes.proposal import Proposal, Shares
from jaxpoly._boxes.steps import Box, has_room
from jaxpoly._errors import warn
from jaxpoly._numerics.arrays import AnyArray, Flag, Reals, Scalar
from jaxpoly._numerics.checks import notify, refuse_gradient, throws
from jaxpoly._numerics.dispatch import runs_in_numpy
from jaxpoly._numerics.loops import branch, in_any_batch, scan
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import namespace, setup, stop_gradient

# A result is within both of these, or there is a warning. The early rounds aim at a tighter pair.
_ABSOLUTE, _RELATIVE = 1e-4, 1e-2
_AIM = 5e-5, 2e-3
_SHIFTS, _STANDARD_ERRORS = 8, 3.5
_ROUNDS, _EARLY = 1024, 32
_MULTIPLIER = 17797  # of Korobov's lattice, which serves every power of two of points
_FEW = 4  # uniforms, up to which it pays to flatten the integrand at the cube's faces
_WORK_PER_BOX = 655  # in the units of `runs_in_numpy`, which then takes 800 boxes
_BLOCK = 16  # boxes that are done together

_NO_GRADIENT = (
    "A probability has no derivative in a correlation matrix that is singular. Weaken the "
    "correlations, or hold them fixed."
)


class _Found(NamedTuple):
    log_probability: Reals
    error: Reals  # relative
    singular: Any


class _Sums(NamedTuple):
    """For each shift of the lattice."""

    weights: Float[AnyArray, " shifts"]  # in units of exp(peak)
    volume: Float[AnyArray, " shifts"]
    peak: Scalar
    done: Flag

    def estimate(self) -> tuple[Reals, Reals]:
        """The log probability, and a bound on its error."""
        xp, means = namespace(self), self.weights / self.volume
        error = _STANDARD_ERRORS * stop_gradient(means).std(ddof=1) / math.sqrt(_SHIFTS)
        found = self.peak > NOTHING / 2
        log_mean = xp.where(found, self.peak + xp.log(means.mean()), -np.inf)
        return log_mean, xp.where(found, error / stop_gradient(means).mean(), np.inf)


def log_probability(boxes: Box, what: str) -> Float[AnyArray, " rows"]:
    """Of boxes whose ends are (rows, b). `what` names the caller in a warning."""
    found = _concrete(boxes) if namespace(boxes) is np else _compiled(boxes)
    logs, error = stop_gradient((found.log_probability, found.error))
    missed = ~_within(logs, error, _ABSOLUTE, _RELATIVE) & (logs == logs)
    result = found.log_probability
    if throws() or namespace(logs) is np:
        tell = functools.partial(_warn_of_miss, what)
        notify(tell, missed.any(), missed, logs, error, *stop_gradient(boxes[:3]))
    else:  # such code never calls the host
        result = result * jnp.where(missed & (logs > -np.inf), np.nan, 1)
    return refuse_gradient(result, boxes.covariance, found.singular, _NO_GRADIENT)


def _within(logs: Reals, error: Reals, absolute: float, relative: float) -> Any:
    xp = namespace(logs, error)
    return (error <= relative) & (xp.minimum(error, 1) * xp.exp(logs) <= absolute)


def _warn_of_miss(
    what: str, missed: np.ndarray, logs: np.ndarray, errors: np.ndarray, *box: np.ndarray
) -> None:
    covariance, low, high = box
    missed, none_found = missed.copy(), logs == -np.inf
    missed[none_found] = has_room(covariance, low[none_found], high[none_found])
    if not missed.any():
        return
    worst = np.argmax(np.where(missed, errors, -1))
    p, error = math.exp(logs[worst]), errors[worst]
    detail = f"A probability of {p:.6g} may be off by {p * error:.1e}."
    if np.isinf(error):
        detail = "A probability is given as 0, but may only be very small."
    warn(
        f"`{what}` is not sure to be within {_ABSOLUTE:g} and {_RELATIVE:.0%} at {missed.sum():,} "
        f"of {missed.size:,} points. {detail} It is more accurate with fewer variables, and with "
        "a correlation matrix that is further from singular."
    )


def _concrete(boxes: Box) -> _Found:
    """In float64, and once for each distinct box."""
    ends, which = np.unique(np.hstack([boxes.low, boxes.high]), axis=0, return_inverse=True)

    def with_ends(ends: np.ndarray) -> Box:
        low, high = np.split(ends, 2, axis=-1)
        return boxes._replace(low=low, high=high)

    if runs_in_numpy(ends, work=len(ends) * _WORK_PER_BOX):
        with np.errstate(all="ignore"):
            parts = [_of_box(with_ends(row)) for row in ends]
    else:  # in parts of one shape, so that another number of boxes compiles nothing
        parts = [setup(_compiled)(with_ends(part)) for part in _in_blocks(ends, 8 * _BLOCK)]
    return jax.tree.map(lambda *columns: np.hstack(columns)[which.ravel()], *parts)


def _in_blocks(rows: Reals, size: int) -> Reals:
    padded = namespace(rows).pad(rows, ((0, -len(rows) % size), (0, 0)), mode="edge")
    return padded.reshape(-1, size, rows.shape[1])


@jax.jit
@on_any_mesh
def _compiled(boxes: Box) -> _Found:
    def one(low: Reals, high: Reals) -> _Found:
        return _of_box(boxes._replace(low=low, high=high))

    count = len(boxes.low)
    blocks = [_in_blocks(end, min(count, _BLOCK)) for end in (boxes.low, boxes.high)]
    found = scan(lambda _, ends: (None, jax.vmap(one)(*ends)), None, blocks)[1]
    return jax.tree.map(lambda field: field.ravel()[:count], found)


def _of_box(box: Box) -> _Found:
    """By one sum over the box, or if it is nearly certain, by one beyond each of its sides.

    Both take the same loop, so that the sum is compiled once.
    """
    xp, sides = namespace(box), sides_of(box)
    count = xp.where(sides.rarely, sides.crossed.sum(), 1)

    def add(state: tuple[_Found, Scalar, Scalar], number: Any) -> tuple[Any, None]:
        def further() -> tuple[_Found, Scalar, Scalar]:
            _, outside, squares = state
            low, high = xp.where(sides.rarely, xp.stack(beyond(box, sides, number)), xp.stack(ends))
            part = box._replace(low=low, high=high)
            if xp is np and sides.rarely:
                part = _without_free_variables(part)
            found = _integrated(part, 2 * stop_gradient(outside) / xp.sqrt(xp.maximum(count, 1)))
            counts = sides.rarely & (number < count) & (found.log_probability != -np.inf)
            chance = xp.exp(xp.where(counts, found.log_probability, -np.inf))
            squares = squares + (stop_gradient(chance) * xp.where(counts, found.error, 0)) ** 2
            first = jax.tree.map(functools.partial(xp.where, number == 0), found, state[0])
            return first, outside + chance, squares

        return branch(in_any_batch(number < count), further, lambda: state), None

    ends, zero = (box.low, box.high), xp.zeros(())
    start = _Found(zero, zero, xp.asarray(False)), zero, zero
    first, outside, squares = scan(add, start, np.arange(len(sides.rank)))[0]
    logs = xp.where(sides.rarely, xp.log1p(-outside), first.log_probability)
    error = xp.where(sides.rarely, xp.sqrt(squares), first.error)
    return _Found(xp.where(logs > 0, 0, logs), error, first.singular)


def _without_free_variables(box: Box) -> Box:
    held = np.isfinite(box.low) | np.isfinite(box.high)
    return Box(box.covariance[np.ix_(held, held)], box.low[held], box.high[held], box.df)


def _integrated(box: Box, share: Scalar) -> _Found:
    """A box that is less likely than its `share` of a sum need only be as exact as that share."""
    xp, proposal = namespace(box), Proposal.of(box)
    steps, count = proposal.steps, 64 if proposal.width <= _FEW else 256

    def add(sums: _Sums, number: Any, start: Any) -> _Sums:
        below, above, volume = _points(proposal.width, count, start)
        logs = proposal.at(below, above).log_weight.reshape(volume.shape)
        logs = xp.maximum(logs, NOTHING)
        peak = xp.maximum(sums.peak, stop_gradient(logs).max())
        weights = sums.weights * xp.exp(sums.peak - peak) + (volume * xp.exp(logs - peak)).sum(1)
        sums = _Sums(weights, sums.volume + volume.sum(axis=1), peak, sums.done)
        whole = number & (number + 1) == 0  # a lattice has a power of two of points
        log_mean, error = stop_gradient(sums).estimate()
        log_size = xp.maximum(log_mean, xp.log(share))
        found = log_size, error * xp.where(log_mean < log_size, xp.exp(log_mean - log_size), 1)
        settled = _within(*found, *_AIM) | (
            _within(*found, _ABSOLUTE, _RELATIVE) & (number > _EARLY)
        )
        settled |= (peak < NOTHING / 2) & (number > 2)  # the box seems to be empty
        return sums._replace(done=(whole & settled) | xp.isnan(peak))

    zeros = xp.zeros(_SHIFTS)
    sums = _Sums(zeros, zeros, xp.asarray(NOTHING), xp.asarray(False))
    sums = _until_done(add, sums, _reversed_bits(count * np.arange(_ROUNDS)))
    logs, error = sums.estimate()
    logs = xp.where(xp.isnan(sums.peak + box.covariance.sum()), np.nan, logs)
    return _Found(logs, error, ~steps.draws.all())


def _until_done(add: Callable[..., _Sums], sums: _Sums, starts: np.ndarray) -> _Sums:
    """JAX's `while_loop` has no backward pass, so there the rounds left over are skipped."""
    if namespace(sums) is np:
        for number, start in enumerate(starts):
            if (sums := add(sums, number, start)).done:
                break
        return sums

    def round_(sums: _Sums, item: tuple[Any, Any]) -> tuple[_Sums, None]:
        def further() -> _Sums:
            return jax.tree.map(functools.partial(jnp.where, sums.done), sums, add(sums, *item))

        return branch(in_any_batch(jnp.logical_not(sums.done)), further, lambda: sums), None

    return scan(round_, sums, (np.arange(len(starts)), starts))[0]


def _reversed_bits(numbers: np.ndarray) -> UInt32[np.ndarray, " n"]:
    bits = np.arange(32)
    return ((numbers[:, None] >> bits & 1) << bits[::-1]).sum(axis=1).astype(np.uint32)


@functools.lru_cache(maxsize=16)
def _lattice(width: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The generator, and the first points under each shift, as fractions of 2^32."""
    generator = np.array([pow(_MULTIPLIER, k, 2**32) for k in range(width)], np.uint32)
    shifts = np.random.PCG64(0).random_raw((width, _SHIFTS, 1)).astype(np.uint32)
    generator = generator[:, None, None]
    return generator, generator * _reversed_bits(np.arange(count)) + shifts


def _points(width: int, count: int, start: Any) -> tuple[Shares, Shares, Reals]:
    """One round's uniforms, 1 less those, and the volume for which each point stands."""
    xp, (generator, first) = namespace(start), _lattice(width, count)
    bits = (generator * start + first).reshape(width, -1)
    # A lattice suits periodic integrands. Either fold the cube, or slow down near its faces.
    # Weights seldom depend on the last uniform, so that one is always folded.
    slowed = (np.arange(width) < (width - 1 if width <= _FEW else 0))[:, None]
    bits = xp.where(slowed, bits, xp.where(bits >> 31 == 0, bits, ~bits) << 1)
    u, v = ((part.astype(float) + 0.5) * 2.0**-32 for part in (bits, ~bits))
    below, above = (xp.where(slowed, x**3 * (10 - 15 * x + 6 * x**2), x) for x in (u, v))
    volume = xp.where(slowed, 30 * (u * v) ** 2, 1).prod(axis=0)
    return below, above, volume.reshape(_SHIFTS, count)
