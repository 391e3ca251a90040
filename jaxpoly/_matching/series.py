"""A correlation as a power series in ρz, and its inverse, for many pairs at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpoly._matching.measure import step_tolerance
from jaxpoly._matrices.tiles import TILE
from jaxpoly._numerics.arrays import AnyArray, Reals
from jaxpoly._numerics.loops import scan, while_loop
from jaxpoly._numerics.polynomials import powers
from jaxpoly._numerics.precision import compiled_if_traced, namespace, setup, stop_gradient
from jaxpoly._numerics.roots import bracketed_newton

CHUNK = 8  # terms in one fused loop
_FEW_PAIRS = 256  # up to which traced code sums every term at once
_GRID_POINTS = 65  # on which a curve that may turn is searched
_PEAK_BISECTIONS = 40
_OPPOSITE_SIGN_PENALTY = 1e-3  # of two roots as near zero, prefers that with the target's sign


class PowerSeries(NamedTuple):
    """Σ left[k] · right[k] · ρz^(k + 1). The factors broadcast, so no product is stored."""

    left: Float[AnyArray, "chunks chunk ..."]
    right: Float[AnyArray, "chunks chunk ..."]
    tail: Float[AnyArray, " chunks"]  # bounds the sum of the coefficients from each chunk on

    def __call__(self, rho: Reals) -> Reals:
        """The sum of the series, which is differentiable."""
        return _value(self, rho)

    def coefficient(self, degree: int) -> Any:
        """Each pair's coefficient of ρz^degree, for a degree from 1 on."""
        position = divmod(degree - 1, CHUNK)
        return self.left[position] * self.right[position]


class _Bracket(NamedTuple):
    """Where to search for each pair's root."""

    low: Reals
    high: Reals
    start: Reals
    direction: Reals | float  # 1 where the curve rises there, and -1 where it falls


class _PartialSum(NamedTuple):
    """The state of Horner's rule, which starts from the highest chunk."""

    chunks_left: Any
    value: Reals
    slope: Reals


