"""The random vector of a table of data."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxpoly._correlation.inputs import MOST_VARIABLES
from jaxpoly._correlation.target import position
from jaxpoly._correlation.variables import KINDS, Names
from jaxpoly._errors import warn
from jaxpoly._fitting.data import correlation
from jaxpoly._fitting.data.columns import read_column, refuse_traced
from jaxpoly._fitting.data.fit import data_marginal
from jaxpoly._fitting.likelihood.fit import fit_family
from jaxpoly._marginals.base import Marginal
from jaxpoly._numerics.checks import one_of
from jaxpoly._vector.vector import RandomVector

Columns = dict[Hashable, np.ndarray]

_MOST_LISTED = 6


def fit(
    table: Any, *, kind: str = "pearson", families: Mapping[Any, type[Marginal]] | None = None
) -> RandomVector:
    """The random vector with the marginals and the correlations of a table of data.

    Each column is fitted by `fit_data`. Missing values are dropped column by column and pair by
    pair, with a warning. If no vector has the data's correlations, the closest one is returned,
    with a warning that gives the largest change.

    Args:
        table: A DataFrame, a dict from name to column, or a 2-D array with a row for each
            observation, whose columns are named "x0", "x1", …
        kind: The correlation to measure and to match: `"pearson"`, `"spearman"`, `"kendall"`
            (tau-b), or `"normal"`, which takes that of the normal scores for R_Z.
        families: Columns to fit by maximum likelihood instead, such as
            `{"wind": jp.families.Weibull}`.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> age = rng.uniform(20, 80, 2000)
        >>> rv = jp.fit({"age": age, "visits": rng.poisson(age / 20)})
        >>> x = np.asarray(rv.sample(0, 100_000))
        >>> print(rv.names, (x[:, 1] % 1 == 0).all(), f"{np.corrcoef(x.T)[0, 1]:.1f}")
        ('age', 'visits') True 0.5
    """
    one_of(kind, "kind", KINDS)
    columns = _read_columns(table)
    chosen = _read_families(families, tuple(columns))
    marginals: dict[Hashable, Marginal] = {}
    for name, column in columns.items():
        values = column[~np.isnan(column)]
        if name in chosen:
            marginals[name] = fit_family(chosen[name], values, f"Column {name!r}")
        else:
            marginals[name] = data_marginal(values)
    _announce_missing(columns)
    return RandomVector(marginals, _target(columns, kind), kind=kind, repair=True)


def _read_columns(table: Any) -> Columns:
    names, raw = _split(table)
    if not 1 <= len(names) <= MOST_VARIABLES:
        raise ValueError(
            f"The table must have from 1 to {MOST_VARIABLES:,} columns, not {len(names):,}. "
            "Each row is an observation, and each column a variable."
        )
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise ValueError(f"The table has {times} columns named {name!r}. Give each its own name.")
    columns = {name: read_column(raw[name], f"Column {name!r}") for name in names}
    rows = len(columns[names[0]])
    for name, column in columns.items():
        if len(column) != rows:
            raise ValueError(
                f"Column {name!r} has {len(column):,} rows, but {names[0]!r} has {rows:,}. "
                "Line the rows up, with NaN where a value is missing."
            )
    return columns


def _split(table: Any) -> tuple[list[Hashable], Any]:
    """The columns' names, and something that gives a column for its name."""
    if isinstance(table, Mapping):
        return list(table), table
    if hasattr(type(table), "column_names"):  # Arrow, whose `columns` are the data
        return list(table.column_names), table
    if hasattr(table, "columns"):
        return list(table.columns), table
    if isinstance(table, np.ndarray) and table.dtype.names:
        return list(table.dtype.names), table
    refuse_traced(table, "The table")
    # As objects, one cell of text does not turn every column of a list into text.
    array = np.asanyarray(table, dtype=object if isinstance(table, list | tuple) else None)
    if array.ndim == 0:
        raise TypeError(
            "`table` must be a DataFrame, a dict of columns or a 2-D array, not a "
            f"{type(table).__name__}. Read a file first, with `pandas.read_csv` for example."
        )
    if array.ndim != 2:
        raise ValueError(
            f"`table` must be two-dimensional, with rows of one length; got shape {array.shape}. "
            "For a single column, use `fit_data`."
        )
    columns = {f"x{index}": column for index, column in enumerate(array.T)}
    return list(columns), columns


def _read_families(families: Any, names: Names) -> dict[Hashable, Any]:
    if families is None:
        return {}
    if not isinstance(families, Mapping):
        raise TypeError(
            "`families` must be a dict from column name to family, such as "
            f"{{{names[0]!r}: jp.families.Weibull}}; got {families!r}."
        )
    return {names[position(key, names, "`families`")]: family for key, family in families.items()}


def _announce_missing(columns: Columns) -> None:
    missing = {name: np.count_nonzero(np.isnan(column)) for name, column in columns.items()}
    if counts := [f"{count:,} in {name!r}" for name, count in missing.items() if count]:
        rows = len(next(iter(columns.values())))
        warn(
            f"Of {rows:,} rows, some have missing values: {_listed(counts)}. Each marginal uses "
            "the values that its column has, and each correlation the rows that have both."
        )


def _target(columns: Columns, kind: str) -> np.ndarray:
    """The data's correlations, with 0, and a warning, for those that the data do not settle."""
    names = list(columns)
    varies = np.array([np.nanmin(column) < np.nanmax(column) for column in columns.values()])
    target = np.eye(len(names))
    if varies.sum() > 1:
        varying = [columns[names[index]] for index in np.flatnonzero(varies)]
        target[np.ix_(varies, varies)] = correlation.correlation(varying, kind)
    if len(names) > 1 and not varies.all():
        constant = [repr(names[index]) for index in np.flatnonzero(~varies)]
        warn(f"A constant column stays constant, with correlations of 0: {_listed(constant)}.")
    unknown = np.argwhere(np.triu(np.isnan(target)))
    if len(unknown):
        pairs = [f"{names[i]!r} and {names[j]!r}" for i, j in unknown]
        warn(
            f"The correlation is taken as 0 for pairs that share under {correlation.FEWEST_ROWS} "
            f"rows, or only rows in which one of them is constant: {_listed(pairs)}."
        )
    return np.nan_to_num(target)


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")
