"""A correlation as a power series in ρz, and its inverse, for many pairs at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpoly._matrices.tiles import TILE
from jaxpoly._numerics.arrays import AnyArray, Reals
from jaxpoly._numerics.loops import scan, while_loop
from jaxpoly._numerics.polynomials import powers
from jaxpoly._numerics.precision import compiled_if_traced, namespace, setup, stop_gradient
from jaxpoly._numerics.roots import bracketed_newton

CHUNK = 8  # terms in one fused loop
_FEW = 256  # pairs
_SCANNED = 65  # points on which a curve that may turn is searched


class PowerSeries(NamedTuple):
    """Σ left[k] · right[k] · ρz^(k + 1). The factors broadcast, so no product is stored."""

    left: Float[AnyArray, "chunks chunk ..."]
    right: Float[AnyArray, "chunks chunk ..."]
    tail: Float[AnyArray, " chunks"]  # bounds the sum of the coefficients from each chunk on

    def __call__(self, rho: Reals) -> Reals:
        return _value(self, rho)


def _compiled_if_large(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy finishes a few pairs before XLA has compiled; on whole tiles XLA is far ahead."""
    small, large = compiled_if_traced(function), setup(eqx.filter_jit(function))

    def run(series: PowerSeries, values: Reals, *rest: Any) -> Any:
        return (large if values.size >= TILE**2 else small)(series, values, *rest)

    return run


def _is_small_and_traced(series: PowerSeries, rho: Reals) -> bool:
    return rho.size <= _FEW and namespace(series, rho) is not np


def _at_once(series: PowerSeries, rho: Any, *, slope: bool = False) -> Reals:
    """The value or the slope as one sum: more arithmetic than a loop, and far less to compile."""
    terms = series.left * series.right
    pairs = (1,) * (max(rho.ndim, terms.ndim - 2) - (terms.ndim - 2))
    terms = terms.reshape(*terms.shape[:2], *pairs, *terms.shape[2:])
    degree = 1 + np.arange(len(terms) * CHUNK).reshape(-1, CHUNK, *[1] * (terms.ndim - 2))
    if slope:
        terms, degree = terms * degree, degree - 1
    return (terms * powers(rho, degree)).sum(axis=(0, 1))


@_compiled_if_large
def _value(series: PowerSeries, rho: Reals) -> Reals:
    if _is_small_and_traced(series, rho):
        return _at_once(series, rho)

    def add(total: Reals, chunk: tuple[AnyArray, AnyArray]) -> tuple[Reals, None]:
        for k in reversed(range(CHUNK)):
            total = (total + chunk[0][k] * chunk[1][k]) * rho
        return total, None

    return scan(add, 0 * (rho * series.left[0, 0]), (series.left[::-1], series.right[::-1]))[0]


def _value_and_slope(series: PowerSeries, rho: Reals) -> tuple[Reals, Reals]:
    """By no more terms than the largest |ρz| needs."""
    if _is_small_and_traced(series, rho):
        return _at_once(series, rho), _at_once(series, rho, slope=True)
    xp = namespace(series, rho)
    degrees = CHUNK * xp.arange(len(series.tail))
    negligible = series.tail * abs(rho).max() ** degrees < np.finfo(rho.dtype).eps

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        chunk, total, slope = state
        left, right = series.left[chunk - 1], series.right[chunk - 1]
        for k in reversed(range(CHUNK)):
            total = total + left[k] * right[k]
            total, slope = total * rho, slope * rho + total
        return chunk - 1, total, slope

    start = xp.sum(~negligible), xp.zeros_like(rho), xp.zeros_like(rho)
    return while_loop(lambda state: state[0] > 0, add, start)[1:]


