"""Weighted draws inside a box. The mean weight is its probability."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._boxes import scale
from jaxpoly._boxes.interval import NOTHING, Interval, moved
from jaxpoly._boxes.steps import Box, Steps, likely_scale, steps_of
from jaxpoly._boxes.tilting import Tilt, tilt_of
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.precision import namespace

Shares = Float[AnyArray, "width n"]


class Weighted(NamedTuple):
    normals: Float[AnyArray, "b n"]  # the box's G
    scale: Float[AnyArray, " n"]
    log_weight: Float[AnyArray, " n"]


class Proposal(NamedTuple):
    steps: Steps
    tilt: Tilt

    @staticmethod
    def of(box: Box) -> "Proposal":
        steps = steps_of(box)
        return Proposal(steps, tilt_of(steps, likely_scale(box)))

    @property
    def width(self) -> int:
        """The uniforms that a draw takes: any scale's, then one for each row."""
        return len(self.steps.low) + (self.steps.df is not None)

    def of_normals(self, normals: Float[AnyArray, "width n"]) -> Weighted:
        """For independent standard normals."""
        return self.at(normal.ndtr(normals), normal.ndtr(-normals))

    def at(self, below: Shares, above: Shares) -> Weighted:
        """For the uniforms `below`. `above` is 1 less those, with digits of its own."""
        (steps, tilt), xp = self, namespace(self, below)
        size, zeros = len(steps.low), xp.zeros_like(below[0])
        s, log_weight = zeros + 1, zeros
        if steps.df is not None:
            s, log_weight = scale.proposed(steps.df, tilt.centre, normal.score(below[0], above[0]))

        def step(state: tuple[Any, ...], item: tuple[Any, ...]) -> tuple[Any, None]:
            rows, log_weight, floor, ceiling = state
            i, column, low, high, draws, shift, shares = item
            floor = xp.maximum(floor, moved(low, s, rows[i]))
            ceiling = xp.minimum(ceiling, moved(high, s, rows[i]))
            inside = Interval(floor - shift, ceiling - shift)
            z = inside.quantile(*shares)
            log_weight = log_weight + xp.where(draws, inside.log_mass - shift * (z + shift / 2), 0)
            pending = xp.where(draws, -np.inf, floor), xp.where(draws, np.inf, ceiling)
            return (rows + xp.outer(column, z + shift), log_weight, *pending), None

        start = xp.zeros_like(below[-size:]), log_weight, zeros - np.inf, zeros + np.inf
        items = np.arange(size), steps.matrix.T, steps.low, steps.high, steps.draws, tilt.shift
        rows, log_weight, *_ = scan(step, start, (*items, (below[-size:], above[-size:])))[0]
        normals = (rows * steps.unit[:, None])[xp.argsort(steps.order)]
        return Weighted(normals, s, xp.where(steps.possible, log_weight, NOTHING))
