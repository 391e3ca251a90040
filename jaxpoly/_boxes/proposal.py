"""Weighted draws inside a box. The mean weight is its probability."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._boxes import scale
from jaxpoly._boxes.interval import LOG_ZERO, Interval, affine
from jaxpoly._boxes.steps import Box, Steps, likely_scale, steps_of
from jaxpoly._boxes.tilting import Tilt, tilt_of
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Reals
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.precision import namespace

Shares = Float[AnyArray, "width n"]


class Weighted(NamedTuple):
    """Proposed draws. Each weight is the true density over the proposal's."""

    normals: Float[AnyArray, "b n"]  # the box's G
    scale: Float[AnyArray, " n"]
    log_weight: Float[AnyArray, " n"]


class _Row(NamedTuple):
    """One row of the steps, with its uniforms; or all of them, along a first axis."""

    number: Any
    column: Reals  # the coefficient of its normal in every row
    low: Reals
    high: Reals
    is_pivot: Any
    shift: Reals
    below: Reals
    above: Reals


class _Progress(NamedTuple):
    """The draws, after some of the rows."""

    sums: Float[AnyArray, "b n"]  # each row's, over the normals so far
    log_weight: Float[AnyArray, " n"]
    low: Float[AnyArray, " n"]  # the interval that the rows since the last pivot leave the next
    high: Float[AnyArray, " n"]


class Proposal(NamedTuple):
    """Draws the normals in turn, each shifted and held to the interval that those before leave."""

    steps: Steps
    tilt: Tilt

    @staticmethod
    def of(box: Box) -> "Proposal":
        """For a box with one pair of ends."""
        steps = steps_of(box)
        return Proposal(steps, tilt_of(steps, likely_scale(box)))

    @property
    def width(self) -> int:
        """The uniforms that a draw takes: any scale's, then one for each row."""
        return len(self.steps.low) + (self.steps.df is not None)

    def of_normals(self, normals: Float[AnyArray, "width n"]) -> Weighted:
        """The draws that these independent standard normals give."""
        return self.at(normal.ndtr(normals), normal.ndtr(-normals))

    def at(self, below: Shares, above: Shares) -> Weighted:
        """The draws for the uniforms `below`. `above` is 1 less those, with digits of its own."""
        xp = namespace(self, below)
        steps, tilt = self
        size = len(steps.low)
        zeros = xp.zeros_like(below[0])
        if steps.df is None:
            s = zeros + 1
            log_weight = zeros
        else:
            s, log_weight = scale.proposed(steps.df, tilt.centre, normal.score(below[0], above[0]))
        below = below[-size:]
        above = above[-size:]

        def step(so_far: _Progress, row: _Row) -> tuple[_Progress, None]:
            low = xp.maximum(so_far.low, affine(row.low, s, so_far.sums[row.number]))
            high = xp.minimum(so_far.high, affine(row.high, s, so_far.sums[row.number]))
            inside = Interval(low - row.shift, high - row.shift)
            z = inside.quantile(row.below, row.above)
            log_ratio = inside.log_mass - row.shift * (z + row.shift / 2)
            after = _Progress(
                sums=so_far.sums + xp.outer(row.column, z + row.shift),
                log_weight=so_far.log_weight + xp.where(row.is_pivot, log_ratio, 0),
                low=xp.where(row.is_pivot, -np.inf, low),
                high=xp.where(row.is_pivot, np.inf, high),
            )
            return after, None

        rows = _Row(
            number=np.arange(size),
            column=steps.matrix.T,
            low=steps.low,
            high=steps.high,
            is_pivot=steps.is_pivot,
            shift=tilt.shift,
            below=below,
            above=above,
        )
        start = _Progress(xp.zeros_like(below), log_weight, zeros - np.inf, zeros + np.inf)
        end, _ = scan(step, start, rows)
        normals = (end.sums * steps.unit[:, None])[xp.argsort(steps.order)]
        return Weighted(normals, s, xp.where(steps.possible, end.log_weight, LOG_ZERO))
