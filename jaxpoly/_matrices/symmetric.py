"""Making a square matrix finite and exactly symmetric, or saying why it is not."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._labels import Names
from jaxpoly._matrices.tiles import TILE
from jaxpoly._numerics.arrays import Flags, Matrix, Reals
from jaxpoly._numerics.checks import require, throws

# What float32 arithmetic can leave between an entry and its mirror image, or beside ±1.
ROUNDING = 1e-6


def symmetric(matrix: Matrix, what: str, names: Names | None = None) -> Matrix:
    """A blank (NaN) takes the value of its mirror image, or 1 on the diagonal.

    Messages call the matrix `what` and its rows `names`. With `throw=False`, bad values give NaN
    throughout. An input that needs no change is not copied, so do not write to the result.
    """
    if not isinstance(matrix, np.ndarray):
        return _symmetric_traced(matrix, what)
    try:
        return _symmetric_concrete(matrix, what, names)
    except ValueError:
        if throws():
            raise
        return np.full(matrix.shape, np.nan)


def entry_name(row: int, column: int, names: Names | None) -> str:
    """An entry as it appears in a message."""
    return f"[{row}, {column}]" if names is None else f"[{names[row]!r}, {names[column]!r}]"


def _mirror(xp: Any, entries: Reals, images: Reals) -> tuple[Any, Flags]:
    """The common value of entries and their mirror images, and where the two are sound."""
    entries, images = (
        xp.where(xp.isnan(entries), images, entries),
        xp.where(xp.isnan(images), entries, images),
    )
    size = xp.maximum(xp.maximum(xp.abs(entries), xp.abs(images)), 1.0)
    sound = xp.isfinite(size) & (xp.abs(entries - images) <= ROUNDING * size)
    return 0.5 * entries + 0.5 * images, sound


def _symmetric_concrete(
    array: Float[np.ndarray, "d d"], what: str, names: Names | None
) -> Float[np.ndarray, "d d"]:
    result = array
    for top in range(0, len(array), TILE):
        for left in range(top, len(array), TILE):
            rows, columns = slice(top, top + TILE), slice(left, left + TILE)
            entries, images = array[rows, columns], array[columns, rows].T
            if (entries == images).all() and np.isfinite(entries).all():
                continue
            if top == left:
                entries = np.where(np.diag(np.isnan(entries.diagonal())), 1.0, entries)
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
    array: Float[np.ndarray, "d d"], row: int, column: int, what: str, names: Names | None
) -> str:
    if np.isinf(array[column, row]):
        row, column = column, row
    value, image = array[row, column], array[column, row]
    here, there = entry_name(row, column, names), entry_name(column, row, names)
    if np.isinf(value):
        return f"{what} must be finite, but entry {here} is {value}. Give it a finite value."
    if np.isnan(value):
        option = ", or build the vector with `complete=True`" if what == "`corr`" else ""
        return (
            f"{what} has NaN at both {here} and {there}. Give a value for at least one of "
            f"them{option}."
        )
    return (
        f"{what} must be symmetric, but entry {here} is {value:.8g} and entry {there} is "
        f"{image:.8g}. Make them equal, or give one triangle and fill the other with NaN."
    )


def _symmetric_traced(array: Float[Array, "d d"], what: str) -> Matrix:
    array = jnp.where(jnp.eye(len(array), dtype=bool) & jnp.isnan(array), 1.0, array)
    common, sound = _mirror(jnp, array, array.T)
    message = (
        f"{what} must be symmetric and finite. Make each entry equal to its mirror image, or give "
        "one triangle and fill the other with NaN."
    )
    return require(common, sound, message)
