"""A field's grid, and the torus around it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.fft
from jaxtyping import Bool, Int

from jaxpoly._dependence.circulant import Shape, half_of
from jaxpoly._numerics.arrays import Scalar
from jaxpoly._numerics.checks import require, scalar, whole_number
from jaxpoly._sampling.devices import host_memory

MOST_POINTS = 2**26  # an embedding is not enlarged beyond this, where set-up takes 2.7 GB
_BYTES_PER_POINT = 40  # of the torus, at the peak of the set-up


class Grid(NamedTuple):
    """The points of a field, and the torus that they are cut from.

    A correlation is even, so arrays of lags hold only half of the torus's last axis.
    """

    shape: Shape
    spacing: tuple[Scalar, ...]
    torus: Shape  # each axis is long enough to hold every lag of the grid with both signs

    @property
    def points(self) -> int:
        """Of the torus."""
        return math.prod(self.torus)

    @property
    def fits(self) -> bool:
        """Whether the torus can be indexed in int32, and set up in this machine's memory."""
        return self.points < 2**31 and self.points * _BYTES_PER_POINT <= host_memory()

    @property
    def lags(self) -> tuple[Int[np.ndarray, "..."], ...]:
        """In steps, for each axis of the half torus, shaped to broadcast."""
        by_axis = []
        for held, length in zip(half_of(self.torus), self.torus, strict=True):
            steps = np.arange(held)
            by_axis.append(np.where(2 * steps > length, steps - length, steps))  # the shorter way
        return np.ix_(*by_axis)

    @property
    def inside(self) -> tuple[np.ndarray, ...]:
        """The index of the lags that two points of the grid can have."""
        axes = zip(self.lags, self.shape, strict=True)
        return np.ix_(*(np.flatnonzero(abs(lag) < points) for lag, points in axes))

    @property
    def origin(self) -> Bool[np.ndarray, "..."]:
        """True at lag 0 alone."""
        flags = np.zeros(half_of(self.torus), bool)
        flags.flat[0] = True
        return flags

    def lag_inside(self, place: int | np.integer) -> Shape:
        """The lag at a flat position of `array[self.inside]`."""
        lags = [lag.ravel()[at.ravel()] for lag, at in zip(self.lags, self.inside, strict=True)]
        index = np.unravel_index(place, [len(lag) for lag in lags])
        return tuple(int(lag[i]) for lag, i in zip(lags, index, strict=True))


def read_grid(shape: Any, spacing: Any, embedding: Any) -> Grid:
    """From a user's arguments, each of which is one number or one for each axis."""
    axes = _count_axes(shape, spacing)
    shape = tuple(whole_number(n, "shape", least=1) for n in _for_each(shape, axes, "shape"))
    spacing = tuple(_checked_step(step) for step in _for_each(spacing, axes, "spacing"))
    if embedding is None:
        torus = tuple(_default_length(points) for points in shape)
    else:
        lengths = _for_each(embedding, axes, "embedding")
        torus = tuple(
            whole_number(length, "embedding", least=2 * points - 1)
            for length, points in zip(lengths, shape, strict=True)
        )
    grid = Grid(shape, spacing, torus)
    if not grid.fits:
        raise ValueError(
            f"A grid of shape {shape} is embedded in one of {torus}, which takes about "
            f"{grid.points * _BYTES_PER_POINT / 1e9:,.0f} GB. There are {host_memory() / 1e9:,.0f} "
            "GB of memory, and an embedding must have under 2³¹ points. Use fewer points, with a "
            "wider `spacing`."
        )
    return grid


def _count_axes(shape: Any, spacing: Any) -> int:
    if _is_several(shape):
        axes = len(shape)
    elif _is_several(spacing):
        axes = len(spacing)
    else:
        axes = 1
    if not 1 <= axes <= 3:
        raise ValueError(f"A field has one to three axes, but `shape` is {shape!r}.")
    return axes


def _checked_step(given: Any) -> Scalar:
    step = scalar(given, "spacing")
    return require(step, (step > 0) & (step < np.inf), "`spacing` must be positive and finite.")


def _default_length(points: int) -> int:
    """Of the torus along an axis: at least twice the grid's, and quick for an FFT."""
    if points == 1:
        return 1
    return 2 * cast(int, scipy.fft.next_fast_len(points, real=True))


def _is_several(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _for_each(value: Any, axes: int, name: str) -> Sequence[Any]:
    if not _is_several(value):
        return [value] * axes
    if len(value) != axes:
        raise ValueError(
            f"`{name}` has {len(value)} entries, but the grid has {axes} axes. Give one number, or "
            "one for each axis."
        )
    return list(value)
