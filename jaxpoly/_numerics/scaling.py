"""Logarithms and quotients whose derivatives stay in range, however large or small the units.

JAX differentiates 1 / x as -1 / x², which leaves float32 once x is beyond 1e±19.
"""

import numpy as np

from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient


def _change(x: Reals | Scalar) -> Reals | Scalar:
    """Zero, with the derivatives of x relative to its size."""
    return (x - stop_gradient(x)) * (1 / stop_gradient(x))


def wide_log(x: Reals) -> Reals:
    xp = namespace(x)
    return np.log(x) if xp is np else xp.log(stop_gradient(x)) + xp.log1p(_change(x))


def quotient(a: Scalar, b: Scalar) -> Scalar:
    return a / b if namespace(a, b) is np else a / stop_gradient(b) / (1 + _change(b))


def log_ratio(a: Reals, b: Reals) -> Reals:
    """log(a / b), accurate where the ratio is near 1 and where floats cannot hold it."""
    xp, (top, bottom) = namespace(a, b), stop_gradient((a, b))
    ratio, info = top / bottom, np.finfo(a.dtype)
    held = (ratio > info.tiny) & (ratio < info.max)
    far = xp.where(held, xp.log(ratio), xp.log(abs(top)) - xp.log(abs(bottom)))
    value = xp.where(abs(ratio - 1) < 0.5, xp.log1p((top - bottom) / bottom), far)
    return value if xp is np else value + xp.log1p(_change(a)) - xp.log1p(_change(b))
