"""A conditioned marginal whose table is made only if it is asked for."""

from jaxpoly._marginals.base import FromTable, Marginal
from jaxpoly._marginals.tabulation import tabulation_of
from jaxpoly._numerics.arrays import Scalar
from jaxpoly._tables.affine import shifted
from jaxpoly._tables.function import Tabulation


class ShiftedMarginal(FromTable):
    """`z ↦ source.from_normal(centre + spread · z)`."""

    source: Marginal
    centre: Scalar
    spread: Scalar

    @property
    def levels(self) -> tuple | None:
        return self.source.levels

    def _tabulate(self) -> Tabulation:
        table, requirements, error = tabulation_of(self.source)
        return Tabulation(shifted(table, self.centre, self.spread), requirements, error)
