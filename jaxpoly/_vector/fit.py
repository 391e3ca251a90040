"""The random vector of some data."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np

from jaxpoly._errors import listed, warn
from jaxpoly._fitting.data import correlation
from jaxpoly._fitting.data.columns import TRACED, Column, read_column
from jaxpoly._fitting.data.fit import data_marginal
from jaxpoly._fitting.data.labelled import (
    Labels,
    is_categorical,
    ordered_by_association,
    read_labels,
)
from jaxpoly._fitting.data.ordering import Joint, warn_of_broken_order
from jaxpoly._fitting.data.tail_dependence import estimate_df
from jaxpoly._fitting.likelihood.fit import fit_family
from jaxpoly._labels import Names, aligned_rows, columns_of, default_names, labelled_entries
from jaxpoly._marginals.base import Marginal
from jaxpoly._matching.kinds import KINDS
from jaxpoly._matrices.target import MOST_IN_MATRIX
from jaxpoly._numerics.checks import one_of, refuse_traced
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._vector.pairs import implied_corr, normal_corr
from jaxpoly._vector.vector import RandomVector
from jaxpoly.families import Normal

Columns = dict[Hashable, Column]

_RANK_TOLERANCE = 0.1  # beyond what sampling explains


@standard_promotion
def fit(
    table: Any,
    *,
    kind: str = "pearson",
    families: Mapping[Any, type[Marginal]] | None = None,
    support: Mapping[Any, tuple[Any, Any]] | None = None,
    df: float | Literal["fit"] | None = None,
) -> RandomVector:
    """The random vector with the marginals and the correlations of some data.

    Each column is fitted by `fit_data`. Missing values are dropped column by column and pair by
    pair, with a warning. If no vector has the data's correlations, the closest one is returned,
    with a warning that gives the largest change. There is also a warning for pairs whose rank
    correlation comes out far from the data's, for an order between two columns that the data keep
    and the draws break, and for a family that plainly does not fit.

    Booleans, text and categories are drawn as codes, which `to_frame` turns back into labels.
    Labels with no order of their own are ordered by their association with the other columns.

    Args:
        table: A DataFrame, a dict from name to column, or a 2-D array with a row for each
            observation, whose columns are named "x0", "x1", … Series are lined up by their index.
        kind: The correlation to measure and to match: `"pearson"`, `"spearman"`, `"kendall"`
            (tau-b), or `"normal"`, which takes that of the normal scores for R_Z.
        families: Columns to fit by maximum likelihood instead, such as
            `{"wind": jp.families.Weibull}`.
        support: Bounds by column, as for `fit_data`, such as `{"share": (0, 100)}`.
        df: The degrees of freedom of a t copula, or `"fit"` to estimate them by likelihood. If the
            data cannot tell it from the Gaussian copula, they get that one, with a warning.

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
    if isinstance(df, str):
        one_of(df, "df", ("fit",))
    raw = raw_columns(table)
    columns, labelled = read_columns(raw)
    chosen = by_column(families, "`families`", "family", "jp.families.Weibull", tuple(columns))
    bounds = by_column(support, "`support`", "bounds", "(0, 1)", tuple(columns))

    def marginal(name: Hashable) -> Marginal:
        what, column = f"Column {name!r}", columns[name]
        if name in chosen and name in bounds:
            raise ValueError(
                f"{what} is in both `families` and `support`, but a family has its own support. "
                "Leave it out of one of them."
            )
        if name in labelled:
            if name in chosen or name in bounds:
                raise ValueError(f"{what} holds labels. Leave it out of `families` and `support`.")
            return labelled[name].marginal()
        if name in chosen:
            return fit_family(chosen[name], column, what)
        return data_marginal(column, what, bounds.get(name), only_seen=is_categorical(raw[name]))

    marginals = {name: marginal(name) for name in columns}
    announce_missing(columns)
    target = _target(columns, kind)
    df = estimate_df(list(columns.values())) if isinstance(df, str) else df
    if df is not None and kind == "normal":  # the scores' correlation is not a t copula's own
        target = normal_corr([Normal()] * len(target), target, df=df)
    rv = RandomVector(marginals, target, kind=kind, repair=True, df=df)
    if kind in ("pearson", "normal"):
        _compare_ranks(rv, columns)
    joint = Joint(
        rv.marginals, np.asarray(rv.normal_corr, float), None if df is None else float(df)
    )
    warn_of_broken_order(columns, [joint])
    return rv


