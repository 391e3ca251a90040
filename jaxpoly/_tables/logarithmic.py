"""Quantile functions that know their own logarithms, however far out.

Nothing about their tails has to be found out or continued, so their traced tables are quick to
compile. Each is measured from a central value, so that a narrow one keeps its digits in float32.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.fusion import own_loop
from jaxpoly._numerics.precision import fresh, namespace, stop_gradient
from jaxpoly._tables import pieces
from jaxpoly._tables.table import BODY, UNUSED, Ends

_WIDTHS_PER_UNIT = 12  # of a step, at most, in what was a unit of the grid
_EASING = 0.3  # over this much of the grid, crowded pieces widen by a factor of e
_FARTHEST_MOVED = 64  # in z: edges beyond stay where they are


class FromLogs(eqx.Module):
    """x = centre · exp(power · logs(z)), on (0, inf)."""

    logs: Callable[[Any], Reals]
    centre: Scalar = 1.0
    power: Scalar = 1.0

    def __call__(self, z: Reals) -> Reals:
        return self.centre * namespace(self, z).exp(self.power * self.logs(z))

    def edges(self, grid: np.ndarray) -> Reals:
        """The edges of the pieces: the grid serves as it is."""
        return grid

    def quintics(self, edges: Reals) -> tuple[Reals, Ends]:
        """Of log(x / centre). The two outer regions meet at z = 0, and so cover everything."""
        coefficients = pieces.monotone_quintics(pieces.at_nodes(self.logs, edges))
        ends = Ends(switch=np.zeros(2), anchor=np.zeros(2), scale=self.centre * np.ones(2))
        return self.power * coefficients, ends


class FromLogOdds(eqx.Module):
    """x / (1 - x) = exp(log_odds(z)) · a / b, on (0, 1)."""

    log_odds: Callable[[Any], Reals]
    a: Scalar
    b: Scalar
    may_step: bool = eqx.field(default=False, static=True)  # whether a and b may both be small

    def __call__(self, z: Reals) -> Reals:
        xp = namespace(self, z)
        y = self.log_odds(z) + xp.log(self.a / self.b)
        to_bound = 1 / (1 + xp.exp(abs(y)))
        return xp.where(y < 0, to_bound, 1 - to_bound)

    def edges(self, grid: np.ndarray) -> Reals:
        """The grid, crowded around the step from 0 to 1 that a beta with small shapes nearly is."""
        if not self.may_step:  # fixed edges are quicker to compile
            return grid
        # Fused into each of its many readers, this would be compiled again for each.
        return own_loop(_crowded, fresh(grid), *stop_gradient((self.a, self.b)))

    def quintics(self, edges: Reals) -> tuple[Reals, Ends]:
        """Of log(x / centre) below x = 1/2, and of log((1 - x) / (1 - centre)) above."""
        xp = namespace(self)
        y = pieces.at_nodes(self.log_odds, edges)
        centre = self.a / (self.a + self.b)
        complement = self.b / (self.a + self.b)

        # Below, log(x / centre) = -log(own + other · exp(-y)). Above is its mirror image.
        is_upper = stop_gradient(y[:, :1] + xp.log(self.a / self.b)) >= 0
        own = xp.where(is_upper, complement, centre)
        other = xp.where(is_upper, centre, complement)
        inward = xp.where(is_upper, -y, y)
        is_near = abs(y) < 1
        near_centre = xp.log1p(other * xp.expm1(xp.where(is_near, -inward, 0)))
        far_out = xp.logaddexp(xp.log(own), xp.log(other) - inward)
        logs = -xp.where(is_near, near_centre, far_out)

        halfway = xp.min(xp.where(is_upper[:, 0], edges[:-1], UNUSED))
        scale = xp.stack([centre, -complement])
        ends = Ends(switch=halfway * np.ones(2), anchor=np.array([0.0, 1.0]), scale=scale)
        return pieces.monotone_quintics(logs), ends


def _crowded(grid: Reals, a: Scalar, b: Scalar) -> Reals:
    """The grid, drawn in towards the step of a beta with these shapes."""
    xp = namespace(a, b)
    # The z below which lies b / (a + b) of the probability, found from the nearer tail.
    step = xp.sign(a - b) * normal.ndtri(xp.minimum(a, b) / (a + b))
    # In z, how far it takes the log odds to rise by 1 there.
    width = xp.exp(xp.log(a) + xp.log(b / (a + b)) - normal.log_density(step))
    squeeze = xp.minimum(_WIDTHS_PER_UNIT * width, 1)
    near = xp.clip(grid - step, -BODY, BODY)
    shift = _EASING * xp.arcsinh(squeeze * xp.sinh(near / _EASING)) - near
    return grid + xp.where((squeeze < 1) & (abs(grid) < _FARTHEST_MOVED), shift, 0)
