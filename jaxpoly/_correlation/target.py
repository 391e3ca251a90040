"""Every form in which a user may give a correlation matrix, as one checked array."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpoly._correlation.matching import require_pairs
from jaxpoly._correlation.symmetric import entry_name, frame_labels, symmetric_matrix
from jaxpoly._correlation.variables import Names
from jaxpoly._errors import suggestion
from jaxpoly._numerics.checks import require_each, scalar
from jaxpoly._numerics.precision import Numbers, is_traced

_ROUNDING = 1e-6  # what float32 arithmetic can leave in an entry that should be ±1


def labels_of(corr: Any) -> list[Hashable] | None:
    """A DataFrame's labels, unless they are only the default 0, 1, …"""
    labels = frame_labels(corr)
    return None if labels is None or labels == list(range(len(labels))) else labels


def target_matrix(corr: Any, names: Names, what: str = "`corr`", *, throw: bool = True) -> Numbers:
    """A symmetric array with a unit diagonal and entries in [-1, 1], in the order of `names`."""
    d = len(names)
    if corr is None:
        return np.eye(d)
    if isinstance(corr, Mapping):
        corr = _from_pairs(corr, names)
    elif not isinstance(corr, list | tuple) and np.ndim(corr) == 0:
        number = scalar(corr, what.strip("`"))
        corr = (jnp if is_traced(number) else np).where(np.eye(d, dtype=bool), 1.0, number)
    labels = labels_of(corr)
    matrix = symmetric_matrix(corr, what, labels or names, throw=throw)
    if labels is not None:
        order = _order(labels, names, what)
        matrix = matrix[np.ix_(order, order)]
    if len(matrix) != d:
        raise ValueError(
            f"{what} has shape {matrix.shape}, but there are {d} marginals. "
            f"Give a ({d}, {d}) matrix."
        )
    if is_traced(matrix):
        return _in_range_traced(matrix, names, what, throw)
    try:
        return _in_range(matrix, names, what)
    except ValueError:
        if throw:
            raise
        return np.full((d, d), np.nan)


def position(name: Any, names: Names, what: str) -> int:
    """The column of a variable given by name, or by number where that is no name."""
    if name in names:
        return names.index(name)
    if isinstance(name, int | np.integer) and 0 <= name < len(names):
        return int(name)
    listed = ", ".join(map(repr, names[:12])) + ", …" * (len(names) > 12)
    raise ValueError(
        f"{what} names {name!r}, which is not one of the variables ({listed})."
        + suggestion(name, names)
    )


def _from_pairs(pairs: Mapping[Any, Any], names: Names) -> Numbers:
    entries: dict[tuple[int, int], Numbers] = {}
    for key, value in pairs.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise ValueError(
                f"A key of `corr` must be a pair of names, like ('a', 'b'); got {key!r}."
            )
        row, column = (position(name, names, "`corr`") for name in key)
        entries[row, column] = scalar(value, f"corr[{key!r}]")
    # A pair given in both orders stays as given, so that a disagreement is reported.
    entries = {(column, row): value for (row, column), value in entries.items()} | entries
    matrix, where = np.eye(len(names)), tuple(np.array(list(entries), int).reshape(-1, 2).T)
    if is_traced(entries):
        return jnp.asarray(matrix).at[where].set(jnp.asarray(list(entries.values())))
    matrix[where] = list(entries.values())
    return matrix


def _order(labels: list[Hashable], names: Names, what: str) -> list[int]:
    index, known = {label: i for i, label in enumerate(labels)}, set(names)
    unknown = [label for label in labels if label not in known]
    missing = [name for name in names if name not in index]
    if unknown or missing:
        faults = [f"has the unknown label {label!r}" for label in unknown[:5]]
        faults += [f"lacks {name!r}" for name in missing[:5]]
        raise ValueError(
            f"{what} {' and '.join(faults)}. Its labels must be the names of the marginals; "
            "or pass `.to_numpy()` to go by position."
        )
    if len(index) < len(labels):
        twice = next(label for i, label in enumerate(labels) if index[label] != i)
        raise ValueError(f"{what} has the label {twice!r} twice. Give each variable once.")
    return [index[name] for name in names]


def _in_range(matrix: np.ndarray, names: Names, what: str) -> np.ndarray:
    diagonal = matrix.diagonal()
    if len(wrong := np.flatnonzero(~(abs(diagonal - 1) <= _ROUNDING))):
        raise ValueError(
            f"The diagonal of {what} must be 1, but for {names[wrong[0]]!r} it is "
            f"{diagonal[wrong[0]]:.8g}. Divide a covariance matrix by the deviations first."
        )
    if max(matrix.max(), -matrix.min()) > 1 + _ROUNDING:
        row, column = divmod(int(abs(matrix).argmax()), len(matrix))
        raise ValueError(
            f"A correlation must lie in [-1, 1], but entry {entry_name(row, column, names)} of "
            f"{what} is {matrix[row, column]:.8g}. If these are percentages, divide them by 100."
        )
    matrix = np.clip(matrix, -1, 1)  # a copy, which later changes by the user cannot reach
    np.fill_diagonal(matrix, 1)
    return matrix


def _in_range_traced(matrix: Numbers, names: Names, what: str, throw: bool) -> Numbers:
    messages = [f"The diagonal of {what} must be 1, but for {name!r} it is not." for name in names]
    matrix = require_each(matrix, abs(matrix.diagonal() - 1) <= _ROUNDING, messages, throw=throw)
    problem = f"have an entry in {what} that is outside [-1, 1]."
    matrix = require_pairs(matrix, abs(matrix) <= 1 + _ROUNDING, names, problem, throw=throw)
    matrix = jnp.where(abs(matrix) > 1, jnp.sign(matrix), matrix)
    return jnp.where(np.eye(len(names), dtype=bool), 1.0, matrix)
