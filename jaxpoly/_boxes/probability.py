"""The probabilities of many boxes: in NumPy or compiled, with a warning for any that is rough."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpoly._boxes.lattice import PROMISED, Integral, integrated
from jaxpoly._boxes.outside import Sides, beyond, sides_of
from jaxpoly._boxes.steps import Box, has_room
from jaxpoly._errors import warn
from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.checks import notify, refuse_gradient, throws
from jaxpoly._numerics.dispatch import runs_in_numpy
from jaxpoly._numerics.loops import branch, in_any_batch, scan
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import namespace, setup, stop_gradient
from jaxpoly._numerics.sizes import round_up

_WORK_PER_BOX = 655  # in the units of `runs_in_numpy`, which then takes 800 boxes
_BLOCK = 16  # boxes that are done together
_BLOCKS_IN_A_CALL = 8

_NO_GRADIENT = (
    "A probability has no derivative in a correlation matrix that is singular. Weaken the "
    "correlations, or hold them fixed."
)


def log_probability(boxes: Box, what: str) -> Float[AnyArray, " rows"]:
    """For boxes whose ends are (rows, b). `what` names the caller in a warning."""
    found = _concrete(boxes) if namespace(boxes) is np else _compiled(boxes)
    logs, errors = stop_gradient((found.log_probability, found.error))
    missed = ~PROMISED.is_met(logs, errors) & ~namespace(logs).isnan(logs)
    result = found.log_probability
    if throws() or namespace(logs) is np:
        tell = functools.partial(_warn_of_miss, what)
        box_arrays = stop_gradient((boxes.covariance, boxes.low, boxes.high))
        notify(tell, missed.any(), missed, logs, errors, *box_arrays)
    else:  # such code never calls the host
        result = result * jnp.where(missed & (logs > -np.inf), np.nan, 1)
    return refuse_gradient(result, boxes.covariance, found.singular, _NO_GRADIENT)


def _warn_of_miss(
    what: str,
    missed: np.ndarray,
    logs: np.ndarray,
    errors: np.ndarray,
    covariance: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    # A probability of 0 is no miss if the box really is empty.
    is_zero = logs == -np.inf
    missed = missed.copy()
    missed[is_zero] = has_room(covariance, low[is_zero], high[is_zero])
    if not missed.any():
        return
    worst = np.argmax(np.where(missed, errors, -1))
    if np.isinf(errors[worst]):
        detail = "A probability is given as 0, but may only be very small."
    else:
        p = math.exp(logs[worst])
        detail = f"A probability of {p:.6g} may be off by {p * errors[worst]:.1e}."
    warn(
        f"`{what}` is not sure to be within {PROMISED.absolute:g} and {PROMISED.relative:.0%} at "
        f"{missed.sum():,} of {missed.size:,} points. {detail} It is more accurate with fewer "
        "variables, and with a correlation matrix that is further from singular."
    )


def _concrete(boxes: Box) -> Integral:
    """In float64, and once for each distinct box."""
    ends, which = np.unique(np.hstack([boxes.low, boxes.high]), axis=0, return_inverse=True)

    def with_ends(ends: np.ndarray) -> Box:
        low, high = np.split(ends, 2, axis=-1)
        return boxes._replace(low=low, high=high)

    if runs_in_numpy(ends, work=len(ends) * _WORK_PER_BOX):
        with np.errstate(all="ignore"):
            parts = [_of_box(with_ends(row)) for row in ends]
    else:  # in parts of one shape, so that another number of boxes compiles nothing
        calls = _in_blocks(ends, _BLOCKS_IN_A_CALL * _BLOCK)
        parts = [setup(_compiled)(with_ends(part)) for part in calls]
    return jax.tree.map(lambda *columns: np.hstack(columns)[which.ravel()], *parts)


def _in_blocks(rows: Reals, size: int) -> Reals:
    """With a new first axis of blocks. The last row pads the last block."""
    padding = round_up(len(rows), size) - len(rows)
    padded = namespace(rows).pad(rows, ((0, padding), (0, 0)), mode="edge")
    return padded.reshape(-1, size, rows.shape[1])


@jax.jit
@on_any_mesh
def _compiled(boxes: Box) -> Integral:
    def of_ends(low: Reals, high: Reals) -> Integral:
        return _of_box(boxes._replace(low=low, high=high))

    def of_block(_: None, ends: list[Reals]) -> tuple[None, Integral]:
        return None, jax.vmap(of_ends)(*ends)

    count = len(boxes.low)
    blocks = [_in_blocks(end, min(count, _BLOCK)) for end in (boxes.low, boxes.high)]
    _, found = scan(of_block, None, blocks)
    return jax.tree.map(lambda field: field.ravel()[:count], found)


class _Parts(NamedTuple):
    """The parts that have been integrated so far."""

    first: Integral  # which is the box itself, unless that is nearly certain
    outside: Scalar  # otherwise, the sum of their probabilities
    squared_error: Scalar  # of that sum


def _of_box(box: Box) -> Integral:
    """By one sum over the box, or if it is nearly certain, by one beyond each of its sides.

    Both take the same loop, so that the sum is compiled once.
    """
    xp = namespace(box)
    sides = sides_of(box)
    by_sides = sides.is_nearly_certain
    count = xp.where(by_sides, sides.crossed.sum(), 1)

    def with_part(so_far: _Parts, number: Any) -> _Parts:
        # The parts' errors add in squares, so each may have this share of the sum so far.
        share = 2 * stop_gradient(so_far.outside) / xp.sqrt(xp.maximum(count, 1))
        found = integrated(_part(box, sides, number), share)
        counts = by_sides & (number < count) & (found.log_probability != -np.inf)
        chance = xp.exp(xp.where(counts, found.log_probability, -np.inf))
        error = stop_gradient(chance) * xp.where(counts, found.error, 0)
        first = jax.tree.map(functools.partial(xp.where, number == 0), found, so_far.first)
        return _Parts(first, so_far.outside + chance, so_far.squared_error + error**2)

    def step(so_far: _Parts, number: Any) -> tuple[_Parts, None]:
        is_needed = in_any_batch(number < count)
        return branch(is_needed, lambda: with_part(so_far, number), lambda: so_far), None

    zero = xp.zeros(())
    start = _Parts(Integral(zero, zero, singular=xp.asarray(False)), zero, zero)
    parts, _ = scan(step, start, np.arange(len(sides.rank)))
    logs = xp.where(by_sides, xp.log1p(-parts.outside), parts.first.log_probability)
    error = xp.where(by_sides, xp.sqrt(parts.squared_error), parts.first.error)
    return Integral(xp.where(logs > 0, 0, logs), error, parts.first.singular)


def _part(box: Box, sides: Sides, number: Any) -> Box:
    """What lies beyond the side of this rank, if the box is nearly certain; otherwise the box."""
    if namespace(box) is np:
        if sides.is_nearly_certain:
            return _without_free_variables(beyond(box, sides, number))
        return box
    outside = beyond(box, sides, number)
    low = jnp.where(sides.is_nearly_certain, outside.low, box.low)
    high = jnp.where(sides.is_nearly_certain, outside.high, box.high)
    return box._replace(low=low, high=high)


def _without_free_variables(box: Box) -> Box:
    held = np.isfinite(box.low) | np.isfinite(box.high)
    return Box(box.covariance[np.ix_(held, held)], box.low[held], box.high[held], box.df)
