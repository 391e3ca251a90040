"""A series' marginals and its correlations at each lag, as the user gave them."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from jaxpoly._labels import Names, as_table, axis_labels, columns_of, positions
from jaxpoly._marginals.base import Marginal
from jaxpoly._matrices import target
from jaxpoly._matrices.symmetric import ROUNDING
from jaxpoly._numerics.arrays import Matrix, Reals
from jaxpoly._numerics.checks import require, scalar, show
from jaxpoly._numerics.precision import as_numbers, if_concrete, namespace, stacked
from jaxpoly._processes.calendar import require_room
from jaxpoly._vector.inputs import named_marginals

_FORM = (
    "Give a (d, d) matrix for each of the lags 0, 1, …, p; or for one variable, `[1, r1, …, rp]`."
)


def read_season(
    marginals: Any, corr: Any, order: Names | None
) -> tuple[Names, tuple[Marginal, ...], Reals]:
    """The names, the marginals and a (p + 1, d, d) target; in this `order`, if there is one."""
    if isinstance(corr, str | Mapping) or not _has_length(corr):
        raise TypeError(f"`corr` cannot be {corr!r}. {_FORM}")
    if isinstance(marginals, str) or not hasattr(marginals, "__iter__") or _is_scalar(marginals):
        marginals = [marginals]
    d = len(marginals) if isinstance(marginals, Sized) else 1
    require_room((len(corr) * d) ** 2, len(corr) - 1, d)  # before any lag is read
    lags = list(as_numbers(corr)) if hasattr(corr, "iloc") else list(map(as_table, corr))
    if lone := _is_scalar(lags[0]) and all(map(_is_scalar, lags)):
        lags = list(as_numbers(lags).reshape(-1, 1, 1))
    present = target.read(lags[0], "`corr[0]`")
    unlabelled = any(axis_labels(lag, -1) is None for lag in lags[1:])
    names, converted = named_marginals(marginals, present, by_position=unlabelled)
    if lone and len(names) > 1:
        raise ValueError(
            f"`corr` is a list of numbers, but there are {len(names)} marginals. {_FORM}"
        )
    matrices = stacked(
        [target.checked(present, names)]
        + [_lagged(lag, names, f"`corr[{k}]`") for k, lag in enumerate(lags[1:], 1)]
    )
    in_range = abs(matrices) <= 1 + ROUNDING
    where = if_concrete(_stray, matrices, in_range, otherwise="")
    matrices = require(matrices, in_range, f"A correlation must lie in [-1, 1]{where}.")
    matrices = namespace(matrices).where(
        abs(matrices) > 1, namespace(matrices).sign(matrices), matrices
    )
    if order is None or names == order:
        return names, converted, matrices
    if set(names) != set(order):
        raise ValueError(f"it has the variables {names}, but the first has {order}.")
    places = np.array([names.index(name) for name in order])
    return order, tuple(converted[i] for i in places), matrices[:, places[:, None], places]


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "ndim", None) == 0


def _has_length(value: Any) -> bool:
    return hasattr(value, "__len__") and not _is_scalar(value) and len(value) > 0


def _lagged(value: Any, names: Names, what: str) -> Matrix:
    """Rows are the variables now, and columns the variables then."""
    d = len(names)
    if isinstance(value, Mapping):
        matrix = np.zeros((d, d))
        for pair, entry in value.items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ValueError(f"A key of {what} must be two names, (now, then); got {pair!r}.")
            now, then = (np.arange(d) == at for at in columns_of(pair, names, what))
            matrix = matrix + np.outer(now, then) * scalar(entry, f"{what[1:-1]}[{pair!r}]")
        return matrix
    matrix = as_numbers(value)
    if matrix.shape != (d, d):
        raise ValueError(f"{what} has shape {matrix.shape}, but there are {d} marginals. {_FORM}")
    columns = axis_labels(value, -1)
    by_column = positions(columns, names, what) if columns else None
    by_row = positions(rows, names, what) if (rows := axis_labels(value, 0)) else None
    # Rows with no labels of their own follow the columns, as at lag 0.
    return matrix[np.ix_(by_row or by_column or range(d), by_column or by_row or range(d))]


def _stray(matrices: np.ndarray, in_range: np.ndarray) -> str:
    lag, now, then = np.unravel_index(in_range.argmin(), in_range.shape)
    return f", but `corr[{lag}][{now}, {then}]` is {show(matrices[lag, now, then])}"
