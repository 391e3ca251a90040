"""The middle step of a draw: normals, then a dependence, then marginals."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.measure import Measure, Variables
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Reals, Scalar
from jaxpoly._numerics.student import StudentLaw
from jaxpoly._tables.table import Table

Chosen = Int[np.ndarray, " chosen"]  # variables, by number


class Correlations(NamedTuple):
    target: Reals  # NaN for a pair that was left to be completed
    normal: Reals  # in the copula's own terms
    achieved: Reals


class Dependence(eqx.Module):
    """Turns `width` independent normals into `size` scores, each of them a standard normal.

    This is all that sampling needs. Blocks have the variables first, so that the long axis is the
    one vectorised.
    """

    # Equinox wraps each bound method in a pytree, which takes longer than a small draw.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    def width(self) -> int:
        return self.size

    @property
    def wanted_rows(self) -> int:
        """In a block, where they fit: with fewer, a matrix product would be bound by memory."""
        return 256

    @abc.abstractmethod
    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "size rows"]: ...

    def latent(self, normals: Float[Array, "width rows"], scores: Array) -> Array:
        """What `log_density` takes: the scores, or else something that determines them."""
        return scores

    def for_kernel(self) -> "Dependence | None":
        """Without the arrays that `mix` does not read; or None if the kernel cannot mix it."""

    def kernel_stages(self) -> dict[str, tuple[Array, ...]]:
        """The arguments with which `_native.library.fill` does what `mix` does."""
        return {}

    @abc.abstractmethod
    def log_density(self, scores: Float[AnyArray, "size rows"]) -> Float[AnyArray, " rows"]:
        """The scores' joint log density, less that of independent ones: the copula's."""


class Copula(Dependence):
    """The dependence of a `RandomVector`, which also answers for its other methods."""

    @abc.abstractmethod
    def unmix(self, scores: Float[AnyArray, "size rows"]) -> Float[AnyArray, "width rows"]:
        """Normals that mix to these scores. A value on a bound has an infinite score."""

    @property
    @abc.abstractmethod
    def linked(self) -> Bool[AnyArray, " size"]:
        """False for a variable that is independent of all the others."""

    @property
    @abc.abstractmethod
    def singular(self) -> Flag:
        """Whether some scores are functions of others, so that they have no density."""

    @abc.abstractmethod
    def correlations(self, first: Indices, second: Indices) -> Correlations:
        """Of the pairs that two arrays of variable numbers make when they broadcast."""

    @abc.abstractmethod
    def notable_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """For a report that cannot list all: those furthest from their target, then the strong."""

    @abc.abstractmethod
    def selected(self, chosen: Chosen) -> "Copula": ...

    @abc.abstractmethod
    def conditioned(
        self,
        fixed: Chosen,
        scores: Reals,
        free: np.ndarray,
        rest: Variables,
        kind: Kind,
    ) -> tuple["Copula", list[Table]]:
        """The copula of the `free` variables, `rest`, and a table for each, given these scores."""

    def normals_and_scale(self) -> tuple["Copula", StudentLaw | None]:
        """The Gaussian copula behind this one, and the law of any scale that its normals share."""
        return self, None

    @property
    def df(self) -> Scalar | None:
        law = self.normals_and_scale()[1]
        return None if law is None else law.stated_df

    def tail_dependence(self, normal: np.ndarray) -> np.ndarray:
        """For pairs with this ρz, the limit of the chance that one is extreme if the other is."""
        return (normal >= 1) * 1.0

    def one_to_one(self) -> "Copula":
        """A copula much like this one that takes only as many normals as it gives scores."""
        return self

    def matrices(self) -> Correlations:
        index = np.arange(self.size)
        return self.correlations(index[:, None], index[None])

    def measure(self, kind: Kind, variables: Variables) -> Measure:
        """How a correlation of this kind follows from the copula's own."""
        return kind._replace(law=self.normals_and_scale()[1]).measure(variables)
