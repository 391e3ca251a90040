"""The kinds of correlation: what each asks of a marginal, and the measure that it gives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._matching.blur import Blur
from jaxpoly._matching.expansion import Expansion, hermite_expansion
from jaxpoly._matching.formulae import Normal, UntiedKendall, UntiedSpearman
from jaxpoly._matching.kendall import Concordance, sign_series
from jaxpoly._matching.measure import Measure, Variables
from jaxpoly._matching.mixture import MixedExpansion
from jaxpoly._matching.student_kendall import StudentKendall
from jaxpoly._numerics.arrays import Flag, Flags, Matrix, Reals
from jaxpoly._numerics.checks import one_of, require_each
from jaxpoly._numerics.precision import compiled_if_traced, if_concrete, namespace, stacked
from jaxpoly._numerics.student import StudentLaw, read_df, student_law
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.series import rank_series
from jaxpoly._tables.table import NO_ENDS, REACH, Table, is_increasing


class Kind(NamedTuple):
    """A kind of correlation, under the Gaussian copula or under a t copula."""

    name: str
    gaussian: Callable[[Variables], Measure]
    student: Callable[[Variables, StudentLaw], Measure]
    is_defined: Callable[[Table], Flag]  # whether a marginal has a correlation of this kind
    why_not: str  # follows a variable's name, in the message for one that has none
    law: StudentLaw | None = None  # of the t copula, if the correlation is measured under one

    def measure(self, variables: Variables) -> Measure:
        """This correlation between these variables, as a function of ρz."""
        if self.law is None:
            return self.gaussian(variables)
        return self.student(variables, self.law)

    def defined(self, variables: Variables) -> Flags:
        """Whether each variable has a correlation of this kind."""
        return stacked([self.is_defined(table) for table in variables.tables])[variables.which]

    def checked(self, variables: Variables, target: Reals) -> Reals:
        """`target`, tied to the tables' own checks if matching it might not read the tables."""
        return variables.checked(target) if self.name in ("spearman", "kendall") else target

    def require_defined(self, variables: Variables, matrix: Matrix) -> Matrix:
        """`matrix`, if every variable that it correlates has a correlation of this kind."""
        defined = self.defined(variables)
        matrix = self.checked(variables, matrix)
        if if_concrete(np.all, defined, otherwise=False):
            return matrix
        # Under the t copula no two variables are independent.
        linked = matrix if self.law is None else np.broadcast_to(1, matrix.shape)
        independent = namespace(linked).count_nonzero(linked, axis=0) <= 1
        messages = [f"Variable {name!r} {self.why_not}" for name in variables.names]
        return require_each(matrix, defined | independent, messages)


def kind_of(name: str, df: Any = None) -> Kind:
    """The kind for a user's `kind` and `df`, which it checks."""
    law = None if df is None else student_law(read_df(df))
    return _BY_NAME[one_of(name, "kind", KINDS)]._replace(law=law)


def _normal(variables: Variables, _: StudentLaw | None = None) -> Measure:
    return Normal(_all_vary(variables))


def _pearson(variables: Variables) -> Measure:
    return hermite_expansion(variables.tables, variables.which, Blur(ranks=False))


def _spearman(variables: Variables) -> Measure:
    if not _has_ties(variables):
        return UntiedSpearman(_all_vary(variables))
    tables, which = _tables_for_ranks(variables)
    ranked = [_with_rank_series(table) for table in tables]
    return hermite_expansion(ranked, which, Blur(ranks=True))


def _kendall(variables: Variables) -> Measure:
    if not _has_ties(variables):
        return UntiedKendall(_all_vary(variables))
    tables, which = _tables_for_ranks(variables)
    return Expansion(tables, which, [sign_series(table) for table in tables], Concordance())


def _student_pearson(variables: Variables, law: StudentLaw) -> Measure:
    return MixedExpansion(law, variables.tables, variables.which, Blur(ranks=False))


def _student_spearman(variables: Variables, law: StudentLaw) -> Measure:
    tables, which = _tables_for_ranks(variables)
    ranked = [_with_rank_series(table) for table in tables]
    return MixedExpansion(law, ranked, which, Blur(ranks=True))


def _student_kendall(variables: Variables, law: StudentLaw) -> Measure:
    if not _has_ties(variables):
        return UntiedKendall(_all_vary(variables))  # the formula holds for every elliptical law
    tables, which = _tables_for_ranks(variables)
    return StudentKendall(law, tables, which)


def _all_vary(variables: Variables) -> np.ndarray:
    return np.ones(len(variables.which), bool)


def _has_ties(variables: Variables) -> bool:
    return any(table.has_atoms for table in variables.tables)


def _tables_for_ranks(variables: Variables) -> tuple[list[Table], np.ndarray]:
    """Distinct tables, and each variable's position among them.

    Ranks see nothing but ties, so one plain normal stands for every marginal that has none.
    """
    has_ties = np.array([table.has_atoms for table in variables.tables])
    tables = [table for table in variables.tables if table.has_atoms]
    positions = np.where(has_ties, has_ties.cumsum() - 1, len(tables))
    if not has_ties.all():
        tables.append(_standard_normal())
    tables = [dataclasses.replace(table, may_turn=False, smooth=False) for table in tables]
    return tables, positions[variables.which]


def _standard_normal() -> Table:
    """The table of x = z, which has one piece."""
    left, inverse_width = -REACH, 1
    coefficients = [left, 1, 0, 0, 0, 0]
    pieces = np.array([[left, inverse_width, *coefficients]])
    return assemble(pieces, NO_ENDS, np.array([-np.inf, np.inf]))


@compiled_if_traced
def _with_rank_series(table: Table) -> Table:
    return dataclasses.replace(table, series=rank_series(table.pieces, table.ends))


def _has_variance(table: Table) -> Flag:
    return table.series.std != np.inf


_NO_VARIANCE = (
    "has no finite variance, so it has no Pearson correlation. "
    'Use kind="spearman" or kind="kendall", which need none.'
)
_TURNS = (
    "is a polynomial that turns, so its ranks are not those of its normal score. "
    'Use kind="pearson", or an increasing marginal such as `fit_johnson` gives.'
)
_BY_NAME = {
    "pearson": Kind("pearson", _pearson, _student_pearson, _has_variance, _NO_VARIANCE),
    "spearman": Kind("spearman", _spearman, _student_spearman, is_increasing, _TURNS),
    "kendall": Kind("kendall", _kendall, _student_kendall, is_increasing, _TURNS),
    "normal": Kind("normal", _normal, _normal, lambda _: np.True_, ""),
}
KINDS = tuple(_BY_NAME)
