"""The one reader of labelled input: pandas, polars, Arrow, xarray, record arrays and dicts.

None of those libraries is imported here. Labels decide where a value goes; an axis that is only
numbered 0, 1, … has none.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpoly._errors import listed, suggestion

Names = tuple[Hashable, ...]

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # as Arrow stores one of pandas'


def default_names(count: int) -> Names:
    """The names of variables that were given none: "x0", "x1", …"""
    return tuple(f"x{i}" for i in range(count))


def as_names(labels: Iterable[Any]) -> Names:
    """Plain Python values: in a static field, Equinox takes a NumPy scalar for an array."""
    return tuple(x.item() if isinstance(x, np.str_ | np.number | np.bool_) else x for x in labels)


def is_numbering(labels: Sequence[Hashable]) -> bool:
    """Whether the labels are just 0, 1, …, as an axis that was never labelled has."""
    return all(type(label) is int and label == i for i, label in enumerate(labels))


def index_columns(schema: Any) -> list[str]:
    """The columns of an Arrow schema that hold a pandas index."""
    stated = (schema.pandas_metadata or {}).get("index_columns", ())
    return [name for name in schema.names if name in stated or _UNNAMED_INDEX.fullmatch(name)]


def as_table(value: Any) -> Any:
    """A lazy frame collected, and a stored pandas index no longer a column. All else is kept."""
    if _is_lazy(value):
        value = value.collect()
    if hasattr(type(value), "collect_schema"):  # polars, which reads such an index as a column
        unnamed = filter(_UNNAMED_INDEX.fullmatch, value.columns)
        return value.drop([name for name in unnamed if value[name].dtype.is_integer()])
    is_arrow = hasattr(type(value), "replace_schema_metadata")
    if is_arrow and (index := index_columns(value.schema)):
        try:
            frame = value.to_pandas()  # whose index still labels the rows, as of a series or matrix
        except ImportError:
            return value.drop_columns(index)
        return frame.drop(columns=list(filter(_UNNAMED_INDEX.fullmatch, index)), errors="ignore")
    return value


def _is_lazy(value: Any) -> bool:
    return hasattr(type(value), "collect_schema") and hasattr(type(value), "collect")


def axis_labels(value: Any, axis: int) -> Names | None:
    """The labels along the first axis (0) or the last (-1), numberings included."""
    value = as_table(value.clear() if _is_lazy(value) else value)  # without running its query
    if isinstance(value, Mapping):
        return as_names(value) if axis == -1 else None
    if hasattr(value, "iloc"):  # pandas
        return as_names(value.axes[axis])
    if hasattr(value, "dims") and hasattr(value, "coords"):  # xarray
        dimension = value.dims[axis] if value.dims else None
        return as_names(value.coords[dimension].values) if dimension in value.coords else None
    if axis == 0:
        return None
    if hasattr(type(value), "column_names"):  # Arrow, whose `columns` are the data
        return as_names(value.column_names)
    if hasattr(value, "columns"):  # polars
        return as_names(value.columns)
    return value.dtype.names if isinstance(value, np.ndarray) else None


def labelled_entries(value: Any, what: str) -> dict[Hashable, Any] | None:
    """What stands under each label of the last axis: a table's columns, or a Series' entries."""
    value = as_table(value)
    labels = axis_labels(value, -1)
    if labels is None:
        return None
    require_distinct(labels, what)
    if isinstance(value, Mapping):
        return dict(zip(labels, (value[key] for key in value), strict=True))
    if hasattr(value, "iloc"):
        entries = list(value) if value.ndim == 1 else [column for _, column in value.items()]
    elif hasattr(value, "dims"):
        entries = list(np.moveaxis(value.values, -1, 0))
    else:
        entries = [value[label] for label in labels]
    return dict(zip(labels, entries, strict=True))


def aligned_rows(columns: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Columns with row labels, lined up by them as pandas does; NaN where one lacks a row."""
    indexed = {name: column for name, column in columns.items() if row_index(column) is not None}
    indexes = [row_index(column) for column in indexed.values()]
    if all(index.equals(indexes[0]) for index in indexes):
        return dict(columns)
    if plain := [name for name in columns if name not in indexed]:
        raise ValueError(
            f"The columns {listed(indexed)} have different row labels, and {listed(plain)} has "
            "none, so its rows cannot be lined up with theirs. Put them all in one DataFrame."
        )
    rows = indexes[0]
    for name, index in zip(indexed, indexes, strict=True):
        if not index.is_unique:
            raise ValueError(
                f"Column {name!r} repeats a row label, so its rows cannot be lined up with the "
                "other columns'. Put them in one DataFrame, or pass arrays to go by position."
            )
        rows = rows.union(index, sort=False)
    series = {n: c if hasattr(c, "iloc") else c.to_series() for n, c in indexed.items()}
    return {name: column.reindex(rows) for name, column in series.items()}


def row_index(column: Any) -> Any:
    """The row labels of a pandas or xarray column; None for any other."""
    if hasattr(column, "iloc"):
        return column.index
    labelled = hasattr(column, "dims") and len(column.dims) == 1
    return column.indexes.get(column.dims[0]) if labelled else None


def require_distinct(labels: Sequence[Hashable], what: str) -> None:
    """Refuse a label that occurs twice. `what` names the input in the message."""
    if len(set(labels)) < len(labels):
        label, times = Counter(labels).most_common(1)[0]
        often = "twice" if times == 2 else f"{times} times"
        raise ValueError(f"{what} has the label {label!r} {often}. Give each variable once.")


def positions(labels: Names, names: Names, what: str, *, extra: bool = False) -> list[int] | None:
    """Where each name stands among the labels; None if those are a mere numbering.

    With `extra`, labels that are no names are passed over.
    """
    where, known = {label: i for i, label in enumerate(labels)}, set(names)
    if is_numbering(labels) and not known <= where.keys():
        if moved := [name for i, name in enumerate(names) if where.get(name, i) != i]:
            raise ValueError(
                f"{what} is numbered 0, 1, …, and {listed(moved)} could be one of those numbers or "
                "a name. Label it with the names, or pass `.to_numpy()` to go by position."
            )
        return None
    faults = [f"has the unknown label {x!r}" for x in labels if not extra and x not in known][:5]
    faults += [f"lacks {name!r}" for name in names if name not in where][:5]
    if faults:
        raise ValueError(
            f"{what} {' and '.join(faults)}. Its labels must be the names of the variables; "
            "or pass `.to_numpy()` to go by position."
        )
    require_distinct([label for label in labels if label in known], what)
    return [where[name] for name in names]


def columns_of(keys: Iterable[Any], names: Names, what: str) -> list[int]:
    """The column of each variable, given by name, or by number where that is not ambiguous."""
    where = {name: i for i, name in enumerate(names)}
    by_number = all(where.get(i, i) == i for i in range(len(names)))

    def column(key: Any) -> int:
        if isinstance(key, Hashable) and key in where:
            return where[key]
        if by_number and isinstance(key, int | np.integer) and 0 <= key < len(names):
            return int(key)
        raise ValueError(
            f"{what} names {key!r}, which is not one of the variables ({listed(names, 12)})."
            + suggestion(key, names[:10_000])
        )

    return [column(key) for key in keys]
