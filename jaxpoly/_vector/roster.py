"""A vector's names, and which of its stored marginals each variable has."""

import dataclasses
import functools

import numpy as np

from jaxpoly._labels import Names
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.distinct import distinct

# Up to this size every variable keeps its own marginal. The pytree's structure then does not
# depend on the values, so that such vectors share compiled code and can be stacked.
_FEW = 64


@dataclasses.dataclass(frozen=True)
class Roster:
    names: Names
    which: tuple[int, ...]

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.which)  # not of the names, whose hash differs in another process

    def __hash__(self) -> int:
        return self._hash


def enrolled(names: Names, marginals: tuple[Marginal, ...]) -> tuple[Roster, tuple[Marginal, ...]]:
    """The roster, and the marginals to store."""
    few = len(names) <= _FEW
    firsts, which = (range(len(names)), np.arange(len(names))) if few else distinct(marginals)
    return Roster(names, tuple(which.tolist())), tuple(marginals[i] for i in firsts)
