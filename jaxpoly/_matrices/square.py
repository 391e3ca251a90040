"""A square matrix and its labels, from an array or from a table of any library."""

from typing import Any

import numpy as np

from jaxpoly._labels import Names, as_names, axis_labels, is_numbering, labelled_entries
from jaxpoly._numerics.arrays import Matrix
from jaxpoly._numerics.precision import as_numbers

_TEXT_KINDS = "OUT"  # NumPy's codes for objects and its two kinds of string


def square(value: Any, what: str) -> tuple[Matrix, Names | None]:
    """The numbers, with the rows put in the order of the columns; and the labels, if any."""
    value, rows, columns = _with_labels(value, what)
    array = _numbers(value, what)
    if not rows or not columns or rows == columns:
        return array, columns or rows
    if set(rows) == set(columns) and len(set(rows)) == len(rows):
        row_of = {label: i for i, label in enumerate(rows)}
        return array[np.array([row_of[label] for label in columns])], columns
    if is_numbering(columns):
        return array, rows
    if is_numbering(rows):
        return array, columns
    stray = next(x for x in rows + columns if rows.count(x) != 1 or columns.count(x) != 1)
    raise ValueError(
        f"{what} must have each label once among its rows and once among its columns, but "
        f"{stray!r} is not. Correct the labels, or pass `.to_numpy()` to go by position."
    )


def _with_labels(value: Any, what: str) -> tuple[Any, Names | None, Names | None]:
    """The table without any column of labels, the labels of its rows, and those of its columns."""
    rows = axis_labels(value, 0)
    columns = axis_labels(value, -1)
    if columns and len(columns) == len(value) + 1:
        # Only pandas and xarray label rows; other tables keep those labels in a first column.
        first, *rest = (labelled_entries(value, what) or {}).values()
        first = np.asarray(first)
        if first.dtype.kind in _TEXT_KINDS:
            rows = as_names(first)
            columns = columns[1:]
            value = np.column_stack(rest)
    polars_defaults = tuple(f"column_{i}" for i in range(len(columns or ())))
    if columns == polars_defaults:
        columns = None
    return value, rows, columns


def _numbers(value: Any, what: str) -> Matrix:
    try:
        if hasattr(value, "iloc"):
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
        elif isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            value = value.tolist()
        elif getattr(getattr(value, "dtype", None), "kind", "") == "c":
            raise TypeError("it is complex")
        array = as_numbers(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be a square matrix of real numbers, with rows of equal length and NaN "
            f"for a blank ({error})."
        ) from error
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        batch = " Use `jax.vmap` for a batch." if array.ndim > 2 else ""
        raise ValueError(
            f"{what} must be a square matrix, with a row and a column for each variable; got "
            f"shape {array.shape}.{batch}"
        )
    return array
