"""A user's conditions: as they were stated, and as intervals of normal scores."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxpoly._boxes.reduction import Columns, read_tables
from jaxpoly._labels import Names
from jaxpoly._marginals.codes import coded
from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.checks import require_each, scalar, show
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.precision import as_numbers, if_concrete, namespace
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import Stack
from jaxpoly._tables.table import Table, to_lattice

Ends = Float[AnyArray, "given 2"]  # the low end and the high one


class Subject(NamedTuple):
    """What a condition is on. A factor's entry comes after those of the draw."""

    entry: int
    name: Hashable
    levels: Names | None = None


class Conditions(Module):
    """A value or a closed range for each of some entries, in the units of the values.

    They are in the order of the entries, which `jit` cannot change as it does a dict's.
    """

    subjects: tuple[Subject, ...] = eqx.field(static=True)
    is_value: tuple[bool, ...] = eqx.field(static=True)  # and not a range
    ends: Ends

    @staticmethod
    def read(subjects: Sequence[Subject], stated: Sequence[Any], what: str) -> "Conditions":
        """From a value, a label or a `(low, high)` for each subject."""
        order = sorted(range(len(subjects)), key=lambda k: subjects[k].entry)
        numbers = [_numbers(subjects[k], stated[k], what) for k in order]
        return Conditions(
            tuple(subjects[k] for k in order),
            tuple(len(one) == 1 for one in numbers),
            as_numbers([[one[0], one[-1]] for one in numbers]).reshape(-1, 2),
        )

    @property
    def entries(self) -> Columns:
        """The entry that each condition is on."""
        return np.array([subject.entry for subject in self.subjects], int)

    def only(self, kept: Bool[np.ndarray, " given"]) -> "Conditions":
        """Some of the conditions."""
        rows = np.flatnonzero(kept)
        subjects = tuple(self.subjects[k] for k in rows)
        return Conditions(subjects, tuple(self.is_value[k] for k in rows), self.ends[rows])

    def joined(self, other: "Conditions") -> "Conditions":
        """Both sets at once. An entry that is in both must meet both."""
        subjects = {subject.entry: subject for subject in (*other.subjects, *self.subjects)}
        entries = np.array(sorted(subjects))
        ends = overlap(*(ends_for(entries, one.entries, one.ends) for one in (self, other)))
        valued = {e for one in (self, other) for e in one.entries[np.array(one.is_value, bool)]}
        joined = tuple(subjects[entry] for entry in entries)
        messages = [
            f"The conditions on {subject.name!r} together have probability 0: a range is empty, or "
            "the new one contradicts the old. To replace one, start from the model without it."
            for subject in joined
        ]
        ends = require_each(ends, ends[:, 0] <= ends[:, 1], messages)
        return Conditions(joined, tuple(entry in valued for entry in entries), ends)

    def stated(self) -> dict[Hashable, Any]:
        """As a user would write them, if they are concrete."""
        rows = zip(self.subjects, self.is_value, np.asarray(self.ends).tolist(), strict=True)
        return {
            subject.name: _as_stated(subject, is_value, ends) for subject, is_value, ends in rows
        }


class Intervals(NamedTuple):
    """What conditions come to in the normal scores."""

    scores: Ends
    values: Ends  # the least and the greatest value that meet each condition
    possible: Bool[AnyArray, " given"]  # whether it has a probability, or at least a density


def intervals_of(conditions: Conditions, tables: Stack, size: int) -> Intervals:
    """For a draw of `size` entries. A factor is a standard normal, and so its own score."""
    ends = as_numbers(conditions.ends)
    xp, (lower, upper) = namespace(ends), ends.T
    has_extent = xp.where(np.array(conditions.is_value), lower == upper, lower < upper)
    count = np.count_nonzero(conditions.entries < size)
    of_factors = Intervals(ends[count:], ends[count:], has_extent[count:])
    if not count:
        return of_factors

    found, least, most = read_tables(_bounds, tables, conditions.entries[:count], ends[:count])
    xp = namespace(found, ends)
    low, high = found.low[:, 0], found.high[:, 1]
    has_mass = (high > low) | found.on_atom.any(axis=1)
    has_density = has_extent[:count] & xp.isfinite(found.log_density).all(axis=1)
    of_entries = Intervals(
        xp.column_stack([low, high]),
        xp.column_stack([least[:, 0], most[:, 1]]),
        (has_mass & (lower <= upper)[:count]) | has_density,
    )
    return Intervals(*(xp.concatenate(pair) for pair in zip(of_entries, of_factors, strict=True)))


