"""ρx as a power series in ρz, Σ h1_k h2_k ρz^k, and its inverse, for blocks of pairs at once."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._numerics.precision import Numbers
from jaxpoly._numerics.roots import bracketed_newton

Hermite = Float[Array, "terms variables"]
Matrix = Float[Array, "rows columns"]

_CHUNK = 8  # terms in one fused loop; the products h1_k h2_k are never stored
_SCAN = 65  # points on which a curve that may turn is scanned


class Solution(NamedTuple):
    normal: Matrix
    reached: Matrix  # the series there
    certain: Bool[Array, "rows columns"]  # whether the terms left out cannot matter


def _chunks(hermite: Hermite) -> Array:
    return hermite.reshape(-1, _CHUNK, hermite.shape[1])


def value(rows: Hermite, columns: Hermite, rho: Matrix) -> Matrix:
    """The whole series; differentiable."""

    @jax.checkpoint
    def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        for k in reversed(range(_CHUNK)):
            total = (total + chunk[0][k, :, None] * chunk[1][k]) * rho
        return total, None

    return jax.lax.scan(add, jnp.zeros_like(rho), (_chunks(rows), _chunks(columns)), reverse=True)[
        0
    ]


def _value_and_slope(
    rows: Hermite, columns: Hermite, terms: Array, rho: Array
) -> tuple[Array, Array]:
    def add(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, slope = state
        first, second = (_chunks(side)[terms // _CHUNK - 1 - step] for side in (rows, columns))
        for k in reversed(range(_CHUNK)):
            total = total + first[k, :, None] * second[k]
            total, slope = total * rho, slope * rho + total
        return total, slope

    return jax.lax.fori_loop(0, terms // _CHUNK, add, (jnp.zeros_like(rho), jnp.zeros_like(rho)))


def truncation(rows: Hermite, columns: Hermite, terms: Array | int, rho: Array) -> Matrix:
    """A bound, by Cauchy–Schwarz, on what the terms after the first `terms` add up to."""

    def remainder(hermite: Hermite) -> Array:
        squares = hermite**2
        unlisted = jnp.where(squares.any(axis=0), 1 - squares.sum(axis=0), 0)
        unlisted = jnp.where(unlisted > max(1e-11, 64 * jnp.finfo(rho.dtype).eps), unlisted, 0)
        later = jnp.where(jnp.arange(len(hermite))[:, None] >= terms, squares, 0)
        return jnp.sqrt(unlisted + later.sum(axis=0))

    return remainder(rows)[:, None] * remainder(columns) * jnp.abs(rho) ** (terms + 1.0)


def _scan(rows: Hermite, columns: Hermite, terms: Array) -> tuple[Array, Array]:
    """Points of ρz and the series there, (points, rows, columns), including both extremes."""
    curve = functools.partial(_value_and_slope, rows, columns, terms)
    grid = jnp.linspace(-1.0, 1.0, _SCAN)[:, None, None] + jnp.zeros(
        (rows.shape[1], columns.shape[1])
    )
    values = curve(grid)[0]
    best = jnp.stack([values.argmin(axis=0), values.argmax(axis=0)])
    sign = jnp.array([-1.0, 1.0])[:, None, None]

    def climb(step: Array, rho: Array) -> Array:
        uphill = sign * jnp.sign(curve(rho)[1])
        return jnp.clip(rho + uphill * 0.5**step / (_SCAN - 1), -1, 1)

    peaks = jax.lax.fori_loop(0, 40, climb, jnp.take_along_axis(grid, best, axis=0))
    for position, peak in zip(best, peaks, strict=True):
        grid = jnp.where(jnp.arange(_SCAN)[:, None, None] == position, peak, grid)
    return grid, curve(grid)[0]


@functools.partial(jax.jit, static_argnames="may_turn")
def extremes(rows: Hermite, columns: Hermite, *, may_turn: bool) -> Float[Array, "2 rows columns"]:
    """The ρz at which each pair's correlation is least, and greatest."""
    if not may_turn:
        return jnp.array([-1.0, 1.0])[:, None, None] + jnp.zeros((rows.shape[1], columns.shape[1]))
    grid, values = _scan(*jax.lax.stop_gradient((rows, columns)), jnp.array(len(rows)))
    return jnp.take_along_axis(grid, jnp.stack([values.argmin(axis=0), values.argmax(axis=0)]), 0)


def _nearest_bracket(grid: Array, values: Array, target: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The cell with the root nearest zero, and its direction; with no root, the closest point."""
    miss = values - target
    crosses = miss[:-1] * miss[1:] <= 0
    middle = (grid[:-1] + grid[1:]) / 2
    distance = jnp.abs(middle) + 1e-3 * (middle * target < 0)
    cell = jnp.where(crosses, distance, jnp.inf).argmin(axis=0)
    found, closest = crosses.any(axis=0), jnp.abs(miss).argmin(axis=0)
    cells = jnp.stack([jnp.where(found, cell, closest), jnp.where(found, cell + 1, closest)])
    (low, high), (before, after) = (jnp.take_along_axis(a, cells, axis=0) for a in (grid, miss))
    return low, high, jnp.where(after >= before, 1.0, -1.0)


@functools.partial(jax.jit, static_argnames="may_turn")
def invert(
    rows: Hermite, columns: Hermite, target: Matrix, terms: Array, *, may_turn: bool
) -> Solution:
    """The ρz nearest zero whose first `terms` terms give `target`, or else come closest to it."""
    eps = jnp.finfo(target.dtype).eps
    curve = functools.partial(_value_and_slope, rows, columns, terms)
    if may_turn:
        low, high, direction = _nearest_bracket(*_scan(rows, columns, terms), target)
        start = (low + high) / 2
    else:
        side, direction = jnp.sign(target), 1.0
        at_bound = jnp.abs(target) >= side * curve(side)[0] * (1 - max(1e-10, 8 * eps))
        low = jnp.where(at_bound, side, jnp.minimum(side, 0))
        high = jnp.where(at_bound, side, jnp.maximum(side, 0))
        linear, square = (rows[k, :, None] * columns[k] for k in range(2))
        root = jnp.sqrt(jnp.maximum(linear**2 + 4 * square * target, 0))
        start = jnp.clip(jnp.nan_to_num(2 * target / (linear + root)), low, high)
    low, high, start = (jnp.where(target == 0, 0, bound) for bound in (low, high, start))

    def excess(rho: Array) -> tuple[Array, Array]:
        total, slope = curve(rho)
        return direction * (total - target), direction * slope

    # Newton doubles the digits, so the step after one this small would change nothing.
    rho = bracketed_newton(excess, low, high, start, eps**0.55)
    reached, slope = curve(rho)
    doubt = truncation(rows, columns, terms, rho)
    accuracy = max(1e-8, 8 * eps)
    certain = (doubt <= accuracy * jnp.abs(slope)) | (jnp.abs(reached - target) > doubt + 1e-4)
    return Solution(rho, reached, certain)


def is_met(reached: Numbers, target: Numbers) -> Numbers:
    """A bound that has been rounded to float32 still counts as attainable."""
    eps = np.finfo(target.dtype).eps
    return abs(reached - target) <= max(2e-7, 64 * eps) * abs(target) + max(1e-12, 8 * eps)
