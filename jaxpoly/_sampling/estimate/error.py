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
    widening = _student(count if replicates == 1 else replicates)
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
    first = jax.tree.map(lambda leaf: leaf[0], runs)
    rest = jax.tree.map(lambda leaf: leaf[1:], runs)
    total = jax.lax.scan(lambda so_far, run: (merge(so_far, run), None), first, rest)[0]
    mean, variance = total.mean.value, total.squares.value / total.weight.value
    if replicates == 1:
        error = widening * _root(variance / (count - 1))
    else:
        means = runs.mean.minus(total.mean) / total.unit
        between = widening**2 * jnp.var(means, axis=0, ddof=1) / replicates
        one_draw = _resolution(runs, total, jumps or response is Response.JUMP) / count
        error = _root(between + one_draw**2)

    # A sample that lacks its share of rare large values understates its own error as well. For an
    # event with k hits the skew is 1 / √k, and this factor is close to that of Wilson's interval.
    deviation = _root(variance)
    cubed = jnp.where(variance > 0, deviation, 1) ** 3
    skew = jax.lax.stop_gradient(abs(total.cubes) / total.weight.value / cubed / count**0.5)
    error *= 1 + 2 * jnp.maximum(skew - _HARMLESS_SKEW, 0)

    rounding = jnp.finfo(mean.dtype).eps * (abs(mean) / 2 + deviation * total.unit)
    stderr = jnp.maximum(error * total.unit, jax.lax.stop_gradient(rounding))
    constant = total.high == total.low
    unseen = constant & varies & (response >= Response.FLAT or (jumps and response > Response.NONE))
    is_share = unseen & (mean >= 0) & (mean <= 1) & (response is not Response.FLAT)
    bound = jnp.where(is_share, UNSEEN / 2 / count, 0)
    return Summary(jnp.asarray(mean), jnp.where(constant, bound, stderr), unseen)


def _resolution(runs: Moments, total: Moments, jumps: bool) -> Array:
    """How much one draw can matter, as a share of the values' spread.

    Evenly spread points put one draw in the stratum that holds a jump or a tail. All replicates
    may then agree by chance, and hide an error of that size. A smooth, bounded function has
    neither, and its replicates' extremes all but coincide; extremes that tie reveal a step.
    """
    highs, lows = (jnp.ptp(extreme, axis=0) / total.unit for extreme in (runs.high, runs.low))
    # A tail on one side alone counts up to three times: most samples miss its largest values.
    middle = jax.lax.stop_gradient(total.mean.value - total.low) / total.unit
    tails = jnp.hypot(highs, lows) * (1 + 2 * abs(1 - 2 * middle))
    return jnp.where((highs == 0) | (lows == 0) | jumps, 1, tails)


def _student(count: int) -> float:
    """The factor by which two standard errors of so few values must widen, to cover 95%."""
    return float(special.stdtrit(count - 1, special.ndtr(2))) / 2 if count < _FEW else 1.0


def _root(square: AnyArray) -> Array:
    """The square root, with a finite gradient at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
