"""Every form in which a user may give a correlation matrix: first read, then checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxpoly._labels import Names, as_table, columns_of, is_numbering, positions
from jaxpoly._matrices.square import square
from jaxpoly._matrices.symmetric import ROUNDING, entry_name, symmetric
from jaxpoly._numerics.arrays import Flags, Matrix, Reals
from jaxpoly._numerics.checks import require_each, scalar, throws
from jaxpoly._numerics.precision import if_concrete, namespace

_T = TypeVar("_T")
MOST_IN_MATRIX = 20_000
_MOST_NAMED = 64  # variables up to which a traced check has a message for every pair


class Given(NamedTuple):
    """A correlation as the user gave it, before the variables are known."""

    values: Reals | Mapping[Any, Any]  # one number, a square matrix, or a dict of pairs
    labels: Names | None
    what: str  # its name in messages

    @property
    def names(self) -> Names | None:
        """The labels, unless they only number the rows."""
        if self.labels is None or is_numbering(self.labels):
            return None
        return self.labels


def read(corr: Any, what: str = "`corr`") -> Given:
    """`corr` as one number, a matrix or a dict. None is the number 0."""
    if isinstance(corr, Mapping):
        return Given(corr, None, what)
    corr = as_table(corr)
    if corr is None:
        corr = 0.0
    if not isinstance(corr, list | tuple) and np.ndim(corr) == 0:
        return Given(scalar(corr, what.strip("`")), None, what)
    matrix, labels = square(corr, what)
    return Given(matrix, labels, what)


def unstated(given: Given, names: Names) -> Flags:
    """The pairs that a dict leaves out, or that are NaN in both triangles of a matrix."""
    _require_size(names)
    if isinstance(given.values, Mapping):
        return _from_pairs(dict.fromkeys(given.values, 1.0), names, given.what) == 0
    blank = namespace(given.values).isnan(_arranged(given, names))
    off_diagonal = ~np.eye(len(names), dtype=bool)
    is_matrix = given.values.ndim > 0  # one number stands for every pair, so a NaN is a fault
    return blank & blank.T & off_diagonal & is_matrix


def _require_size(names: Names) -> None:
    if len(names) > MOST_IN_MATRIX:
        raise ValueError(
            f"A correlation matrix serves up to {MOST_IN_MATRIX:,} variables; got {len(names):,}. "
            "It grows as d², so use `Factors`, or split the problem into independent vectors."
        )


def checked(given: Given, names: Names, gaps: Flags | None = None) -> Matrix:
    """A symmetric array with a unit diagonal and entries in [-1, 1], in the order of `names`.

    It has 0 in the `gaps`.
    """
    _require_size(names)
    matrix = _arranged(given, names)
    if gaps is not None:
        matrix = namespace(matrix).where(gaps, 0.0, matrix)
    matrix = symmetric(matrix, given.what, names)
    if not isinstance(matrix, np.ndarray):
        return _in_range_traced(matrix, names, given.what)
    try:
        return _in_range(matrix, names, given.what)
    except ValueError:
        if throws():
            raise
        return np.full(matrix.shape, np.nan)


def _arranged(given: Given, names: Names) -> Matrix:
    """As a matrix in the order of `names`, not yet checked."""
    values, labels, what = given
    d = len(names)
    if isinstance(values, Mapping):
        return _from_pairs(values, names, what)
    if values.ndim == 0:
        return namespace(values).where(np.eye(d, dtype=bool), 1.0, values)
    if labels and (order := positions(labels, names, what)) is not None:
        return values[np.ix_(order, order)]
    if len(values) != d:
        raise ValueError(
            f"{what} has shape {values.shape}, but there are {d} marginals. "
            f"Give a ({d}, {d}) matrix."
        )
    return values


def _from_pairs(pairs: Mapping[Any, Any], names: Names, what: str) -> Matrix:
    for key in pairs:
        if not isinstance(key, tuple) or len(key) != 2:
            raise ValueError(
                f"A key of {what} must be a pair of names, like ('a', 'b'); got {key!r}."
            )
    ends = columns_of((name for key in pairs for name in key), names, what)
    values = [scalar(value, f"corr[{key!r}]") for key, value in pairs.items()]
    places = zip(ends[::2], ends[1::2], strict=True)
    as_given = dict(zip(places, values, strict=True))
    mirrored = {(column, row): value for (row, column), value in as_given.items()}
    # A pair given in both orders stays as given, so that a disagreement is reported.
    entries = mirrored | as_given
    rows, columns = np.array(list(entries), int).reshape(-1, 2).T
    matrix = np.eye(len(names))
    if namespace(values) is jnp:
        return jnp.asarray(matrix).at[rows, columns].set(jnp.asarray(list(entries.values())))
    matrix[rows, columns] = list(entries.values())
    return matrix


def _in_range(matrix: np.ndarray, names: Names, what: str) -> np.ndarray:
    diagonal = matrix.diagonal()
    wrong = np.flatnonzero(~(abs(diagonal - 1) <= ROUNDING))
    if len(wrong) > 0:
        raise ValueError(
            f"The diagonal of {what} must be 1, but for {names[wrong[0]]!r} it is "
            f"{diagonal[wrong[0]]:.8g}. Divide a covariance matrix by the deviations first."
        )
    if max(matrix.max(), -matrix.min()) > 1 + ROUNDING:
        row, column = divmod(int(abs(matrix).argmax()), len(matrix))
        raise ValueError(
            f"A correlation must lie in [-1, 1], but entry {entry_name(row, column, names)} of "
            f"{what} is {matrix[row, column]:.8g}. If these are percentages, divide them by 100."
        )
    matrix = np.clip(matrix, -1, 1)  # a copy, which later changes by the user cannot reach
    np.fill_diagonal(matrix, 1)
    return matrix


def _in_range_traced(matrix: Matrix, names: Names, what: str) -> Matrix:
    messages = [f"The diagonal of {what} must be 1, but for {name!r} it is not." for name in names]
    matrix = require_each(matrix, abs(matrix.diagonal() - 1) <= ROUNDING, messages)
    problem = f"have an entry in {what} that is outside [-1, 1]."
    matrix = require_pairs(matrix, abs(matrix) <= 1 + ROUNDING, names, problem)
    return jnp.where(np.eye(len(names), dtype=bool), 1.0, clipped(matrix))


def clipped(corr: Reals) -> Reals:
    """Within [-1, 1]. Unlike `clip`, this keeps the whole derivative of an entry at exactly ±1."""
    xp = namespace(corr)
    return xp.where(abs(corr) > 1, xp.sign(corr), corr)


def require_pairs(value: _T, holds: Flags, names: Names, problem: str) -> _T:
    """`value`, if `holds` for every pair; `problem` follows the names in the message."""
    if if_concrete(np.all, holds, otherwise=False):
        return value
    if len(names) > _MOST_NAMED:
        messages = [f"{name!r} and another variable {problem}" for name in names]
        return require_each(value, holds.all(axis=0), messages)
    rows, columns = np.triu_indices(len(names), 1)
    messages = [
        f"{names[i]!r} and {names[j]!r} {problem}" for i, j in zip(rows, columns, strict=True)
    ]
    return require_each(value, holds[rows, columns], messages)
