"""A field's grid, the torus around it, and the user's correlation function on that torus."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.fft
from jaxtyping import Bool, Int

from jaxpoly._dependence.circulant import Shape, half_of
from jaxpoly._matrices.symmetric import ROUNDING
from jaxpoly._numerics.arrays import Flags, Reals, Scalar
from jaxpoly._numerics.checks import require, scalar, show, whole_number
from jaxpoly._numerics.precision import as_numbers, eager_float64, if_concrete, namespace
from jaxpoly._numerics.programs.indices import require_indices_in_range
from jaxpoly._sampling.devices import host_memory

MOST_POINTS = 2**26  # an embedding is not enlarged beyond this, where set-up takes 2.7 GB
_BYTES_PER_POINT = 40  # of the torus, at the peak of the set-up
_AT_ONCE = 2**21  # lags


class Grid(NamedTuple):
    shape: Shape
    spacing: tuple[Scalar, ...]
    torus: Shape  # each axis is long enough to hold every lag of the grid with both signs

    @property
    def points(self) -> int:
        return math.prod(self.torus)

    @property
    def fits(self) -> bool:
        return self.points < 2**31 and self.points * _BYTES_PER_POINT <= host_memory()

    @property
    def lags(self) -> tuple[Int[np.ndarray, "..."], ...]:
        """In steps, for each axis of the half torus, shaped to broadcast."""
        sides = zip(half_of(self.torus), self.torus, map(np.arange, self.torus), strict=True)
        return np.ix_(*(np.where(2 * k > m, k - m, k)[:half] for half, m, k in sides))

    @property
    def inside(self) -> tuple[np.ndarray, ...]:
        """The index of the lags that two points of the grid can have."""
        sides = zip(self.lags, self.shape, strict=True)
        return np.ix_(*(np.flatnonzero(abs(lag) < n) for lag, n in sides))

    @property
    def origin(self) -> Bool[np.ndarray, "..."]:
        flags = np.zeros(half_of(self.torus), bool)
        flags.flat[0] = True
        return flags

    def lag_inside(self, place: int | np.integer) -> Shape:
        """The lag at a flat position of `array[self.inside]`."""
        lags = [lag.ravel()[at.ravel()] for lag, at in zip(self.lags, self.inside, strict=True)]
        index = np.unravel_index(place, [len(lag) for lag in lags])
        return tuple(int(lag[i]) for lag, i in zip(lags, index, strict=True))


def read_grid(shape: Any, spacing: Any, embedding: Any) -> Grid:
    axes = len(shape) if _is_several(shape) else len(spacing) if _is_several(spacing) else 1
    if not 1 <= axes <= 3:
        raise ValueError(f"A field has one to three axes, but `shape` is {shape!r}.")
    shape = tuple(whole_number(n, "shape", least=1) for n in _for_each(shape, axes, "shape"))
    steps = (scalar(step, "spacing") for step in _for_each(spacing, axes, "spacing"))
    problem = "`spacing` must be positive and finite."
    spacing = tuple(require(s, (s > 0) & (s < np.inf), problem) for s in steps)
    if embedding is None:
        quick: Any = functools.partial(scipy.fft.next_fast_len, real=True)
        torus = tuple(n if n == 1 else 2 * quick(n) for n in shape)
    else:
        sides = zip(_for_each(embedding, axes, "embedding"), shape, strict=True)
        torus = tuple(whole_number(m, "embedding", least=2 * n - 1) for m, n in sides)
    grid = Grid(shape, spacing, torus)
    if not grid.fits:
        raise ValueError(
            f"A grid of shape {shape} is embedded in one of {torus}, which takes about "
            f"{grid.points * _BYTES_PER_POINT / 1e9:,.0f} GB. There are {host_memory() / 1e9:,.0f} "
            "GB of memory, and an embedding must have under 2³¹ points. Use fewer points, with a "
            "wider `spacing`."
        )
    return grid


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


def target_on(grid: Grid, corr: Callable[..., Any]) -> Reals:
    """`corr` at each lag of the half torus: in NumPy float64, unless it depends on a tracer."""
    if not callable(corr):
        raise TypeError(
            "`corr` must be a function of the distance along each axis, such as "
            f"`lambda x, y: jnp.exp(-jnp.hypot(x, y) / 10)`; got a {type(corr).__name__}."
        )
    _check_indices(corr, len(grid.shape))
    with jax.ensure_compile_time_eval():
        at_zero = _called(corr, [np.zeros(1) * step for step in grid.spacing])[0]
    problem = (
        f"`corr` must be 1 at distance 0{if_concrete(_but, at_zero, otherwise='')}. Divide a "
        "covariance by the variance, and write a nugget as `jnp.where(h == 0, 1, 0.8 * ...)`."
    )
    # NaN passes: it is the 0 / 0 or 0 · ∞ of a formula such as Matérn's.
    one = require(np.ones(()), ~(abs(at_zero - 1) > ROUNDING), problem)

    def slab(rows: slice) -> Reals:
        lags = np.broadcast_arrays(grid.lags[0][rows], *grid.lags[1:])
        origin = ~np.any(lags, axis=0)
        # The origin is left out, since a distance has no derivative there.
        away = [np.where(origin, 1, k) * step for k, step in zip(lags, grid.spacing, strict=True)]
        ahead, behind = _called(corr, away), _called(corr, [-x for x in away])
        xp = namespace(ahead)
        in_range, even = abs(ahead) <= 1 + ROUNDING, abs(ahead - behind) <= ROUNDING
        for holds, fault in ((in_range, _OUT_OF_RANGE), (even, _UNEVEN)):
            where = if_concrete(_first_fault, holds | origin, away, ahead, otherwise="")
            ahead = require(ahead, holds | origin, fault.format(where))
        return xp.where(origin, one, xp.where(abs(ahead) > 1, xp.sign(ahead), ahead))

    if namespace(at_zero, grid.spacing) is not np:
        return slab(slice(None))
    target = np.empty(half_of(grid.torus))
    count = max(_AT_ONCE * len(target) // target.size, 1)
    with eager_float64():
        for start in range(0, len(target), count):
            target[start : start + count] = slab(slice(start, start + count))
    return target


_OUT_OF_RANGE = (
    "`corr` must be a number in [-1, 1]{}. Distances have a sign: take `abs(x)` or `hypot(x, y)`."
)
_UNEVEN = (
    "`corr` must be the same at opposite distances{}. Distances have a sign: take `abs(x)` or "
    "`hypot(x, y)`."
)


def _check_indices(corr: Callable[..., Any], axes: int) -> None:
    distances = [jax.ShapeDtypeStruct((1,), jax.dtypes.canonicalize_dtype(float))] * axes
    try:
        program = jax.make_jaxpr(lambda *x: corr(*x))(*distances)
    except Exception:  # not JAX code; NumPy checks its own indices, and `_called` finds the rest
        return
    require_indices_in_range(program, "corr")


def _called(corr: Callable[..., Any], distances: Sequence[Reals]) -> Reals:
    try:
        with np.errstate(all="ignore"):
            values = as_numbers(corr(*distances))
    except TypeError as error:
        raise TypeError(
            f"`corr` must take {len(distances)} array(s) of distances, one for each axis of the "
            f"grid, and work elementwise. It failed with: {error}"
        ) from error
    if values.shape not in ((), distances[0].shape):
        raise ValueError(
            f"`corr` must work elementwise, but for distances of shape {distances[0].shape} it "
            f"gave shape {values.shape}."
        )
    return namespace(values).broadcast_to(values, distances[0].shape)


def _but(value: Scalar) -> str:
    return f", but is {show(value)}"


def _first_fault(holds: Flags, distances: list[np.ndarray], values: np.ndarray) -> str:
    at = np.argmin(holds)
    return f", but at {show([x.flat[at] for x in distances])} it is {show(values.flat[at])}"