def require_possible(intervals: Intervals, conditions: Conditions) -> Intervals:
    """The intervals, unless one of the conditions cannot hold."""
    stated = if_concrete(Conditions.stated, conditions, otherwise={})
    messages = [
        _refusal(subject.name, is_value, stated)
        for subject, is_value in zip(conditions.subjects, conditions.is_value, strict=True)
    ]
    return require_each(intervals, intervals.possible, messages)


def ends_for(wanted: Columns, entries: Columns, ends: Reals) -> Reals:
    """The `ends` of the `entries`, in the order of the `wanted` ones; open for any others."""
    xp = namespace(ends)
    row_of = dict(zip(entries.tolist(), range(len(entries)), strict=True))
    rows = np.array([row_of.get(entry, len(entries)) for entry in wanted.tolist()], int)
    whole_line = xp.broadcast_to(np.array([-np.inf, np.inf]), (1, *ends.shape[1:]))
    return xp.concatenate([ends, whole_line])[rows]


def overlap(first: Reals, second: Reals) -> Reals:
    """What two arrays of intervals, with their ends on the last axis, have in common."""
    xp = namespace(first, second)
    low = xp.maximum(first[..., 0], second[..., 0])
    high = xp.minimum(first[..., 1], second[..., 1])
    return xp.stack([low, high], axis=-1)


def _bounds(table: Table, x: Reals) -> tuple[inverse.Preimage, Reals, Reals]:
    """Its scores, and x rounded up and down if the values are on a lattice."""
    xp, nearest = namespace(table, x), to_lattice(table.lattice, x)
    up = xp.where(nearest < x, nearest + 1, nearest)
    down = xp.where(nearest > x, nearest - 1, nearest)
    return inverse.cell(table, x), up, down


def _numbers(subject: Subject, stated: Any, what: str) -> list[Scalar]:
    """One number for a value, and two for a range."""
    name = subject.name

    def number(value: Any) -> Scalar:
        value = coded(value, name, subject.levels, what)
        if value is None or isinstance(value, str):
            raise TypeError(f"{what} has {value!r} for {name!r}, whose values are numbers.")
        return scalar(value, f"{what.strip('`')}[{name!r}]")

    if not isinstance(stated, tuple | list | set | range):
        return [number(stated)]
    if not isinstance(stated, tuple) or len(stated) != 2:
        raise TypeError(
            f"{what} has {stated!r} for {name!r}. Give one value, or a range as a tuple "
            "(low, high), with None for an open end."
        )
    low, high = stated
    return [-np.inf if low is None else number(low), np.inf if high is None else number(high)]


def _as_stated(subject: Subject, is_value: bool, ends: list[float]) -> Any:
    def value(end: float) -> Any:
        levels = subject.levels or ()
        return levels[int(end)] if end in range(len(levels)) else end

    low, high = ends
    if is_value and not low > high:
        return value(low)
    return None if low == -np.inf else value(low), None if high == np.inf else value(high)


def described(name: Hashable, stated: Any) -> str:
    """One condition, for a message."""

    def shown(value: Any) -> str:
        return show(value) if isinstance(value, float) else repr(value)

    if isinstance(stated, tuple):
        return f"{name!r} in ({shown(stated[0])}, {shown(stated[1])})"
    return f"{name!r} = {shown(stated)}"


def _refusal(name: Hashable, is_value: bool, stated: dict[Hashable, Any]) -> str:
    if name in stated:
        condition = described(name, stated[name])
    else:
        condition = f"{name!r} = the given value" if is_value else f"{name!r} in the given range"
    if is_value:
        return (
            f"The condition {condition} has probability 0. A value must be one that the "
            "variable takes, and if that is continuous, strictly inside its support."
        )
    return (
        f"The condition {condition} has probability 0. A range is (low, high), and must overlap "
        "the variable's support; give a single value by itself."
    )