def raw_columns(table: Any) -> dict[Hashable, Any]:
    """The columns of a user's data by name, not yet converted to numbers."""
    raw = _split(table)
    names = list(raw)
    if not 1 <= len(names) <= MOST_IN_MATRIX:
        raise ValueError(
            f"The table must have from 1 to {MOST_IN_MATRIX:,} columns, not {len(names):,}. "
            "Each row is an observation, and each column a variable."
        )
    return aligned_rows(raw)


def read_columns(raw: dict[Hashable, Any]) -> tuple[Columns, dict[Hashable, Labels]]:
    """Every column as numbers, and the labels of those that are codes."""
    names, columns, labelled = list(raw), {}, {}
    for name, column in raw.items():
        if labels := read_labels(column, f"Column {name!r}"):
            labelled[name] = labels
        columns[name] = labels.codes if labels else read_column(column, f"Column {name!r}")
    rows = len(columns[names[0]])
    for name, column in columns.items():
        if len(column) != rows:
            raise ValueError(
                f"Column {name!r} has {len(column):,} rows, but {names[0]!r} has {rows:,}. "
                "Line the rows up, with NaN where a value is missing."
            )
    if unordered := {name: x for name, x in labelled.items() if x.association_kept is not None}:
        labelled |= ordered_by_association(columns, unordered)
    return columns | {name: labels.codes for name, labels in labelled.items()}, labelled


def _split(table: Any) -> dict[Hashable, Any]:
    is_series = getattr(table, "ndim", 2) == 1 and not isinstance(table, np.ndarray)
    if not is_series and (columns := labelled_entries(table, "The table")) is not None:
        return columns
    refuse_traced(table, f"The table {TRACED}")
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
    return dict(zip(default_names(array.shape[1]), array.T, strict=True))


def by_column(given: Any, what: str, entry: str, example: str, names: Names) -> dict[Any, Any]:
    """An option that maps columns to settings, such as `support`, keyed by the columns' names."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{what} must be a dict from column name to {entry}, such as "
            f"{{{names[0]!r}: {example}}}; got {given!r}."
        )
    places = columns_of(given, names, what)
    return {names[place]: value for place, value in zip(places, given.values(), strict=True)}


def announce_missing(columns: Columns) -> None:
    """Warn of the columns that have missing values, and say how those are treated."""
    missing = {name: np.count_nonzero(np.isnan(column)) for name, column in columns.items()}
    if counts := [f"{count:,} in {name!r}" for name, count in missing.items() if count]:
        rows = len(next(iter(columns.values())))
        warn(
            f"Of {rows:,} rows, some have missing values: {listed(counts, show=str)}. Each "
            "marginal uses the values of its column, and each correlation the rows that have both."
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
        constant = [names[index] for index in np.flatnonzero(~varies)]
        warn(f"A constant column stays constant, with correlations of 0: {listed(constant)}.")
    unknown = np.argwhere(np.triu(np.isnan(target)))
    if len(unknown):
        pairs = [f"{names[i]!r} and {names[j]!r}" for i, j in unknown]
        warn(
            f"The correlation is taken as 0 for pairs that share under {correlation.FEWEST_ROWS} "
            f"rows, or only rows in which one of them is constant: {listed(pairs, show=str)}."
        )
    return np.nan_to_num(target)


def _compare_ranks(rv: RandomVector, columns: Columns) -> None:
    """Outliers, or a dependence that the copula cannot have, can set the ranks quite wrong."""
    varying = [i for i, x in enumerate(columns.values()) if np.nanmin(x) < np.nanmax(x)]
    if len(varying) < 2:
        return
    names = [rv.names[i] for i in varying]
    own = np.asarray(rv.normal_corr)[np.ix_(varying, varying)]
    fitted = np.asarray(
        implied_corr([rv.marginals[i] for i in varying], own, kind="spearman", df=rv.df)
    )
    seen = correlation.correlation([columns[name] for name in names], "spearman")
    present = np.array([~np.isnan(columns[name]) for name in names], dtype=np.float32)
    excess = abs(fitted - seen) - _RANK_TOLERANCE - 2 / np.sqrt((present @ present.T).clip(1))
    if far := sorted(
        np.argwhere(np.triu(excess > 0, 1)).tolist(), key=lambda p: -excess[p[0], p[1]]
    ):
        pairs = [
            f"{names[i]!r} and {names[j]!r} ({fitted[i, j]:+.2f}; in the data {seen[i, j]:+.2f})"
            for i, j in far
        ]
        warn(
            f"The fit misses Spearman's rank correlation: {listed(pairs, 3, str)}. Outliers do "
            "this, and so does a dependence that the copula cannot have. To match the ranks, use "
            '`kind="spearman"`.'
        )
