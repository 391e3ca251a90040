"""The closest correlations in X-space that lie in a convex cone of valid ones in normal space.

The method is the alternating direction method of multipliers (Boyd, Parikh, Chu, Peleato and
Eckstein, 2011). Each round moves every correlation towards its own target, and then projects them
all on the cone, which for a field is two FFTs and for a series a few small eigendecompositions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.loops import while_loop
from jaxpoly._numerics.precision import namespace

_RELAXATION = 1.6


class Cone(NamedTuple):
    """Valid correlations, in a layout of their own that may hold several copies of each."""

    spread: Callable[[Reals], Reals]  # to that layout
    gather: Callable[[Reals], Reals]  # back, as the mean of the copies
    project: Callable[[Reals], Reals]


def closest(
    curve: Callable[[Reals], Reals],
    target: Reals,
    weight: Reals,
    start: Reals,
    cone: Cone,
    rounds: int,
) -> Reals:
    """The ρz that make Σ copies · weight · (curve(ρz) - target)² least, valid up to a residue.

    An entry of weight 0 is free, and one of infinite weight stays at `start`.
    """
    xp, eps = namespace(target, start), float(np.finfo(start.dtype).eps)
    fixed, nudge, tolerance = weight == np.inf, eps**0.45, max(1e-7, 16 * eps)
    weight = xp.where(fixed, 0, weight)

    def advance(state: tuple) -> tuple:
        normal, valid, debt, _, count = state
        inward = xp.where(normal > 0, -nudge, nudge)
        reached = curve(normal)
        slope = (curve(normal + inward) - reached) / inward
        pull = weight * slope * (target - reached) + cone.gather(valid - debt) - normal
        moved = xp.where(fixed, start, xp.clip(normal + pull / (weight * slope**2 + 1), -1, 1))
        copies = cone.spread(moved)
        proposed = _RELAXATION * copies + (1 - _RELAXATION) * valid + debt
        projected = cone.project(proposed)
        unrest = xp.maximum(abs(copies - projected).max(), abs(moved - normal).max())
        return moved, projected, proposed - projected, unrest, count + 1

    valid = cone.project(cone.spread(start))
    state = start, valid, xp.zeros_like(valid), xp.ones((), start.dtype), xp.asarray(0)
    return while_loop(lambda s: (s[3] > tolerance) & (s[4] < rounds), advance, state)[0]
