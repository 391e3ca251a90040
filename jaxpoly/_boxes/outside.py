"""What lies outside a nearly certain box, as disjoint boxes that are each rare.

A lattice finds a rare box to a share of its own probability. Summed over the box itself, it would
miss the small corner from which the little that is outside comes.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxpoly._boxes.interval import finite
from jaxpoly._boxes.reduction import largest_variate
from jaxpoly._boxes.steps import Box
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag, Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient

_RARE = 0.01  # the sum of the sides' chances, below which a box is nearly certain


class Sides(NamedTuple):
    """A box's low sides and then its high ones, ranked from the likeliest to be crossed."""

    rank: Int[AnyArray, " sides"]
    crossed: Bool[AnyArray, " sides"]  # often enough to count
    is_nearly_certain: Flag  # the box is


def sides_of(box: Box) -> Sides:
    """Ranks the sides by a rough chance of crossing each."""
    xp = namespace(box)
    covariance, low, high, df = stop_gradient(box)
    floats = np.finfo(covariance.dtype)
    ends = xp.concatenate([-low, high])  # each is crossed upwards
    variance = xp.tile(xp.maximum(xp.diagonal(covariance), floats.eps), 2)
    distance = finite(ends) / xp.sqrt(variance)
    score = distance if df is None else _normal_score(distance, df)
    chance = xp.where(xp.isinf(ends), ends < 0, normal.ndtr(-score))

    crossed = (chance > floats.tiny**0.5) & (distance < largest_variate(covariance))
    likeliest_first = xp.argsort(-xp.where(crossed, chance, 0), stable=True)
    total = chance.sum() + 0 * covariance.sum()  # NaN if any covariance is
    return Sides(xp.argsort(likeliest_first), crossed, is_nearly_certain=total < _RARE)


def _normal_score(t: Reals, df: Scalar) -> Reals:
    """The normal with about the same tail as a t variable (Wallace, 1959)."""
    xp = namespace(t, df)
    return xp.sign(t) * xp.sqrt(df * xp.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3)


def beyond(box: Box, sides: Sides, number: Any) -> Box:
    """The box that is past the side of this rank, and within all the sides that rank before."""
    xp = namespace(box, number)
    is_below, is_above = xp.split(sides.crossed & (sides.rank == number), 2)
    keeps_low, keeps_high = xp.split(sides.crossed & (sides.rank < number), 2)
    low = xp.where(keeps_low & ~is_below, box.low, -np.inf)
    high = xp.where(keeps_high & ~is_above, box.high, np.inf)
    # Past a side, that side is the opposite end.
    low = xp.where(is_above, box.high, low)
    high = xp.where(is_below, box.low, high)
    return box._replace(low=low, high=high)
