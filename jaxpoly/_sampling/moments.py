"""A running mean and variance that stay accurate in float32."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpoly._numerics.precision import Numbers, namespace


class Sum(NamedTuple):
    """A number, and what rounding has taken from it so far (Kahan's compensation)."""

    value: Array
    lost: Array

    def plus(self, term: Array) -> "Sum":
        corrected = term + self.lost
        value = self.value + corrected
        return Sum(value, corrected - (value - self.value))


class Moments(NamedTuple):
    size: Sum
    mean: Sum
    squares: Sum  # of deviations from the mean


def moments(count: Numbers, mean: Numbers, squares: Numbers) -> Moments:
    return Moments(
        *(Sum(part, namespace(part).zeros_like(part)) for part in (count, mean, squares))
    )


def moments_of(values: Float[Array, "*shape rows"], counted: Bool[Array, " rows"]) -> Moments:
    count = counted.sum().astype(values.dtype)
    # Summing deviations from one of the values keeps a large offset out of the rounding.
    origin = jnp.where(counted[0], values[..., 0], 0)
    deviations = jnp.where(counted, values - origin[..., None], 0)
    shift = deviations.sum(axis=-1) / jnp.maximum(count, 1)
    centred = jnp.where(counted, deviations - shift[..., None], 0)
    return moments(count, origin + shift, jnp.sum(centred * centred, axis=-1))


def merge(a: Moments, b: Moments) -> Moments:
    """The moments of two samples together (Chan, Golub and LeVeque)."""
    count = a.size.plus(b.size.value)
    weight = b.size.value / jnp.maximum(count.value, 1)
    difference = (b.mean.value - a.mean.value) + (b.mean.lost - a.mean.lost)
    between = difference * (a.size.value * weight) * difference
    return Moments(
        count, a.mean.plus(difference * weight), a.squares.plus(b.squares.value + between)
    )
