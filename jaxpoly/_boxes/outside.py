"""What lies outside a nearly certain box, as disjoint boxes that are each rare.

A lattice finds a rare box to a share of its own probability. Summed over the box itself, it would
miss the small corner from which the little that is outside comes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpoly._boxes.interval import finite
from jaxpoly._boxes.steps import Box
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.student import log_limit

_RARE = 0.01  # the sum of the sides' chances, below which a box is nearly certain


class Sides(NamedTuple):
    """A box's low sides and then its high ones, ranked from the likeliest to be crossed."""

    rank: Int[AnyArray, " sides"]
    crossed: Bool[AnyArray, " sides"]  # often enough to count
    rarely: Flag


def sides_of(box: Box) -> Sides:
    """From each side's rough chance, which for a t variable is Wallace's (1959)."""
    xp, (covariance, low, high, df) = namespace(box), stop_gradient(box)
    ends, floats = xp.concatenate([-low, high]), np.finfo(covariance.dtype)
    variance = xp.tile(xp.maximum(xp.diagonal(covariance), floats.eps), 2)
    score = distance = finite(ends) / xp.sqrt(variance)
    if df is not None:
        wallace = xp.sign(distance) * xp.sqrt(df * xp.log1p(distance**2 / df))
        score = wallace * (8 * df + 1) / (8 * df + 3)
    chance = xp.where(xp.isinf(ends), ends < 0, normal.ndtr(-score))
    crossed = (chance > floats.tiny**0.5) & (distance < math.exp(log_limit(covariance) - 6))
    rank = xp.argsort(xp.argsort(-xp.where(crossed, chance, 0), stable=True))
    return Sides(rank, crossed, chance.sum() + 0 * covariance.sum() < _RARE)


def beyond(
    box: Box, sides: Sides, number: Any
) -> tuple[Float[AnyArray, " b"], Float[AnyArray, " b"]]:
    """The ends of the box that is past the side of this rank, and within all that rank before."""
    xp = namespace(box, number)
    below, above = xp.split(sides.crossed & (sides.rank == number), 2)
    keeps_low, keeps_high = xp.split(sides.crossed & (sides.rank < number), 2)
    low = xp.where(above, box.high, xp.where(keeps_low & ~below, box.low, -np.inf))
    high = xp.where(below, box.low, xp.where(keeps_high & ~above, box.high, np.inf))
    return low, high
