"""Making a square matrix finite and exactly symmetric, or saying why it is not."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._labels import Names
from jaxpoly._matrices.tiles import TILE
from jaxpoly._numerics.arrays import Flags, Matrix, Reals
from jaxpoly._numerics.checks import require, throws
from jaxpoly._numerics.precision import namespace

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


def _merged(entries: Reals, images: Reals) -> tuple[Any, Flags]:
    """The common value of entries and their mirror images, and where the two agree."""
    xp = namespace(entries, images)
    first = xp.where(xp.isnan(entries), images, entries)
    second = xp.where(xp.isnan(images), entries, images)
    size = xp.maximum(xp.maximum(xp.abs(first), xp.abs(second)), 1.0)
    agree = xp.isfinite(size) & (xp.abs(first - second) <= ROUNDING * size)
    return 0.5 * first + 0.5 * second, agree


def _symmetric_concrete(
    array: Float[np.ndarray, "d d"], what: str, names: Names | None
) -> Float[np.ndarray, "d d"]:
    result = array
    corners = range(0, len(array), TILE)
    for top, left in itertools.combinations_with_replacement(corners, 2):
        rows = slice(top, top + TILE)
        columns = slice(left, left + TILE)
        entries = array[rows, columns]
        images = array[columns, rows].T
        if (entries == images).all() and np.isfinite(entries).all():
            continue
        if top == left:
            blank_diagonal = np.diag(np.isnan(entries.diagonal()))
            entries = np.where(blank_diagonal, 1.0, entries)
            images = entries.T
        with np.errstate(invalid="ignore", over="ignore"):
            common, agree = _merged(entries, images)
        if not agree.all():
            row, column = np.argwhere(~agree)[0].tolist()
            raise ValueError(_fault(array, top + row, left + column, what, names))
        if result is array:
            result = array.copy()
        result[rows, columns] = common
        result[columns, rows] = common.T
    return result


def _fault(
    array: Float[np.ndarray, "d d"], row: int, column: int, what: str, names: Names | None
) -> str:
    if np.isinf(array[column, row]):
        row, column = column, row
    value = array[row, column]
    image = array[column, row]
    here = entry_name(row, column, names)
    there = entry_name(column, row, names)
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
    common, agree = _merged(array, array.T)
    message = (
        f"{what} must be symmetric and finite. Make each entry equal to its mirror image, or give "
        "one triangle and fill the other with NaN."
    )
    return require(common, agree, message)
