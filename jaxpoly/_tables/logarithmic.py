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
from jaxpoly._numerics.precision import fresh, namespace, stop_gradient
from jaxpoly._tables import pieces
from jaxpoly._tables.table import BODY, UNUSED, Ends

_WIDTHS_PER_UNIT = 12  # of a step, at most, in what was a unit of the grid
_EASING = 0.3  # over this much of the grid, crowded pieces widen by a factor of e


class FromLogs(eqx.Module):
    """x = centre · exp(power · logs(z)), on (0, inf)."""

    logs: Callable[[Any], Reals]
    centre: Scalar = 1.0
    power: Scalar = 1.0

    def __call__(self, z: Reals) -> Reals:
        return self.centre * namespace(self, z).exp(self.power * self.logs(z))

    def edges(self, grid: np.ndarray) -> Reals:
        return grid

    def quintics(self, edges: Reals) -> tuple[Reals, Ends]:
        coefficients = pieces.monotone_quintics(pieces.at_nodes(self.logs, edges))
        return self.power * coefficients, Ends(np.zeros(2), np.zeros(2), self.centre * np.ones(2))


class FromLogOdds(eqx.Module):
    """x / (1 - x) = exp(log_odds(z)) · a / b, on (0, 1)."""

    log_odds: Callable[[Any], Reals]
    a: Scalar
    b: Scalar
    may_step: bool = eqx.field(default=False, static=True)  # whether a and b may both be small

    def __call__(self, z: Reals) -> Reals:
        xp = namespace(self, z)
        y = self.log_odds(z) + xp.log(self.a / self.b)
        gap = 1 / (1 + xp.exp(abs(y)))
        return xp.where(y < 0, gap, 1 - gap)

    def edges(self, grid: np.ndarray) -> Reals:
        """The grid, crowded around the step from 0 to 1 that a beta with small shapes nearly is."""
        if not self.may_step:  # fixed edges are quicker to compile
            return grid
        xp, grid, (a, b) = namespace(self), fresh(grid), stop_gradient((self.a, self.b))
        step = xp.sign(a - b) * normal.ndtri(xp.minimum(a, b) / (a + b))
        # In z, how far it takes the log odds to rise by 1 there.
        width = xp.exp(xp.log(a) + xp.log(b / (a + b)) - normal.log_density(step))
        squeeze = xp.minimum(_WIDTHS_PER_UNIT * width, 1)
        near = xp.clip(grid - step, -BODY, BODY)
        shift = _EASING * xp.arcsinh(squeeze * xp.sinh(near / _EASING)) - near
        return grid + xp.where((squeeze < 1) & (abs(grid) < 64), shift, 0)

    def quintics(self, edges: Reals) -> tuple[Reals, Ends]:
        """Of log(x / centre) below x = 1/2, and of log((1 - x) / (1 - centre)) above."""
        xp, y = namespace(self), pieces.at_nodes(self.log_odds, edges)
        centre, rest = self.a / (self.a + self.b), self.b / (self.a + self.b)
        upper = stop_gradient(y[:, :1] + xp.log(self.a / self.b)) >= 0
        own, other = xp.where(upper, rest, centre), xp.where(upper, centre, rest)
        inward = xp.where(upper, -y, y)
        near = abs(y) < 1
        logs = -xp.where(
            near,
            xp.log1p(other * xp.expm1(xp.where(near, -inward, 0))),
            xp.logaddexp(xp.log(own), xp.log(other) - inward),
        )
        switch = xp.min(xp.where(upper[:, 0], edges[:-1], UNUSED)) * np.ones(2)
        ends = Ends(switch, np.array([0.0, 1.0]), xp.stack([centre, -rest]))
        return pieces.monotone_quintics(logs), ends
