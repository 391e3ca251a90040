"""A standard error of which two cover the truth, for rare events and skewed functions too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from scipy import special

from jaxpoly._numerics.arrays import AnyArray, Scalar
from jaxpoly._sampling.estimate.moments import Moments, merge
from jaxpoly._sampling.estimate.program import Response

UNSEEN = 3.0  # an event that n draws all miss has a probability under 3 / n, with 95% confidence
_FEW = 16  # values; the deviation of fewer is itself too uncertain to take at its word
_HARMLESS_SKEW = 0.1  # of the estimate; that of an event with 100 hits


class Summary(NamedTuple):
    """The estimate of one leaf of a function's result."""

    mean: Array
    stderr: Array
    unseen: Array  # where all values were the same, though the function may have others


def summary(
    runs: Moments, count: int, response: Response, jumps: bool, varies: AnyArray
) -> Summary:
    """The estimate of one leaf of the result.

    Args:
        runs: Moments with a leading axis of independent replicates.
        count: The values in all of them together.
        response: How the leaf depends on the vector.
        jumps: Whether the vector itself jumps, as a function of the normals.
        varies: Which entries of the leaf may depend on a variable that is not a constant.
    """
    replicates = len(runs.low)
    widening = _student_widening(count if replicates == 1 else replicates)
    return _summary(runs, float(count), widening, varies, response, jumps)


@jax.jit(static_argnames=("response", "jumps"))
def _summary(
    runs: Moments,
    count: Scalar,
    widening: Scalar,
    varies: AnyArray,
    response: Response,
    jumps: bool,
) -> Summary:
    replicates = len(runs.low)
    total = _merged(runs)
    mean = total.mean.value
    variance = total.squares.value / total.weight.value

    # Errors and deviations are in `total.unit`s.
    if replicates == 1:
        error = widening * _root(variance / (count - 1))
    else:
        means = runs.mean.minus(total.mean) / total.unit
        between = widening**2 * jnp.var(means, axis=0, ddof=1) / replicates
        one_draw = _resolution(runs, total, jumps or response is Response.JUMP) / count
        error = _root(between + one_draw**2)
    deviation = _root(variance)
    error *= _skew_widening(total, deviation, count)

    rounding = jnp.finfo(mean.dtype).eps * (abs(mean) / 2 + deviation * total.unit)
    stderr = jnp.maximum(error * total.unit, jax.lax.stop_gradient(rounding))

    # Values that are all the same show no error, but a function that may be flat can hide one.
    is_constant = total.high == total.low
    may_be_flat = response >= Response.FLAT or (jumps and response > Response.NONE)
    unseen = is_constant & varies & may_be_flat
    is_probability = unseen & (mean >= 0) & (mean <= 1) & (response is not Response.FLAT)
    unseen_stderr = jnp.where(is_probability, UNSEEN / 2 / count, 0)  # two of them reach the bound
    return Summary(jnp.asarray(mean), jnp.where(is_constant, unseen_stderr, stderr), unseen)


def _merged(runs: Moments) -> Moments:
    """The moments of all the replicates together."""
    first = jax.tree.map(lambda leaf: leaf[0], runs)
    rest = jax.tree.map(lambda leaf: leaf[1:], runs)
    total, _ = jax.lax.scan(lambda so_far, run: (merge(so_far, run), None), first, rest)
    return total


def _skew_widening(total: Moments, deviation: Array, count: Scalar) -> Array:
    """A sample that lacks its share of rare large values understates its own error as well.

    For an event with k hits the skew is 1 / √k, and this factor is close to that of Wilson's
    interval.
    """
    cubed_deviation = jnp.where(deviation > 0, deviation, 1) ** 3
    skew_of_values = abs(total.cubes) / total.weight.value / cubed_deviation
    skew_of_mean = jax.lax.stop_gradient(skew_of_values / count**0.5)
    return 1 + 2 * jnp.maximum(skew_of_mean - _HARMLESS_SKEW, 0)


def _resolution(runs: Moments, total: Moments, jumps: bool) -> Array:
    """How much one draw can matter, as a share of the values' spread.

    Evenly spread points put one draw in the stratum that holds a jump or a tail. All replicates
    may then agree by chance, and hide an error of that size. A smooth, bounded function has
    neither, and its replicates' extremes all but coincide; extremes that tie reveal a step.
    """
    range_of_highs = jnp.ptp(runs.high, axis=0) / total.unit
    range_of_lows = jnp.ptp(runs.low, axis=0) / total.unit
    # A tail on one side alone counts up to three times: most samples miss its largest values.
    place_of_mean = jax.lax.stop_gradient(total.mean.value - total.low) / total.unit
    one_sidedness = abs(1 - 2 * place_of_mean)
    of_tails = jnp.hypot(range_of_highs, range_of_lows) * (1 + 2 * one_sidedness)
    has_step = (range_of_highs == 0) | (range_of_lows == 0) | jumps
    return jnp.where(has_step, 1, of_tails)


def _student_widening(count: int) -> float:
    """The factor by which two standard errors of so few values must widen, to cover 95%."""
    if count >= _FEW:
        return 1.0
    return float(special.stdtrit(count - 1, special.ndtr(2))) / 2


def _root(square: AnyArray) -> Array:
    """The square root, with a finite gradient at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
