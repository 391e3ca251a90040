"""What the Gaussian copulas share: given some scores, the others are normal still."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._dependence.base import Chosen, Copula, Dependence
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.precision import if_concrete, namespace
from jaxpoly._tables import steps
from jaxpoly._tables.affine import shifted
from jaxpoly._tables.table import Table, evaluate

CONTRADICTION = (
    "The given values contradict each other: these variables are perfectly dependent. "
    "Condition on one of them only."
)
_LEAST_SPREAD = 2e-6  # of a score; `given` keeps up to this much so that it can divide by it


class Shift(NamedTuple):
    """Each score is `centre + spread · z`, for a standard normal z."""

    centre: Float[AnyArray, " d"]
    spread: Float[AnyArray, " d"]


class Gaussian(Copula):
    @abc.abstractmethod
    def given(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> tuple["Gaussian", Shift]:
        """The law of the `free` scores: their copula, and their own means and deviations."""

    def distance(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        """Mahalanobis's, squared."""
        above_centre = self.log_density(scores) - self.log_density(0 * scores[:, :1])
        return (scores**2).sum(axis=0) - 2 * above_centre

    def measured(self, kind: Kind, variables: Variables) -> "Gaussian":
        """With the correlations of this kind that it gives these variables."""
        return self

    def conditioned(
        self,
        fixed: Chosen,
        scores: Reals,
        free: np.ndarray,
        rest: Variables,
        kind: Kind,
    ) -> tuple[Copula, list[Table]]:
        copula, shift = self.given(fixed, scores, free)
        firsts, which = alike(rest.which, shift)
        tables = [_moved(rest.tables[rest.which[i]], *(x[i] for x in shift)) for i in firsts]
        copula = copula.measured(kind, Variables(rest.names, tables, which))
        return copula, [tables[i] for i in which]


def alike(which: np.ndarray, shift: Shift) -> tuple[np.ndarray, np.ndarray]:
    """The first variable with each table and shift, and which of those each variable is like."""

    def distinct(shift: Shift) -> tuple[np.ndarray, np.ndarray]:
        rows = np.column_stack([which, *shift])
        _, firsts, like = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return firsts, like.ravel()

    return if_concrete(distinct, shift, otherwise=(np.arange(len(which)), np.arange(len(which))))


def is_determined(table: Table, centre: Scalar, spread: Scalar) -> bool:
    """Whether the given scores are known to fix this one, so that its spread is only rounding."""
    return namespace(table, centre, spread) is np and bool(spread < _LEAST_SPREAD)


def constant_at(table: Table, score: Reals) -> Table:
    """The table of a variable that can only have this score."""
    return steps.constant(evaluate(table, np.reshape(score, 1))[0])


def _moved(table: Table, centre: Reals, spread: Reals) -> Table:
    if is_determined(table, centre, spread):
        return constant_at(table, centre)
    unmoved = if_concrete(lambda *shift: shift == (0, 1), centre, spread, otherwise=False)
    return table if unmoved else shifted(table, centre, spread)


class Shifted(Dependence):
    """Scores that are shifted on their way to the tables, so that the tables need not be."""

    copula: Copula
    shift: Shift

    @property
    def size(self) -> int:
        return self.copula.size

    @property
    def width(self) -> int:
        return self.copula.width

    @property
    def linked(self) -> Bool[AnyArray, " d"]:
        return self.copula.linked | (self.shift.spread != 1)

    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "d rows"]:
        return self.copula.mix(normals) * self.shift.spread[:, None] + self.shift.centre[:, None]

    def unmix(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, "width rows"]:
        return self.copula.unmix(self._standard(scores))

    def log_density(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        z, logs = self._standard(scores), namespace(self.shift).log(self.shift.spread)
        own = ((scores - z) * (scores + z)).sum(axis=0) / 2 - logs.sum()
        return self.copula.log_density(z) + own

    def _standard(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, "d rows"]:
        return (scores - self.shift.centre[:, None]) / self.shift.spread[:, None]
