"""A series' marginals and its correlations at each lag, as the user gave them."""

from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._errors import warnings_about
from jaxpoly._labels import Names, as_table, axis_labels, columns_of, positions
from jaxpoly._marginals.base import Marginal
from jaxpoly._matrices import target
from jaxpoly._matrices.symmetric import ROUNDING
from jaxpoly._numerics.arrays import Matrix, Reals
from jaxpoly._numerics.checks import require, scalar, show
from jaxpoly._numerics.precision import as_numbers, if_concrete, stacked
from jaxpoly._processes.calendar import LONGEST_CYCLE, require_room
from jaxpoly._vector.inputs import named_marginals

_FORM = (
    "Give a (d, d) matrix for each of the lags 0, 1, …, p; or for one variable, `[1, r1, …, rp]`."
)


class Season(NamedTuple):
    """The variables of one step, and their correlations with the steps before it."""

    names: Names
    marginals: tuple[Marginal, ...]
    target: Reals  # (p + 1, d, d)

    def in_order(self, names: Names) -> "Season":
        """With its variables in the order of the first season's `names`."""
        if self.names == names:
            return self
        if set(self.names) != set(names):
            raise ValueError(f"it has the variables {self.names}, but the first has {names}.")
        places = np.array([self.names.index(name) for name in names])
        marginals = tuple(self.marginals[i] for i in places)
        return Season(names, marginals, self.target[:, places[:, None], places])


def read_season(marginals: Any, corr: Any) -> Season:
    """From the arguments of `RandomSeries`."""
    if isinstance(corr, str | Mapping) or not _has_length(corr):
        raise TypeError(f"`corr` cannot be {corr!r}. {_FORM}")
    if isinstance(marginals, str) or not hasattr(marginals, "__iter__") or _is_scalar(marginals):
        marginals = [marginals]
    d = len(marginals) if isinstance(marginals, Sized) else 1
    require_room((len(corr) * d) ** 2, len(corr) - 1, d)  # before any lag is read

    lags = list(as_numbers(corr)) if hasattr(corr, "iloc") else [as_table(lag) for lag in corr]
    only_numbers = all(map(_is_scalar, lags))
    if only_numbers:
        lags = list(as_numbers(lags).reshape(-1, 1, 1))
    lag_zero = target.read(lags[0], "`corr[0]`")
    unlabelled = any(axis_labels(lag, -1) is None for lag in lags[1:])
    names, converted = named_marginals(marginals, lag_zero, by_position=unlabelled)
    if only_numbers and len(names) > 1:
        raise ValueError(
            f"`corr` is a list of numbers, but there are {len(names)} marginals. {_FORM}"
        )

    matrices = [target.checked(lag_zero, names)]
    matrices += [_lagged(lag, names, f"`corr[{k}]`") for k, lag in enumerate(lags[1:], 1)]
    return Season(names, converted, _within_range(stacked(matrices)))


def read_seasons(given: list[Any]) -> list[Season]:
    """From the argument of `RandomSeries.periodic`. All get the first one's order of variables."""
    if not 0 < len(given) <= LONGEST_CYCLE or not all(map(_is_pair, given)):
        raise TypeError("`periodic` takes a list with a `(marginals, corr)` for each step.")
    seasons: list[Season] = []
    for number, (marginals, corr) in enumerate(given):
        try:
            with warnings_about(f"Season {number}"):
                season = read_season(marginals, corr)
            first = seasons[0] if seasons else season
            seasons.append(season.in_order(first.names))
        except (TypeError, ValueError) as error:
            error.args = (f"Season {number}: {error}",)
            raise
        if len(season.target) != len(first.target):
            raise ValueError(
                f"Season {number} has lags up to {len(season.target) - 1}, but the first has "
                f"them up to {len(first.target) - 1}. Give every season the same lags."
            )
    return seasons


def _is_pair(season: Any) -> bool:
    return isinstance(season, tuple | list) and len(season) == 2


def _within_range(matrices: Reals) -> Reals:
    in_range = abs(matrices) <= 1 + ROUNDING
    where = if_concrete(_first_outside, matrices, in_range, otherwise="")
    matrices = require(matrices, in_range, f"A correlation must lie in [-1, 1]{where}.")
    return target.clipped(matrices)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "ndim", None) == 0


def _has_length(value: Any) -> bool:
    return hasattr(value, "__len__") and not _is_scalar(value) and len(value) > 0


def _lagged(value: Any, names: Names, what: str) -> Matrix:
    """Rows are the variables now, and columns the variables then."""
    if isinstance(value, Mapping):
        return _from_pairs(value, names, what)
    d = len(names)
    matrix = as_numbers(value)
    if matrix.shape != (d, d):
        raise ValueError(f"{what} has shape {matrix.shape}, but there are {d} marginals. {_FORM}")
    columns = axis_labels(value, -1)
    rows = axis_labels(value, 0)
    by_column = positions(columns, names, what) if columns else None
    by_row = positions(rows, names, what) if rows else None
    # An axis with no labels of its own follows the other, as at lag 0.
    row_order = by_row or by_column or range(d)
    column_order = by_column or by_row or range(d)
    return matrix[np.ix_(row_order, column_order)]


def _from_pairs(pairs: Mapping[Any, Any], names: Names, what: str) -> Matrix:
    matrix = np.zeros((len(names), len(names)))
    for pair, entry in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError(f"A key of {what} must be two names, (now, then); got {pair!r}.")
        now, then = columns_of(pair, names, what)
        place = np.zeros(matrix.shape, bool)
        place[now, then] = True
        matrix = matrix + place * scalar(entry, f"{what.strip('`')}[{pair!r}]")  # it may be traced
    return matrix


def _first_outside(matrices: np.ndarray, in_range: np.ndarray) -> str:
    lag, now, then = np.unravel_index(in_range.argmin(), in_range.shape)
    return f", but `corr[{lag}][{now}, {then}]` is {show(matrices[lag, now, then])}"
