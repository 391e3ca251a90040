"""The middle step of a draw: normals, then a dependence, then marginals.

Each class adds to the one before it. A `Dependence` can be drawn from. A `Copula` also answers
questions about its scores. A `VectorCopula` also knows the target that it was matched to.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpoly._labels import Names
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.measure import Measure, Variables
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Reals, Scalar
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.student import StudentLaw
from jaxpoly._tables.affine import Shift
from jaxpoly._tables.stack import Stack
from jaxpoly._tables.table import Table

Chosen = Int[AnyArray, " chosen"]  # entries, by number; only a field's may be traced


class Correlations(NamedTuple):
    """Of some pairs: what was asked for, the ρz that it took, and what the draws have."""

    target: Reals  # NaN for a pair that was left to be completed
    normal: Reals  # in the copula's own terms
    achieved: Reals


class Dependence(Module):
    """Turns `width` independent normals into `size` scores, one for each entry of a draw.

    This is all that sampling needs. Blocks have the entries first and the rows last, so that the
    long axis is the one vectorised.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of scores in a draw."""

    @property
    def width(self) -> int:
        """The number of independent normals that a draw takes."""
        return self.size

    @property
    def wanted_rows(self) -> int:
        """In a block, where they fit: with fewer, a matrix product would be bound by memory."""
        return 256

    @property
    def fixed(self) -> Bool[np.ndarray, "..."]:
        """True for each entry that a condition holds to one value; it broadcasts to them all."""
        return np.zeros((), bool)

    @abc.abstractmethod
    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "size rows"]:
        """The scores of each column of independent normals."""

    def for_kernel(self) -> "Dependence | None":
        """Without the arrays that `mix` does not read; or None if the kernel cannot mix it."""

    def kernel_stages(self) -> dict[str, tuple[Array, ...]]:
        """The arguments with which `_native.library.fill` does what `mix` does."""
        return {}


class Copula(Dependence):
    """A dependence whose scores are each a standard normal, and which knows their joint law."""

    @abc.abstractmethod
    def normal_corr(self, first: Indices, second: Indices) -> Reals:
        """ρz of the pairs that two arrays of entry numbers make when they broadcast."""

    @abc.abstractmethod
    def selected(self, chosen: Chosen) -> "VectorCopula":
        """The copula of these entries alone."""

    def selected_and_measured(
        self, chosen: Chosen, kind: Kind, variables: Variables
    ) -> "VectorCopula":
        """As `selected`, with the correlations of this kind that the chosen variables have."""
        return self.selected(chosen).measured(kind, variables)

    @abc.abstractmethod
    def unmix(self, scores: Float[AnyArray, "size rows"]) -> Float[AnyArray, "width rows"]:
        """Normals that mix to these scores. A value on a bound has an infinite score."""

    @abc.abstractmethod
    def log_density(self, scores: Float[AnyArray, "size rows"]) -> Float[AnyArray, " rows"]:
        """The scores' joint log density, less that of independent ones: the copula's."""

    def ready_for_density(self) -> "Copula":
        """The same law of the scores, with any set-up for `log_density` and `singular` done."""
        return self

    def latent(self, normals: Float[Array, "width rows"], scores: Array) -> Array:
        """The scores; or if their density is costly, something with a cheap one that fixes them."""
        return scores

    def latent_log_density(self, latent: Array) -> Float[AnyArray, " rows"]:
        """The log density of `latent`, up to terms in which the copula has no part."""
        return self.log_density(latent)

    @property
    @abc.abstractmethod
    def linked(self) -> Bool[AnyArray, " size"]:
        """False for an entry that is known to be independent of all the others."""

    @property
    @abc.abstractmethod
    def singular(self) -> Flag:
        """Whether some scores are functions of others, so that they have no density."""

    def normals_and_scale(self) -> tuple["Copula", StudentLaw | None]:
        """The Gaussian copula behind this one, and the law of any scale that its normals share."""
        return self, None

    @property
    def df(self) -> Scalar | None:
        """The degrees of freedom of a t copula; None for a Gaussian one."""
        law = self.normals_and_scale()[1]
        return None if law is None else law.stated_df

    def log_scale(self, known: int) -> Stack | None:
        """The map from a normal to the log of any shared scale, once so many scores are known."""

    @property
    def factor_names(self) -> Names:
        """The names of any shared normals on which a user may set conditions."""
        return ()

    def with_factors(self) -> "Copula":
        """With the named factors as further entries, after the others."""
        return self

    def tail_dependence(self, normal: np.ndarray) -> np.ndarray:
        """For pairs with this ρz, the limit of the chance that one is extreme if the other is."""
        return (normal >= 1) * 1.0

    def measure(self, kind: Kind, variables: Variables) -> Measure:
        """How a correlation of this kind follows from the copula's own."""
        return kind._replace(law=self.normals_and_scale()[1]).measure(variables)


class Conditional(NamedTuple):
    """The law of a vector's other variables, given the scores of some."""

    copula: "VectorCopula"  # not yet `measured`
    shift: Shift
    # A variable's table, moved by its centre and spread; None where they simply move its score.
    moved: Callable[[Table, Scalar, Scalar], Table] | None = None


class VectorCopula(Copula):
    """The dependence of a `RandomVector`, which holds the target of each pair."""

    @abc.abstractmethod
    def correlations(self, first: Indices, second: Indices) -> Correlations:
        """Of the pairs that two arrays of variable numbers make when they broadcast."""

    @abc.abstractmethod
    def notable_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """For a report that cannot list all: those furthest from their target, then the strong."""

    @abc.abstractmethod
    def conditioned(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> Conditional:
        """The law of the `free` variables, given these scores for the `fixed` ones."""

    def measured(self, kind: Kind, variables: Variables) -> "VectorCopula":
        """With the correlations of this kind that it gives these variables."""
        return self

    def normal_corr(self, first: Indices, second: Indices) -> Reals:
        return self.correlations(first, second).normal

    def selected_and_measured(
        self, chosen: Chosen, kind: Kind, variables: Variables
    ) -> "VectorCopula":
        return self.selected(chosen)  # which keeps each pair's correlations

    def matrices(self) -> Correlations:
        """The correlations of all pairs."""
        index = np.arange(self.size)
        return self.correlations(index[:, None], index[None])

    def one_to_one(self) -> "VectorCopula":
        """A copula much like this one that takes only as many normals as it gives scores."""
        return self
