"""How a model's correlations are laid out: all that `match` needs to know about that model."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

from jaxpoly._labels import Names
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._numerics.arrays import Flag, Flags, Reals
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.modules import Module, replaced


class Normals(NamedTuple):
    """Correlations in normal space, and what was learnt in testing them."""

    corr: Reals
    valid: Flag  # whether any normals have these correlations
    decomposition: Any = None  # a factor or a spectrum, which the dependence will need


class Trial(NamedTuple):
    """Each pair matched by itself. Together they need not be valid."""

    target: Reals
    normals: Normals
    all_met: Flag  # whether every pair's target is within the range that it can attain


class Structure(Module):
    """The pairs of a vector, the lags of a series, or the lags of a field.

    Every array of correlations that a method takes or gives has the same shape, which the subclass
    chooses. It holds 1 for a variable with itself.
    """

    noun: ClassVar[str]  # what messages call the model

    names: Names  # of the variables, for messages
    kind: str  # of correlation, for messages

    @abc.abstractmethod
    def solve(self, measure: Measure, target: Reals) -> Solution:
        """The ρz that gives each pair its target, or comes closest to it."""

    @abc.abstractmethod
    def implied(self, measure: Measure, normal: Reals) -> Reals:
        """The correlation that these ρz give."""

    @abc.abstractmethod
    def validated(self, measure: Measure, normal: Reals) -> Normals:
        """These ρz, and whether they are valid together."""

    @abc.abstractmethod
    def closest(self, measure: Measure, target: Reals, pairwise: Reals) -> Normals:
        """The valid ρz whose correlation is closest to `target`, given the invalid `pairwise`."""

    def stated(self, values: Reals) -> Reals:
        """`values`, with the entries that have no target either left out or set to 0."""
        return values

    @abc.abstractmethod
    def place_namer(self) -> Callable[[int], str]:
        """A function that puts a flat position in `stated` into words, and holds no tracer."""

    # Known values are refused with an error that gives the numbers, traced ones with a fixed text.

    @abc.abstractmethod
    def range_error(self, measure: Measure, target: Any, met: Any) -> ValueError:
        """Says which pairs cannot attain their targets."""

    @abc.abstractmethod
    def validity_error(self, measure: Measure, trial: Any) -> ValueError:
        """Says why the pairs of this trial do not fit together."""

    @property
    def way_out(self) -> str:
        """The sentence that ends a refusal."""
        return f"`repair=True` builds the closest {self.noun} that exists."

    def require_in_range(self, normal: Reals, met: Flags) -> Reals:
        """`normal`, with a check of `met` that can be traced."""
        message = (
            f"A target of the {self.noun} is outside the range that its marginals can attain. "
            f"Build it outside `jit` for the details. {self.way_out}"
        )
        return require(normal, met, message)

    @property
    @abc.abstractmethod
    def invalid_message(self) -> str:
        """What compiled code says if the pairs do not fit together."""

    def unnamed(self) -> Self:
        """For compiled code, which is then shared by models that differ only in their names."""
        return replaced(self, names=())
