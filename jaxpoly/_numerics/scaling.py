"""Logarithms and quotients whose derivatives stay in range, however large or small the units.

JAX differentiates 1 / x as -1 / x², which leaves float32 once x is beyond 1e±19.
"""

import numpy as np

from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient


def _relative_change(x: Reals | Scalar) -> Reals | Scalar:
    """Zero, with the derivatives of x relative to its size."""
    return (x - stop_gradient(x)) * (1 / stop_gradient(x))


def wide_log(x: Reals) -> Reals:
    """log(x)."""
    xp = namespace(x)
    if xp is np:
        return np.log(x)
    return xp.log(stop_gradient(x)) + xp.log1p(_relative_change(x))


def quotient(a: Scalar, b: Scalar) -> Scalar:
    """a / b."""
    if namespace(a, b) is np:
        return a / b
    return a / stop_gradient(b) / (1 + _relative_change(b))


def log_ratio(a: Reals, b: Reals) -> Reals:
    """log(a / b), accurate where the ratio is near 1 and where floats cannot hold it."""
    xp = namespace(a, b)
    info = np.finfo(a.dtype)
    top, bottom = stop_gradient((a, b))
    ratio = top / bottom
    fits_floats = (ratio > info.tiny) & (ratio < info.max)
    far_from_one = xp.where(fits_floats, xp.log(ratio), xp.log(abs(top)) - xp.log(abs(bottom)))
    near_one = xp.log1p((top - bottom) / bottom)
    value = xp.where(abs(ratio - 1) < 0.5, near_one, far_from_one)
    if xp is np:
        return value
    return value + xp.log1p(_relative_change(a)) - xp.log1p(_relative_change(b))
