"""A user's `given`, as intervals of values and of normal scores."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpoly._boxes.reduction import Columns, read_tables
from jaxpoly._labels import Names, columns_of, labelled_entries, require_distinct
from jaxpoly._marginals.codes import coded
from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.checks import require_each, scalar, show
from jaxpoly._numerics.precision import as_numbers, if_concrete, namespace
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import Stack
from jaxpoly._tables.table import Table, to_lattice

Ends = Float[AnyArray, "given 2"]


class Conditions(NamedTuple):
    columns: Columns
    is_value: Bool[np.ndarray, " given"]  # and not a range
    values: Ends
    scores: Ends


def entries_of(given: Any, names: Names) -> dict[int, Any]:
    """By column, in the order of the columns, which `jit` cannot change as it does a dict's."""
    entries = labelled_entries(given, "`given`")
    if entries is None:
        raise TypeError(
            "`given` takes a dict from name to a value or a range, like "
            "{'flag': 1, 'age': (40, None)}."
        )
    columns = columns_of(entries, names, "`given`")
    require_distinct([names[i] for i in columns], "`given`")
    return dict(sorted(zip(columns, entries.values(), strict=True), key=lambda item: item[0]))


def conditions_of(
    entries: dict[int, Any],
    names: Names,
    levels: Sequence[Names | None],
    tables: Stack,
) -> Conditions:
    columns, stated = np.array([*entries]), list(entries.values())
    read = [_ends(*each) for each in zip([names[i] for i in columns], stated, levels, strict=True)]
    is_value = np.array([len(ends) == 1 for ends in read])
    values = as_numbers([[ends[0], ends[-1]] for ends in read])
    found, least, most = read_tables(_bounds, tables, columns, values)
    xp, (low, high) = namespace(found), (found.low[:, 0], found.high[:, 1])
    lower, upper = values.T
    possible = (high > low) | (found.on_atom.any(axis=1) & (lower <= upper))
    possible |= (is_value | (lower < upper)) & xp.isfinite(found.log_density).all(axis=1)
    messages = [_refusal(names[i], *each) for i, *each in zip(columns, stated, read, strict=True)]
    both = xp.column_stack([least[:, 0], most[:, 1]]), xp.column_stack([low, high])
    return Conditions(columns, is_value, *require_each(both, possible, messages))


def _bounds(table: Table, x: Reals) -> tuple[inverse.Preimage, Reals, Reals]:
    """Its scores, and x rounded up and down if the values are on a lattice."""
    xp, nearest = namespace(table, x), to_lattice(table.lattice, x)
    rounded = (
        xp.where(nearest < x, nearest + 1, nearest),
        xp.where(nearest > x, nearest - 1, nearest),
    )
    return inverse.cell(table, x), *rounded


def _ends(name: Hashable, stated: Any, levels: Names | None) -> list[Scalar]:
    """One number for a value, and two for a range."""

    def number(value: Any) -> Scalar:
        value = coded(value, name, levels, "`given`")
        if value is None or isinstance(value, str):
            raise TypeError(f"`given` has {value!r} for {name!r}, whose values are numbers.")
        return scalar(value, f"given[{name!r}]")

    if not isinstance(stated, tuple | list | set | range):
        return [number(stated)]
    if not isinstance(stated, tuple) or len(stated) != 2:
        raise TypeError(
            f"`given` has {stated!r} for {name!r}. Give one value, or a range as a tuple "
            "(low, high), with None for an open end."
        )
    low, high = stated
    return [-np.inf if low is None else number(low), np.inf if high is None else number(high)]


def _refusal(name: Hashable, stated: Any, ends: list[Scalar]) -> str:
    def shown(stated: Any) -> str:
        return repr(stated) if isinstance(stated, str | tuple) else show(ends[0])

    if len(ends) == 1:
        value = if_concrete(shown, stated, otherwise="the given value")
        return (
            f"The condition {name!r} = {value} has probability 0. A value must be one that the "
            "variable takes, and if that is continuous, strictly inside its support."
        )
    return (
        f"The condition {name!r} in {if_concrete(shown, stated, otherwise='the given range')} has "
        "probability 0. A range is (low, high), and must overlap the variable's support; give a "
        "single value by itself."
    )
