"""Where a model's entries are. This is all that tells a vector from a series or a field."""

import abc
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._array.marginals import Marginals
from jaxpoly._dependence.base import Copula, Correlations
from jaxpoly._labels import Names
from jaxpoly._marginals.base import Marginal
from jaxpoly._numerics.arrays import AnyArray, Indices
from jaxpoly._numerics.modules import Module

MOST_REPORTED = 1000  # pairs


class StatedPairs(NamedTuple):
    """The pairs of a report: all that the user gave a correlation for, or the notable ones."""

    names: Sequence[tuple[Hashable, Hashable]]
    first: np.ndarray  # variables, by number
    second: np.ndarray
    correlations: Correlations
    total: int | None = None  # of the pairs, where they are not just those of the variables
    largest_change: float | None = None  # where it may lie outside these pairs


class Places(Module):
    """A draw is an array of `shape`. Its *entries* are numbered in the order of `ravel`.

    A *place* is a user's word for an entry: a name, a point or a step. A *variable* is what has a
    marginal: each entry of a vector, the whole of a field, or a series' column in one season.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""

    @property
    @abc.abstractmethod
    def names(self) -> Names:
        """The names of the quantities that are drawn."""

    @abc.abstractmethod
    def is_one(self, places: Any) -> bool:
        """Whether this is one place, and not several."""

    @abc.abstractmethod
    def locate(self, places: Iterable[Any], what: str) -> tuple[Indices, Names]:
        """The entry at each place, and the place in its usual form. `what` names the caller."""

    @abc.abstractmethod
    def at(self, entries: Iterable[int]) -> Names:
        """The place of each entry."""

    @abc.abstractmethod
    def variables(self, entries: Indices) -> np.ndarray:
        """The number of each entry's variable."""

    @abc.abstractmethod
    def values(self, x: Any, marginals: Marginals) -> Float[AnyArray, "*batch size"]:
        """A user's draws, flattened, in the order of the entries and with labels as their codes."""

    @abc.abstractmethod
    def frame(self, x: Any, marginals: Marginals) -> Any:
        """A user's draws as a pandas DataFrame."""

    @abc.abstractmethod
    def stated_pairs(self, copula: Copula) -> StatedPairs:
        """What a report shows of the correlation."""

    def typical(self, marginals: Marginals) -> tuple[Marginal, ...]:
        """For each of the `names`, a marginal that shows whether it is a count, or has labels."""
        return marginals.unshifted()
