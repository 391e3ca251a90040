"""A costly function of one number, at millions of points."""

from collections.abc import Callable

import numpy as np

from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.precision import namespace

_CELLS = 2048
_AT_ONCE = 2**15
_TOLERANCE = 1e-11
_NODES = np.array([0, 0.25, 0.75, 1])  # within a cell
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))


def at_many(function: Callable[[Reals], Reals], points: Reals) -> Reals:
    """`function`, which maps a flat array elementwise, at `points` of any shape.

    Concrete points go through cubics, but for those in a cell where the cubic misses its middle.
    """
    flat = points.ravel()
    few = flat.size <= 8 * _CELLS
    if few or namespace(points, function(np.zeros(1))) is not np or not np.ptp(flat) > 0:
        return function(flat).reshape(points.shape)
    low, width = flat.min(), np.ptp(flat) / _CELLS
    nodes = low + width * (np.arange(_CELLS) + np.r_[_NODES, 0.5][:, None])
    known = function(np.minimum(nodes, flat.max()).ravel()).reshape(nodes.shape)
    cubics = _FIT @ known[:-1]
    rough = ~(abs(0.5 ** np.arange(4) @ cubics - known[-1]) < _TOLERANCE)

    result = np.empty_like(flat)
    for start in range(0, flat.size, _AT_ONCE):
        x = flat[start : start + _AT_ONCE]
        place = (x - low) / width
        cell = np.minimum(place.astype(np.intp), _CELLS - 1)
        t, (a, b, c, d) = place - cell, cubics.take(cell, axis=1)
        values = a + t * (b + t * (c + t * d))
        if (direct := rough[cell]).any():
            distinct, which = np.unique(x[direct], return_inverse=True)
            values[direct] = function(distinct)[which]
        result[start : start + _AT_ONCE] = values
    return result.reshape(points.shape)
