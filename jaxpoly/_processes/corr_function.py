"""The user's correlation function, checked and evaluated at the lags of a torus."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpoly._dependence.circulant import half_of
from jaxpoly._matrices.symmetric import ROUNDING
from jaxpoly._matrices.target import clipped
from jaxpoly._numerics.arrays import Flags, Reals, Scalar
from jaxpoly._numerics.checks import require, show
from jaxpoly._numerics.precision import as_numbers, eager_float64, if_concrete, namespace
from jaxpoly._numerics.programs.indices import require_indices_in_range
from jaxpoly._processes.grid import Grid

_LAGS_AT_ONCE = 2**21
_OUT_OF_RANGE = (
    "`corr` must be a number in [-1, 1]{}. Distances have a sign: take `abs(x)` or `hypot(x, y)`."
)
_UNEVEN = (
    "`corr` must be the same at opposite distances{}. Distances have a sign: take `abs(x)` or "
    "`hypot(x, y)`."
)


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
    one = _one_if_unit(at_zero)
    if namespace(at_zero, grid.spacing) is not np:
        return _on_rows(grid, corr, slice(None), one)

    # A slab at a time, since the user's function may need many temporary arrays.
    target = np.empty(half_of(grid.torus))
    rows_at_once = max(_LAGS_AT_ONCE // target[0].size, 1)
    with eager_float64():
        for start in range(0, len(target), rows_at_once):
            rows = slice(start, start + rows_at_once)
            target[rows] = _on_rows(grid, corr, rows, one)
    return target


def _one_if_unit(at_zero: Scalar) -> Scalar:
    """1, carrying the check that the user's function is 1 at distance 0."""
    found = if_concrete(lambda value: f", but is {show(value)}", at_zero, otherwise="")
    message = (
        f"`corr` must be 1 at distance 0{found}. Divide a covariance by the variance, and write a "
        "nugget as `jnp.where(h == 0, 1, 0.8 * ...)`."
    )
    # NaN passes: it is the 0 / 0 or 0 · ∞ of a formula such as Matérn's.
    return require(np.ones(()), ~(abs(at_zero - 1) > ROUNDING), message)


def _on_rows(grid: Grid, corr: Callable[..., Any], rows: slice, one: Scalar) -> Reals:
    """The checked values for some `rows` of the first axis, with `one` at the origin."""
    first_axis, *other_axes = grid.lags
    lags = np.broadcast_arrays(first_axis[rows], *other_axes)
    origin = ~np.any(lags, axis=0)
    # The origin is left out, since a distance has no derivative there.
    distances = [
        np.where(origin, 1, lag) * step for lag, step in zip(lags, grid.spacing, strict=True)
    ]
    values = _called(corr, distances)
    opposite = _called(corr, [-distance for distance in distances])
    in_range = (abs(values) <= 1 + ROUNDING) | origin
    even = (abs(values - opposite) <= ROUNDING) | origin
    for holds, message in ((in_range, _OUT_OF_RANGE), (even, _UNEVEN)):
        where = if_concrete(_first_fault, holds, distances, values, otherwise="")
        values = require(values, holds, message.format(where))
    return namespace(values).where(origin, one, clipped(values))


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


def _first_fault(holds: Flags, distances: list[np.ndarray], values: np.ndarray) -> str:
    at = np.argmin(holds)
    return f", but at {show([x.flat[at] for x in distances])} it is {show(values.flat[at])}"
