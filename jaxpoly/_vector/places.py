"""A vector's places: each entry is a variable, with a name."""

from collections.abc import Iterable
from typing import Any, cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpoly._array.frame import as_frame
from jaxpoly._array.marginals import Marginals, Roster
from jaxpoly._array.places import MOST_REPORTED, Places, StatedPairs
from jaxpoly._array.values import with_codes
from jaxpoly._dependence.base import Copula, VectorCopula
from jaxpoly._labels import Names, columns_of
from jaxpoly._numerics.arrays import AnyArray, Indices


class Named(Places):
    """A place is a variable's name, or its number where that is not ambiguous."""

    roster: Roster = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def names(self) -> Names:
        return self.roster.names

    def is_one(self, places: Any) -> bool:
        return isinstance(places, str) or not isinstance(places, Iterable)

    def locate(self, places: Iterable[Any], what: str) -> tuple[Indices, Names]:
        entries = columns_of(places, self.names, what)
        return np.array(entries, int), self.at(entries)

    def at(self, entries: Iterable[int]) -> Names:
        return tuple(self.names[entry] for entry in entries)

    def variables(self, entries: Indices) -> np.ndarray:
        return np.asarray(entries)

    def values(self, x: Any, marginals: Marginals) -> Float[AnyArray, "*batch size"]:
        return with_codes(x, self.names, marginals.if_labelled())

    def frame(self, x: Any, marginals: Marginals) -> Any:
        rows = np.array(self.values(x, marginals), ndmin=2)
        return as_frame(rows, self.names, marginals.unshifted())

    def stated_pairs(self, copula: Copula) -> StatedPairs:
        copula, d = cast(VectorCopula, copula), len(self.names)
        if d * (d - 1) // 2 <= MOST_REPORTED:
            first, second = np.triu_indices(d, 1)
        else:
            first, second = copula.notable_pairs(MOST_REPORTED)
        names = list(zip(self.at(first), self.at(second), strict=True))
        return StatedPairs(names, first, second, copula.correlations(first, second))
