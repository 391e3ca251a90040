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
        corrected = term + self.lost
        value = self.value + corrected
        return Sum(value, corrected - (value - self.value))

    def minus(self, other: "Sum") -> AnyArray:
        return (self.value - other.value) + (self.lost - other.lost)


class Moments(NamedTuple):
    """Deviations from the mean are measured in `unit`s, so that their powers cannot overflow."""

    weight: Sum
    mean: Sum
    squares: Sum
    cubes: AnyArray
    low: AnyArray
    high: AnyArray
    peaks: AnyArray  # as `tails.peaks_of` gives them; with no lanes, unless the tails are watched

    @property
    def spread(self) -> Array:
        return jnp.maximum(self.high - self.low, 0)

    @property
    def unit(self) -> Array:
        return jnp.where(self.spread > 0, self.spread, 1)


def no_moments(shape: tuple[int, ...], lanes: int = 0) -> Moments:
    """The moments of an empty sample."""
    zero = np.zeros(shape, jnp.result_type(float))
    nothing, infinite = Sum(zero, zero), np.full_like(zero, np.inf)
    peaks = np.full((2, *shape, lanes), -np.inf, zero.dtype)
    return Moments(nothing, nothing, nothing, zero, infinite, -infinite, peaks)


def moments_of(values: Float[Array, "*shape rows"], weights: Float[Array, " rows"]) -> Moments:
    """Rows that do not count have weight 0, and come last."""
    counted, frozen = weights != 0, jax.lax.stop_gradient(values)
    found = no_moments(values.shape[:-1])._replace(
        low=jnp.where(counted, frozen, jnp.inf).min(axis=-1),
        high=jnp.where(counted, frozen, -jnp.inf).max(axis=-1),
    )
    # Summing deviations from one of the values keeps a large offset out of the rounding.
    origin = jnp.where(counted[0], frozen[..., 0], 0)
    deviations = jnp.where(counted, values - origin[..., None], 0) / found.unit[..., None]
    weight = weights.sum()
    shift = jnp.sum(weights * deviations, axis=-1) / jnp.where(weight > 0, weight, 1)
    centred = deviations - shift[..., None]
    return found._replace(
        weight=found.weight.plus(weight),
        mean=found.mean.plus(origin + shift * found.unit),
        squares=found.squares.plus(jnp.sum(weights * centred**2, axis=-1)),
        cubes=jnp.sum(weights * centred**3, axis=-1),
    )


def merge(a: Moments, b: Moments) -> Moments:
    """The moments of two samples together (Chan, Golub and LeVeque; Pébay for the cubes)."""
    both = a._replace(low=jnp.minimum(a.low, b.low), high=jnp.maximum(a.high, b.high))
    weight = a.weight.plus(b.weight.value)
    whole = jnp.where(weight.value > 0, weight.value, 1)
    share_a, share_b = a.weight.value / whole, b.weight.value / whole
    shrink_a, shrink_b = a.spread / both.unit, b.spread / both.unit
    squares_a = Sum(a.squares.value * shrink_a**2, a.squares.lost * shrink_a**2)
    squares_b = b.squares.value * shrink_b**2

    difference = b.mean.minus(a.mean)
    gap = jnp.where(share_a * share_b > 0, difference, 0) / both.unit
    between = gap * gap * a.weight.value * share_b
    lean = between * (share_a - share_b) + 3 * (share_a * squares_b - share_b * squares_a.value)
    return both._replace(
        weight=weight,
        mean=a.mean.plus(difference * share_b),
        squares=squares_a.plus(squares_b + between),
        cubes=a.cubes * shrink_a**3 + b.cubes * shrink_b**3 + gap * lean,
        peaks=jnp.maximum(a.peaks, b.peaks),
    )
