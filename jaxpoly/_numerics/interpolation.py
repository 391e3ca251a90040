"""A costly function of one number, at millions of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.polynomials import horner
from jaxpoly._numerics.precision import namespace

_CELLS = 2048
_MOST_DIRECT = 8 * _CELLS  # points; for so few, fitting the cubics would save little
_AT_ONCE = 2**15
_TOLERANCE = 1e-11
_NODES = np.array([0, 0.25, 0.75, 1])  # within a cell
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))


class _Cubics(NamedTuple):
    """One for each of `_CELLS` even cells."""

    start: float
    width: float
    coefficients: np.ndarray  # (4, cells), in the share of the way across a cell
    is_rough: np.ndarray  # whether each misses the function at its cell's middle


def at_many(function: Callable[[Reals], Reals], points: Reals) -> Reals:
    """`function`, which maps a flat array elementwise, at `points` of any shape.

    Concrete points go through cubics, but for those in a cell where the cubic misses its middle.
    """
    flat = points.ravel()
    if not _is_worth_fitting(function, flat):
        return function(flat).reshape(points.shape)
    cubics = _fitted(function, flat)
    result = np.empty_like(flat)
    for start in range(0, flat.size, _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        result[part] = _evaluated(function, cubics, flat[part])
    return result.reshape(points.shape)


def _is_worth_fitting(function: Callable[[Reals], Reals], x: Reals) -> bool:
    if x.size <= _MOST_DIRECT:
        return False
    is_concrete = namespace(x, function(np.zeros(1))) is np
    return is_concrete and bool(np.ptp(x) > 0)


def _fitted(function: Callable[[Reals], Reals], x: Reals) -> _Cubics:
    start, stop = float(x.min()), float(x.max())
    width = np.ptp(x) / _CELLS
    nodes_and_middle = start + width * (np.arange(_CELLS) + np.r_[_NODES, 0.5][:, None])
    known = function(np.minimum(nodes_and_middle, stop).ravel()).reshape(nodes_and_middle.shape)
    coefficients = _FIT @ known[:-1]
    miss = abs(horner(coefficients, 0.5) - known[-1])
    return _Cubics(start, width, coefficients, is_rough=~(miss < _TOLERANCE))


def _evaluated(function: Callable[[Reals], Reals], cubics: _Cubics, x: Reals) -> Reals:
    place = (x - cubics.start) / cubics.width
    cell = np.minimum(place.astype(np.intp), _CELLS - 1)
    values = horner(cubics.coefficients.take(cell, axis=1), place - cell)
    is_rough = cubics.is_rough[cell]
    if is_rough.any():
        distinct, which = np.unique(x[is_rough], return_inverse=True)
        values[is_rough] = function(distinct)[which]
    return values
