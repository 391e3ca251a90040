"""A user's marginals and values, with their labels, in the order of the variables."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxpoly._errors import listed, warn
from jaxpoly._labels import (
    Names,
    as_table,
    axis_labels,
    default_names,
    is_numbering,
    labelled_entries,
    positions,
)
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.convert import marginals_of
from jaxpoly._matrices.target import Given
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.precision import as_numbers, if_concrete, is_traced, namespace
from jaxpoly._sampling.devices import host_memory

MOST_VARIABLES = 2_000_000


def named_marginals(
    marginals: Any, corr: Given, *, by_position: bool = False
) -> tuple[Names, tuple[Marginal, ...]]:
    """Marginals with no labels of their own take those of `corr`, or else "x0", "x1", …

    `by_position` says that more than `corr` depends on their order.
    """
    if isinstance(marginals, str) or not hasattr(marginals, "__iter__"):
        raise TypeError(
            "`marginals` must be a list of distributions, or a dict from name to distribution; "
            f"got a {type(marginals).__name__}."
        )
    entries = labelled_entries(marginals, "`marginals`")
    dists = list(marginals if entries is None else entries.values())
    if not 1 <= len(dists) <= MOST_VARIABLES:
        raise ValueError(
            f"A vector has from 1 to {MOST_VARIABLES:,} variables; got {len(dists):,}. "
            "Split a larger problem into independent vectors."
        )
    if entries is not None and (isinstance(marginals, Mapping) or not is_numbering([*entries])):
        names = tuple(entries)
    elif corr.names is not None:
        names = getattr(marginals, "_fields", corr.names)  # a named tuple's
    else:
        names = default_names(len(dists))
    if len(names) != len(dists):
        raise ValueError(
            f"{corr.what} has {len(names)} labels, but there are {len(dists)} marginals. "
            "Give a marginal for each."
        )
    converted = marginals_of(dists, names)
    may_be_sorted = type(marginals) is dict and _may_have_been_sorted(names, converted)
    if may_be_sorted and ((by_position and len(names) > 1) or _by_position(corr)):
        warn(
            f"`jit`, `grad` and `vmap` sort the keys of a dict that is passed through them. These "
            f"marginals come in sorted order ({listed(names)}), and {corr.what} has no labels, so "
            "its entries may land on the wrong pairs. Give it labels, as a DataFrame has, or give "
            "the marginals as a list or a `collections.OrderedDict`."
        )
    return names, converted


def _may_have_been_sorted(names: Names, marginals: tuple[Marginal, ...]) -> bool:
    if not all(map(is_traced, marginals)) or names != tuple(sorted(names, key=_sort_key)):
        return False
    # Names like a, b, c or x1, x2 are in order by nature, unless the marginals came in whole.
    counted = all(re.fullmatch(r".|\D*\d+", str(name)) for name in names)
    return not counted or all(map(is_traced, jax.tree.leaves(eqx.filter(marginals, eqx.is_array))))


def _sort_key(name: Any) -> tuple[bool, Any]:
    return (True, name) if isinstance(name, int | float) else (False, str(name))


def _by_position(corr: Given) -> bool:
    """Whether another order of the variables would give `corr` another meaning."""

    def is_uneven(matrix: np.ndarray) -> bool:
        entries = matrix[~np.eye(len(matrix), dtype=bool) & ~np.isnan(matrix)]
        return len(np.unique(entries)) > 1

    if corr.names or isinstance(corr.values, Mapping) or corr.values.ndim < 2:
        return False
    return len(corr.values) > 2 and if_concrete(is_uneven, corr.values, otherwise=True)


def normals(value: Any, names: Names, width: int) -> AnyArray:
    """As `vectors`, for a dependence that may take shared normals before the variables' own."""
    if width == len(names):
        return vectors(value, names, "u")
    require_room(value, width)
    array = as_numbers(as_table(value))
    if array.shape[-1:] != (width,):
        raise ValueError(
            f"`u` must have shape (..., {width}): first the {width - len(names)} that the "
            f"variables share, then one for each variable; got {array.shape}."
        )
    return array


def vectors(
    value: Any, names: Names, what: str, read: Callable[[int, Any], Any] | None = None
) -> AnyArray:
    """(..., d) values in the order of `names`. Labels decide, unless none of them is a name.

    `read(i, column)` makes numbers of variable i's labelled column.
    """
    require_room(value, len(names))
    labels = axis_labels(value, -1)
    if labels is not None:
        order = _order(value, labels, names, what)
        wanted = range(len(labels)) if order is None else order
        if hasattr(value, "iloc"):
            value, wanted = value.take(list(wanted), axis=-1 % value.ndim), range(len(wanted))
        if read is not None or not hasattr(value, "iloc"):
            entries = list((labelled_entries(value, f"`{what}`") or {}).values())
            columns = [entries[at] for at in wanted]
            if read is not None and len(columns) == len(names):
                columns = [read(i, column) for i, column in enumerate(columns)]
            columns = [as_numbers(column) for column in columns]
            value = namespace(columns).stack(namespace(columns).broadcast_arrays(*columns), -1)
    array = value if isinstance(value, jax.Array) else as_numbers(value)
    if array.shape[-1:] != (len(names),):
        raise ValueError(
            f"`{what}` must have shape (..., {len(names)}), one entry for each variable; "
            f"got {array.shape}."
        )
    return array


def require_room(x: Any, d: int, bytes_per_value: int = 8) -> None:
    """Refuse too many rows from their shape, since a broadcast array takes no memory yet."""
    if isinstance(x, Mapping):
        shapes = [getattr(column, "shape", ()) for column in x.values()]
    else:
        shapes = [getattr(x, "shape", ())[:-1]]
    axes = itertools.zip_longest(*map(reversed, shapes), fillvalue=1)
    rows = math.prod(map(max, axes))
    size = rows * d * bytes_per_value
    if size > 2**28 and size > (room := host_memory()):
        raise ValueError(
            f"There are {rows:,} rows of {d:,} values, and the limit in {room / 1e9:,.1f} GB of "
            f"memory is {int(room / (d * bytes_per_value)):,} rows. Pass a part of them at a time."
        )


def _order(value: Any, labels: Names, names: Names, what: str) -> list[int] | None:
    """Where each variable stands among the labels; None to go by position."""
    unrelated = not set(names) & set(labels)
    if unrelated and names == default_names(len(names)):
        return None
    # A dict has no position to go by, since JAX sorts its keys.
    has_order = not isinstance(value, Mapping) and len(labels) == len(names)
    if unrelated and has_order and not is_numbering(labels):
        warn(
            f"None of the labels of `{what}` ({listed(labels)}) is the name of a variable "
            f"({listed(names)}), so its values are taken by position. Label them with those "
            "names, or pass `.to_numpy()`."
        )
        return None
    return positions(labels, names, f"`{what}`", extra=True)