def _compiled_if_large(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy finishes a few pairs before XLA has compiled; on whole tiles XLA is far ahead."""
    for_few = compiled_if_traced(function)
    for_tile = setup(eqx.filter_jit(function))

    def run(series: PowerSeries, values: Reals, *rest: Any) -> Any:
        chosen = for_tile if values.size >= TILE**2 else for_few
        return chosen(series, values, *rest)

    return run


@_compiled_if_large
def invert(series: PowerSeries, target: Reals, may_turn: bool) -> tuple[Reals, Reals]:
    """The ρz nearest zero that gives `target`, or else comes closest; and the series there."""
    xp = namespace(series, target)
    bracket = _bracket_on_grid(series, target) if may_turn else _bracket_rising(series, target)
    # A target of 0 is met exactly, at ρz = 0.
    low = xp.where(target == 0, 0, bracket.low)
    high = xp.where(target == 0, 0, bracket.high)
    start = xp.where(target == 0, 0, bracket.start)

    def excess(rho: Reals) -> tuple[Reals, Reals]:
        value, slope = _value_and_slope(series, rho)
        return bracket.direction * (value - target), bracket.direction * slope

    rho = bracketed_newton(excess, low, high, start, step_tolerance(target))
    reached, _ = _value_and_slope(series, rho)
    return rho, reached


@compiled_if_traced
def extremes(series: PowerSeries) -> Float[AnyArray, "2 ..."]:
    """The ρz at which a curve that may turn is least, and greatest."""
    grid, values = _on_grid(stop_gradient(series))
    return namespace(series).take_along_axis(grid, _argmin_and_argmax(values), axis=0)


@_compiled_if_large
def _value(series: PowerSeries, rho: Reals) -> Reals:
    """By every term, in a loop of fixed length, so that it can be differentiated."""
    if _is_small_and_traced(series, rho):
        return _direct_sum(series, rho)

    def add_chunk(value: Reals, chunk: tuple[AnyArray, AnyArray]) -> tuple[Reals, None]:
        left, right = chunk
        for k in reversed(range(CHUNK)):
            value = (value + left[k] * right[k]) * rho
        return value, None

    zeros = 0 * (rho * series.left[0, 0])
    value, _ = scan(add_chunk, zeros, (series.left[::-1], series.right[::-1]))
    return value


def _value_and_slope(series: PowerSeries, rho: Reals) -> tuple[Reals, Reals]:
    """By no more terms than the largest |ρz| needs."""
    if _is_small_and_traced(series, rho):
        return _direct_sum(series, rho), _direct_sum(series, rho, slope=True)
    xp = namespace(series, rho)
    degrees = CHUNK * xp.arange(len(series.tail))
    negligible = series.tail * abs(rho).max() ** degrees < np.finfo(rho.dtype).eps

    def add_chunk(state: _PartialSum) -> _PartialSum:
        chunks_left, value, slope = state
        chunk = chunks_left - 1
        left, right = series.left[chunk], series.right[chunk]
        for k in reversed(range(CHUNK)):
            value = value + left[k] * right[k]
            slope = slope * rho + value
            value = value * rho
        return _PartialSum(chunk, value, slope)

    start = _PartialSum(xp.sum(~negligible), xp.zeros_like(rho), xp.zeros_like(rho))
    total = while_loop(lambda state: state.chunks_left > 0, add_chunk, start)
    return total.value, total.slope


def _is_small_and_traced(series: PowerSeries, rho: Reals) -> bool:
    return rho.size <= _FEW_PAIRS and namespace(series, rho) is not np


def _direct_sum(series: PowerSeries, rho: Any, *, slope: bool = False) -> Reals:
    """The value or the slope as one sum: more arithmetic than a loop, and far less to compile."""
    terms = series.left * series.right
    chunks, _, *pair_shape = terms.shape
    # The pairs' axes must line up with the last axes of `rho`, which may have more.
    rank = max(rho.ndim, len(pair_shape))
    new_axes = [1] * (rank - len(pair_shape))
    terms = terms.reshape(chunks, CHUNK, *new_axes, *pair_shape)
    degrees = 1 + np.arange(chunks * CHUNK).reshape(chunks, CHUNK, *[1] * rank)
    if slope:
        terms = terms * degrees
        degrees = degrees - 1
    return (terms * powers(rho, degrees)).sum(axis=(0, 1))


def _bracket_rising(series: PowerSeries, target: Reals) -> _Bracket:
    """A rising curve has its root between 0 and the end that has the target's sign."""
    xp = namespace(series, target)
    end = xp.sign(target)
    bound, _ = _value_and_slope(series, end)
    rounding = max(1e-10, 8 * np.finfo(target.dtype).eps)
    at_bound = abs(target) >= end * bound * (1 - rounding)
    low = xp.where(at_bound, end, xp.minimum(end, 0))
    high = xp.where(at_bound, end, xp.maximum(end, 0))

    # Start from the root of the first two terms.
    linear, quadratic = series.coefficient(1), series.coefficient(2)
    discriminant = xp.maximum(linear**2 + 4 * quadratic * target, 0)
    start = xp.nan_to_num(2 * target / (linear + xp.sqrt(discriminant)))
    return _Bracket(low, high, xp.clip(start, low, high), 1.0)


def _bracket_on_grid(series: PowerSeries, target: Reals) -> _Bracket:
    """The cell of a grid that has the root nearest zero; with no root, the closest point."""
    xp = namespace(series, target)
    grid, values = _on_grid(series)
    miss = values - target
    has_root = miss[:-1] * miss[1:] <= 0
    middle = (grid[:-1] + grid[1:]) / 2
    distance = abs(middle) + _OPPOSITE_SIGN_PENALTY * (middle * target < 0)
    cell = xp.where(has_root, distance, np.inf).argmin(axis=0)
    closest = abs(miss).argmin(axis=0)
    ends = xp.where(has_root.any(axis=0), xp.stack([cell, cell + 1]), closest)

    low, high = xp.take_along_axis(xp.broadcast_to(grid, miss.shape), ends, axis=0)
    miss_at_low, miss_at_high = xp.take_along_axis(miss, ends, axis=0)
    direction = xp.where(miss_at_high >= miss_at_low, 1.0, -1.0)
    return _Bracket(low, high, (low + high) / 2, direction)


def _argmin_and_argmax(values: AnyArray) -> AnyArray:
    return namespace(values).stack([values.argmin(axis=0), values.argmax(axis=0)])


def _on_grid(series: PowerSeries) -> tuple[AnyArray, AnyArray]:
    """Points of ρz along a new first axis, both extremes among them, and the series there."""
    xp = namespace(series)
    zeros = xp.zeros_like(series.coefficient(1))

    def as_column(vector: AnyArray) -> AnyArray:
        return vector.reshape(-1, *[1] * zeros.ndim)

    def towards_peaks(rho: Reals, step: Reals) -> tuple[Reals, None]:
        """Moves the first point downhill and the second uphill."""
        _, slope = _value_and_slope(series, rho)
        direction = as_column(xp.array([-1.0, 1.0])) * xp.sign(slope)
        return xp.clip(rho + direction * step, -1, 1), None

    grid = as_column(xp.linspace(-1.0, 1.0, _GRID_POINTS)) + zeros
    values, _ = _value_and_slope(series, grid)
    best = _argmin_and_argmax(values)
    steps = 0.5 ** xp.arange(float(_PEAK_BISECTIONS)) / (_GRID_POINTS - 1)
    peaks, _ = scan(towards_peaks, xp.take_along_axis(grid, best, axis=0), steps)

    # Each peak takes the place of the point that it was found from.
    for position, peak in zip(best, peaks, strict=True):
        grid = xp.where(as_column(xp.arange(_GRID_POINTS)) == position, peak, grid)
    values, _ = _value_and_slope(series, grid)
    return grid, values
