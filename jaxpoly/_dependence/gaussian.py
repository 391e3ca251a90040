"""What a vector's Gaussian copulas share: given some scores, the others are normal still."""

import abc

import numpy as np
from jaxtyping import Float

from jaxpoly._dependence.base import Chosen, Conditional, VectorCopula
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.arrays import AnyArray, Reals
from jaxpoly._tables.affine import Shift

CONTRADICTION = (
    "The given values contradict each other: these variables are perfectly dependent. "
    "Condition on one of them only."
)


class Gaussian(VectorCopula):
    """A vector's copula whose scores are jointly normal."""

    @abc.abstractmethod
    def given(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> tuple["Gaussian", Shift]:
        """The law of the `free` scores: their copula, and their own means and deviations."""

    @abc.abstractmethod
    def selected(self, chosen: Chosen) -> "Gaussian": ...

    def conditioned(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> Conditional:
        return Conditional(*self.given(fixed, scores, free))

    def measured(self, kind: Kind, variables: Variables) -> "Gaussian":
        return self

    def distance(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        """Mahalanobis's distance of the scores from the origin, squared."""
        above_centre = self.log_density(scores) - self.log_density(0 * scores[:, :1])
        return (scores**2).sum(axis=0) - 2 * above_centre