@_compiled_if_large
def invert(series: PowerSeries, target: Reals, may_turn: bool) -> tuple[Reals, Reals]:
    """The ρz nearest zero that gives `target`, or else comes closest; and the series there."""
    xp, eps = namespace(series, target), np.finfo(target.dtype).eps
    low, high, start, direction = (_nearest_cell if may_turn else _whole_side)(series, target)
    low, high, start = (xp.where(target == 0, 0, bound) for bound in (low, high, start))

    def excess(rho: Reals) -> tuple[Reals, Reals]:
        total, slope = _value_and_slope(series, rho)
        return direction * (total - target), direction * slope

    # Newton doubles the digits, so the step after one this small would change nothing.
    rho = bracketed_newton(excess, low, high, start, eps**0.55)
    return rho, _value_and_slope(series, rho)[0]


def _whole_side(series: PowerSeries, target: Reals) -> tuple[Reals, Reals, Reals, Any]:
    """A bracket for a rising curve, and the root of its first two terms."""
    xp, eps = namespace(series, target), np.finfo(target.dtype).eps
    side = xp.sign(target)
    at_bound = abs(target) >= side * _value_and_slope(series, side)[0] * (1 - max(1e-10, 8 * eps))
    low, high = (xp.where(at_bound, side, end(side, 0)) for end in (xp.minimum, xp.maximum))
    linear, square = (series.left[0, k] * series.right[0, k] for k in range(2))
    root = xp.sqrt(xp.maximum(linear**2 + 4 * square * target, 0))
    return low, high, xp.clip(xp.nan_to_num(2 * target / (linear + root)), low, high), 1.0


def _nearest_cell(series: PowerSeries, target: Reals) -> tuple[Reals, Reals, Reals, Any]:
    """The cell with the root nearest zero, and its direction; with no root, the closest point."""
    xp = namespace(series, target)
    grid, values = _scanned(series)
    miss, middle = values - target, (grid[:-1] + grid[1:]) / 2
    crosses = miss[:-1] * miss[1:] <= 0
    cell = xp.where(crosses, abs(middle) + 1e-3 * (middle * target < 0), np.inf).argmin(axis=0)
    cells = xp.where(crosses.any(axis=0), xp.stack([cell, cell + 1]), abs(miss).argmin(axis=0))
    grid = xp.broadcast_to(grid, miss.shape)
    (low, high), (before, after) = (xp.take_along_axis(a, cells, axis=0) for a in (grid, miss))
    return low, high, (low + high) / 2, xp.where(after >= before, 1.0, -1.0)


@compiled_if_traced
def extremes(series: PowerSeries) -> Float[AnyArray, "2 ..."]:
    """The ρz at which a curve that may turn is least, and greatest."""
    grid, values = _scanned(stop_gradient(series))
    return namespace(series).take_along_axis(grid, _least_and_greatest(values), axis=0)


def _least_and_greatest(values: AnyArray) -> AnyArray:
    return namespace(values).stack([values.argmin(axis=0), values.argmax(axis=0)])


def _scanned(series: PowerSeries) -> tuple[AnyArray, AnyArray]:
    """Points of ρz along a new first axis, both extremes among them, and the series there."""
    xp = namespace(series)
    pairs = xp.zeros_like(series.left[0, 0] * series.right[0, 0])
    along = functools.partial(xp.expand_dims, axis=tuple(range(1, pairs.ndim + 1)))
    grid = along(xp.linspace(-1.0, 1.0, _SCANNED)) + pairs
    best = _least_and_greatest(_value_and_slope(series, grid)[0])

    def climb(rho: Reals, step: Reals) -> tuple[Reals, None]:
        uphill = along(xp.array([-1.0, 1.0])) * xp.sign(_value_and_slope(series, rho)[1])
        return xp.clip(rho + uphill * step, -1, 1), None

    steps = 0.5 ** xp.arange(40.0) / (_SCANNED - 1)
    peaks = scan(climb, xp.take_along_axis(grid, best, axis=0), steps)[0]
    for position, peak in zip(best, peaks, strict=True):
        grid = xp.where(along(xp.arange(_SCANNED)) == position, peak, grid)
    return grid, _value_and_slope(series, grid)[0]
