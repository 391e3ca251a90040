"""A user's column of observations, as floats with NaN for what is missing."""

import datetime
import decimal
import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpoly._fitting.data.missing_codes import warn_of_missing_codes
from jaxpoly._numerics.checks import refuse_traced

Column = Float[np.ndarray, " rows"]

TRACED = (
    "is traced, but the fit is chosen from its values. Fit outside `jit`, `grad` and `vmap`, or "
    "use `fit_pwm` or `fit_percentiles`, which accept a traced sample."
)
_TEXT = (
    "holds text{}. Replace it by numbers or NaN; or, if all its values are labels, give it to "
    "`fit` as a column of text."
)
_DATES = "holds dates or times{}. Leave it out, or convert it to numbers, such as days."


def as_array(column: Any, what: str) -> np.ndarray:
    """In one dimension. `what` opens each message."""
    refuse_traced(column, f"{what} {TRACED}")
    try:
        array = np.asarray(column)
    except ValueError:
        raise ValueError(f"{what} must be a flat sequence of numbers.") from None
    if array.ndim == 0:
        raise TypeError(f"{what} must be a sequence of numbers, not a {type(column).__name__}.")
    if array.ndim > 1:
        raise ValueError(
            f"{what} must be one-dimensional, not of shape {array.shape}. "
            "Give several columns to `fit(table)`."
        )
    if np.ma.is_masked(column):
        return np.array(column.tolist(), object)
    if hasattr(getattr(column, "type", None), "ordered"):  # Arrow's categories, with their gaps
        return np.array(column.to_pylist(), object)
    # Among text, NumPy would spell out a list's numbers and NaNs.
    return np.array(column, object) if array.dtype.kind == "U" else array


def read_column(column: Any, what: str) -> Column:
    """Floats, of which at least one is not missing."""
    values = _as_floats(as_array(column, what), what)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{what} holds infinite values ({infinite.sum():,}, the first at position "
            f"{infinite.argmax()}). Replace them with numbers, or with NaN to drop them."
        )
    if np.isnan(values).all():
        problem = "has only missing values" if len(values) else "is empty"
        raise ValueError(f"{what} {problem}, so there is nothing to fit.")
    warn_of_missing_codes(values, what)
    return values


def _as_floats(array: np.ndarray, what: str) -> Column:
    kind = array.dtype.kind
    if kind == "O":
        return np.array([_as_float(cell, what) for cell in array], dtype=np.float64)
    if kind in "UST":
        raise TypeError(f"{what} {_TEXT.format('')}")
    if kind in "Mm":
        raise TypeError(f"{what} {_DATES.format('')}")
    if kind == "c" or array.dtype.names:
        raise TypeError(f"{what} must hold real numbers, not {array.dtype}.")
    return array.astype(np.float64, copy=False)


def is_missing(cell: Any) -> bool:
    """Whether a cell is None, NaN, or pandas' NA or NaT."""
    # pandas is never imported, and only NaN differs from itself.
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell


def _as_float(cell: Any, what: str) -> float:
    if isinstance(cell, Hashable) and is_missing(cell):
        return np.nan
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | np.timedelta64):
        raise TypeError(f"{what} {_DATES.format(f', such as {cell}')}")
    if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        return float(cell)
    if isinstance(cell, str | bytes):
        raise TypeError(f"{what} {_TEXT.format(f', such as {cell[:40]!r}')}")
    raise TypeError(f"{what} must hold numbers, but holds a {type(cell).__name__}.")
