"""A model's marginals: its variables' names, and each distinct marginal once."""

import dataclasses
import functools
from collections.abc import Iterable

import equinox as eqx
import numpy as np

from jaxpoly._labels import Names
from jaxpoly._marginals.base import FromTable, Marginal
from jaxpoly._marginals.distinct import distinct, ready_to_sample, variables_of
from jaxpoly._marginals.tabulation import tabulation_of
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.arrays import Scalar
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.precision import as_result
from jaxpoly._tables.affine import Shift, shifted
from jaxpoly._tables.function import Tabulation
from jaxpoly._tables.stack import Stack

# Up to this size every variable keeps its own marginal. The pytree's structure then does not
# depend on the values, so that such models share compiled code and can be stacked.
_FEW = 64


@dataclasses.dataclass(frozen=True)
class Roster:
    """The variables' names, and which of the stored marginals each has."""

    names: Names
    which: tuple[int, ...]

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.which)  # not of the names, whose hash differs in another process

    def __hash__(self) -> int:
        return self._hash


class Marginals(Module):
    """Conditioning very many variables gives them a `shift`, since a table each would not fit."""

    roster: Roster = eqx.field(static=True)
    stored: tuple[Marginal, ...]
    shift: Shift | None

    @staticmethod
    def of(
        names: Names, marginals: tuple[Marginal, ...], shift: Shift | None = None
    ) -> "Marginals":
        """From a marginal for each name, to which any shift is still to be applied."""
        if len(names) <= _FEW:
            firsts, which = range(len(names)), np.arange(len(names))
        else:
            firsts, which = distinct(marginals)
        stored = tuple(marginals[i] for i in firsts)
        return Marginals(Roster(names, tuple(which.tolist())), stored, shift)

    @property
    def names(self) -> Names:
        """The variables' names."""
        return self.roster.names

    def each(self) -> tuple[Marginal, ...]:
        """The marginal of each variable."""
        if self.shift is None:
            return self.unshifted()
        return tuple(map(ShiftedMarginal, self.unshifted(), *self.shift))

    def unshifted(self, chosen: Iterable[int] | None = None) -> tuple[Marginal, ...]:
        """Marginals that take the same values as `each`, and whose tables are made already."""
        which = self.roster.which
        slots = which if chosen is None else (which[i] for i in chosen)
        return tuple(self.stored[slot] for slot in slots)

    def if_labelled(self) -> tuple[Marginal, ...] | None:
        """`unshifted`, for reading labels; None if no variable has any, which saves the work."""
        has_labels = any(marginal.levels is not None for marginal in self.stored)
        return self.unshifted() if has_labels else None

    def selected(self, chosen: np.ndarray, names: Names) -> "Marginals":
        """Those of some variables, under new names."""
        shift = None if self.shift is None else self.shift.at(chosen)
        return Marginals.of(names, self.unshifted(chosen), shift)

    def variables(self) -> Variables:
        """The tables of the unshifted marginals."""
        return variables_of(self.unshifted(), self.names)

    def tables(self, variables: Variables | None = None) -> Stack:
        """Ready to sample. A caller that has `variables()` already saves making them again."""
        tables = ready_to_sample(self.variables() if variables is None else variables)
        if self.shift is None:
            return tables
        return dataclasses.replace(tables, shift=Shift(*map(as_result, self.shift)))


class ShiftedMarginal(FromTable):
    """`z ↦ source.from_normal(centre + spread · z)`, whose table is made only when asked for."""

    source: Marginal
    centre: Scalar
    spread: Scalar

    @property
    def levels(self) -> tuple | None:
        return self.source.levels

    def _tabulate(self) -> Tabulation:
        table, requirements, error = tabulation_of(self.source)
        return Tabulation(shifted(table, self.centre, self.spread), requirements, error)
