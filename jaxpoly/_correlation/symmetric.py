"""From an array-like to a finite, exactly symmetric, square matrix."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics.checks import require
from jaxpoly._numerics.precision import Numbers, as_numbers

# What float32 arithmetic can leave between an entry and its mirror image.
_ROUNDING = 1e-6
# A tile and its transpose stay in cache, and no temporary is as large as the matrix.
_TILE = 128


def symmetric_matrix(
    matrix: Any,
    what: str,
    names: Sequence[Any] | None = None,
    *,
    diagonal: float = 1.0,
    throw: bool = True,
) -> Numbers:
    """`matrix` as a finite, exactly symmetric (d, d) array: NumPy float64 unless it is traced.

    A blank (NaN) entry takes the value of its mirror image, and a blank on the diagonal takes
    `diagonal`. A DataFrame's rows are put in the order of its columns. Messages call the matrix
    `what` (as in "`corr`") and its rows `names`. Without `throw`, bad values give NaN throughout;
    a bad shape always raises.

    An input that needs no change is not copied, so do not write to the result.
    """
    labels = frame_labels(matrix)
    array = _square_array(matrix, what)
    if isinstance(array, np.ndarray):
        try:
            return _symmetric_concrete(array, what, labels if names is None else names, diagonal)
        except ValueError:
            if throw:
                raise
            return np.full(array.shape, np.nan)
    return _symmetric_traced(array, what, diagonal, throw)


def frame_labels(matrix: Any) -> list[Any] | None:
    """The labels of a DataFrame's variables, in the order that `symmetric_matrix` gives them."""
    if not _is_frame(matrix):
        return None
    return list(matrix.index if _is_unlabelled(matrix.columns) else matrix.columns)


def entry_name(row: int, column: int, names: Sequence[Any] | None) -> str:
    """An entry as it appears in a message."""
    if names is None or max(row, column) >= len(names):
        return f"[{row}, {column}]"
    return f"[{names[row]!r}, {names[column]!r}]"


def _is_frame(matrix: Any) -> bool:
    return hasattr(matrix, "columns") and hasattr(matrix, "iloc")


def _is_unlabelled(axis: Any) -> bool:
    return list(axis) == list(range(len(axis)))


def _rows_in_column_order(frame: Any, what: str) -> Any:
    rows, columns = list(frame.index), list(frame.columns)
    if rows == columns or len(rows) != len(columns):
        return frame
    if set(rows) == set(columns) and len(set(rows)) == len(rows):
        return frame.loc[columns]
    if _is_unlabelled(rows) or _is_unlabelled(columns):
        return frame
    strays = [label for label in rows + columns if rows.count(label) * columns.count(label) != 1]
    raise ValueError(
        f"{what} must have each label once among its rows and once among its columns, but "
        f"{strays[0]!r} is not. Correct the labels, or pass `.to_numpy()` to go by position."
    )


def _square_array(matrix: Any, what: str) -> Numbers:
    if _is_frame(matrix):
        matrix = _rows_in_column_order(matrix, what)
    try:
        if _is_frame(matrix):
            matrix = matrix.to_numpy(dtype=np.float64, na_value=np.nan)
        elif isinstance(matrix, np.ma.MaskedArray):
            matrix = np.ma.filled(matrix.astype(np.float64), np.nan)
        elif getattr(getattr(matrix, "dtype", None), "kind", "") == "c":
            raise TypeError("it is complex")
        array = as_numbers(matrix)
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


def _mirror(xp: Any, entries: Numbers, images: Numbers) -> tuple[Numbers, Numbers]:
    """The common value of entries and their mirror images, and where the two are sound."""
    entries, images = (
        xp.where(xp.isnan(entries), images, entries),
        xp.where(xp.isnan(images), entries, images),
    )
    size = xp.maximum(xp.maximum(xp.abs(entries), xp.abs(images)), 1.0)
    sound = xp.isfinite(size) & (xp.abs(entries - images) <= _ROUNDING * size)
    return 0.5 * entries + 0.5 * images, sound


def _symmetric_concrete(
    array: Float[np.ndarray, "d d"], what: str, names: Sequence[Any] | None, diagonal: float
) -> Float[np.ndarray, "d d"]:
    result = array
    for top in range(0, len(array), _TILE):
        for left in range(top, len(array), _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            entries, images = array[rows, columns], array[columns, rows].T
            if (entries == images).all() and np.isfinite(entries).all():
                continue
            if top == left:
                entries = np.where(np.diag(np.isnan(entries.diagonal())), diagonal, entries)
                images = entries.T
            with np.errstate(invalid="ignore", over="ignore"):
                common, sound = _mirror(np, entries, images)
            if not sound.all():
                row, column = np.argwhere(~sound)[0].tolist()
                raise ValueError(_fault(array, top + row, left + column, what, names))
            if result is array:
                result = array.copy()
            result[rows, columns], result[columns, rows] = common, common.T
    return result


def _fault(
    array: Float[np.ndarray, "d d"], row: int, column: int, what: str, names: Sequence[Any] | None
) -> str:
    if np.isinf(array[column, row]):
        row, column = column, row
    value, image = array[row, column], array[column, row]
    here, there = entry_name(row, column, names), entry_name(column, row, names)
    if np.isinf(value):
        return f"{what} must be finite, but entry {here} is {value}. Give it a finite value."
    if np.isnan(value):
        return f"{what} has NaN at both {here} and {there}. Give a value for at least one of them."
    return (
        f"{what} must be symmetric, but entry {here} is {value:.8g} and entry {there} is "
        f"{image:.8g}. Make them equal, or give one triangle and fill the other with NaN."
    )


def _symmetric_traced(
    array: Float[Array, "d d"], what: str, diagonal: float, throw: bool
) -> Float[Array, "d d"]:
    array = jnp.where(jnp.eye(len(array), dtype=bool) & jnp.isnan(array), diagonal, array)
    common, sound = _mirror(jnp, array, array.T)
    message = (
        f"{what} must be symmetric and finite. Make each entry equal to its mirror image, or give "
        "one triangle and fill the other with NaN."
    )
    return require(common, sound, message, throw=throw)
