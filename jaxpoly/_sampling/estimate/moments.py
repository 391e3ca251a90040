"""Running moments that stay accurate in float32, at any offset and scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics.arrays import AnyArray


class Sum(NamedTuple):
    """A number, and what rounding has taken from it so far (Kahan's compensation)."""

    value: AnyArray
    lost: AnyArray

    def plus(self, term: AnyArray) -> "Sum":
        """With one more term."""
        corrected = term + self.lost
        value = self.value + corrected
        return Sum(value, corrected - (value - self.value))

    def minus(self, other: "Sum") -> AnyArray:
        """The difference, with the digits that rounding took from each."""
        return (self.value - other.value) + (self.lost - other.lost)


class Moments(NamedTuple):
    """Deviations from the mean are measured in `unit`s, so that their powers cannot overflow."""

    weight: Sum  # of all the values
    mean: Sum
    squares: Sum  # the weighted sum of squared deviations
    cubes: AnyArray  # and of cubed ones
    low: AnyArray  # the least value
    high: AnyArray  # the greatest
    peaks: AnyArray  # as `tails.peaks_of` gives them; with no lanes, unless the tails are watched

    @property
    def spread(self) -> Array:
        """The range of the values; 0 if there are none."""
        return jnp.maximum(self.high - self.low, 0)

    @property
    def unit(self) -> Array:
        """The range, or 1 where that is 0."""
        return jnp.where(self.spread > 0, self.spread, 1)


def no_moments(shape: tuple[int, ...], lanes: int = 0) -> Moments:
    """The moments of an empty sample."""
    zero = np.zeros(shape, jnp.result_type(float))
    no_sum = Sum(zero, zero)
    infinite = np.full_like(zero, np.inf)
    peaks = np.full((2, *shape, lanes), -np.inf, zero.dtype)
    return Moments(no_sum, no_sum, no_sum, cubes=zero, low=infinite, high=-infinite, peaks=peaks)


def moments_of(values: Float[Array, "*shape rows"], weights: Float[Array, " rows"]) -> Moments:
    """The moments of one block. Rows that do not count have weight 0, and come last."""
    counted = weights != 0
    constants = jax.lax.stop_gradient(values)
    found = no_moments(values.shape[:-1])._replace(
        low=jnp.where(counted, constants, jnp.inf).min(axis=-1),
        high=jnp.where(counted, constants, -jnp.inf).max(axis=-1),
    )
    # Summing deviations from one of the values keeps a large offset out of the rounding.
    origin = jnp.where(counted[0], constants[..., 0], 0)
    deviations = jnp.where(counted, values - origin[..., None], 0) / found.unit[..., None]
    weight = weights.sum()
    mean_deviation = jnp.sum(weights * deviations, axis=-1) / jnp.where(weight > 0, weight, 1)
    centred = deviations - mean_deviation[..., None]
    return found._replace(
        weight=found.weight.plus(weight),
        mean=found.mean.plus(origin + mean_deviation * found.unit),
        squares=found.squares.plus(jnp.sum(weights * centred**2, axis=-1)),
        cubes=jnp.sum(weights * centred**3, axis=-1),
    )


def merge(a: Moments, b: Moments) -> Moments:
    """The moments of two samples together (Chan, Golub and LeVeque; Pébay for the cubes)."""
    both = a._replace(low=jnp.minimum(a.low, b.low), high=jnp.maximum(a.high, b.high))
    weight = a.weight.plus(b.weight.value)
    whole = jnp.where(weight.value > 0, weight.value, 1)
    share_a = a.weight.value / whole
    share_b = b.weight.value / whole

    # Each sample's sums go from its own unit to the common one.
    rescale_a = a.spread / both.unit
    rescale_b = b.spread / both.unit
    squares_a = Sum(a.squares.value * rescale_a**2, a.squares.lost * rescale_a**2)
    squares_b = b.squares.value * rescale_b**2

    # The gap between the two means adds to both sums.
    difference = b.mean.minus(a.mean)
    gap = jnp.where(share_a * share_b > 0, difference, 0) / both.unit
    squares_between = gap * gap * a.weight.value * share_b
    unequal_weights = squares_between * (share_a - share_b)
    unequal_variances = 3 * (share_a * squares_b - share_b * squares_a.value)
    cubes_between = gap * (unequal_weights + unequal_variances)
    return both._replace(
        weight=weight,
        mean=a.mean.plus(difference * share_b),
        squares=squares_a.plus(squares_b + squares_between),
        cubes=a.cubes * rescale_a**3 + b.cubes * rescale_b**3 + cubes_between,
        peaks=jnp.maximum(a.peaks, b.peaks),
    )
