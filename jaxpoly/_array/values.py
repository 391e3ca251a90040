"""A user's draws and normals as plain arrays, in the order of the entries. Labels decide."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax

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
from jaxpoly._marginals.codes import coded
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.precision import as_numbers, namespace
from jaxpoly._sampling.devices import host_memory


def normals(value: Any, names: Names, width: int) -> AnyArray:
    """`(..., width)` normals. Where each of the `names` has one, they may be labelled."""
    if width == len(names):
        return with_codes(value, names, None, "`u`")
    require_room(value, (width,))
    array = _as_array(as_table(value))
    if array.shape[-1:] != (width,):
        raise ValueError(
            f"`u` must have shape (..., {width}), since a draw takes `width` normals; got "
            f"{array.shape}. In a vector, those that the variables share come first."
        )
    return array


def with_codes(
    value: Any, names: Names, marginals: Sequence[Marginal] | None, what: str = "`x`"
) -> AnyArray:
    """`(..., d)` values in the order of `names`, with the `marginals`' labels as their codes."""
    require_room(value, (len(names),))
    if (labels := axis_labels(value, -1)) is not None:
        order = _order(value, labels, names, what)
        value = _columns(
            value, range(len(labels)) if order is None else order, names, marginals, what
        )
    array = _as_array(value)
    if array.shape[-1:] != (len(names),):
        raise ValueError(
            f"{what} must have shape (..., {len(names)}), one entry for each variable; "
            f"got {array.shape}."
        )
    return array


def flattened(value: Any, shape: tuple[int, ...]) -> AnyArray:
    """`(..., *shape)` draws, as `(..., size)`."""
    require_room(value, shape)
    array = _as_array(value)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"`x` must have shape (..., {', '.join(map(str, shape))}), as the model's draws do; "
            f"got {array.shape}."
        )
    return array.reshape(*array.shape[: -len(shape)], math.prod(shape))


def require_room(x: Any, shape: tuple[int, ...], bytes_per_value: int = 8) -> None:
    """Refuse too many draws by their shape, since a broadcast array takes no memory yet."""
    if isinstance(x, Mapping):  # of columns, which lack the last axis
        shapes = [(*getattr(column, "shape", ()), 1) for column in x.values()]
    else:
        shapes = [getattr(x, "shape", ())]
    batches = (reversed(one[: -len(shape)]) for one in shapes)
    rows = math.prod(map(max, itertools.zip_longest(*batches, fillvalue=1)))
    bytes_per_row = math.prod(shape) * bytes_per_value
    if rows * bytes_per_row > 2**28 and rows * bytes_per_row > (room := host_memory()):
        raise ValueError(
            f"There are {rows:,} rows of {math.prod(shape):,} values, and the limit in "
            f"{room / 1e9:,.1f} GB of memory is {int(room / bytes_per_row):,} rows. Pass a part of "
            "them at a time."
        )


def _as_array(value: Any) -> AnyArray:
    return value if isinstance(value, jax.Array) else as_numbers(value)


def _columns(
    table: Any, wanted: Sequence[int], names: Names, marginals: Sequence[Marginal] | None, what: str
) -> Any:
    """The wanted columns of a labelled table, side by side."""
    if hasattr(table, "iloc"):  # pandas, whose other columns may repeat a label
        table, wanted = table.take(list(wanted), axis=-1 % table.ndim), range(len(wanted))
        if marginals is None:
            return table
    entries = list((labelled_entries(table, what) or {}).values())
    columns = [entries[at] for at in wanted]
    if marginals is not None and len(columns) == len(names):
        columns = [coded(x, names[i], marginals[i].levels, what) for i, x in enumerate(columns)]
    columns = [as_numbers(column) for column in columns]
    xp = namespace(columns)
    return xp.stack(xp.broadcast_arrays(*columns), -1)


def _order(value: Any, labels: Names, names: Names, what: str) -> list[int] | None:
    """Where each variable stands among the labels; None to go by position."""
    unrelated = not set(names) & set(labels)
    if unrelated and names == default_names(len(names)):
        return None
    # A dict has no position to go by, since JAX sorts its keys.
    has_order = not isinstance(value, Mapping) and len(labels) == len(names)
    if unrelated and has_order and not is_numbering(labels):
        warn(
            f"None of the labels of {what} ({listed(labels)}) is the name of a variable "
            f"({listed(names)}), so its values are taken by position. Label them with those "
            "names, or pass `.to_numpy()`."
        )
        return None
    return positions(labels, names, what, extra=True)
