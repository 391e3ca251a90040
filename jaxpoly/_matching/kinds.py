"""The kinds of correlation: what each asks of a marginal, and the measure that it gives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._matching.blur import Blur
from jaxpoly._matching.expansion import Expansion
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
    name: str
    gaussian: Callable[[Variables], Measure]
    student: Callable[[Variables, StudentLaw], Measure]
    is_defined: Callable[[Table], Flag]
    why_not: str
    law: StudentLaw | None = None  # of the t copula, if the correlation is measured under one

    def measure(self, variables: Variables) -> Measure:
        return self.gaussian(variables) if self.law is None else self.student(variables, self.law)

    def defined(self, variables: Variables) -> Flags:
        return stacked([self.is_defined(table) for table in variables.tables])[variables.which]

    def checked(self, variables: Variables, target: Reals) -> Reals:
        """`target`, tied to the tables' own checks if matching it might not read the tables."""
        return variables.checked(target) if self.name in ("spearman", "kendall") else target

    def require_defined(self, variables: Variables, matrix: Matrix) -> Matrix:
        """`matrix`, if every variable that it correlates has a correlation of this kind."""
        defined, matrix = self.defined(variables), self.checked(variables, matrix)
        if if_concrete(np.all, defined, otherwise=False):
            return matrix
        # Under the t copula no two variables are independent.
        linked = matrix if self.law is None else np.broadcast_to(1, matrix.shape)
        alone = namespace(linked).count_nonzero(linked, axis=0) <= 1
        messages = [f"Variable {name!r} {self.why_not}" for name in variables.names]
        return require_each(matrix, defined | alone, messages)


def _normal(variables: Variables, _: StudentLaw | None = None) -> Measure:
    return Normal(np.ones(len(variables.which), bool))


def _pearson(variables: Variables) -> Measure:
    _, tables, which = variables
    return Expansion(tables, which, [t.series.hermite[:, None] for t in tables], Blur(ranks=False))


def _spearman(variables: Variables) -> Measure:
    if not any(table.has_atoms for table in variables.tables):
        return UntiedSpearman(np.ones(len(variables.which), bool))
    tables, which = _by_ties(variables)
    ranked = [_with_rank_series(table) for table in tables]
    return Expansion(ranked, which, [t.series.hermite[:, None] for t in ranked], Blur(ranks=True))


def _kendall(variables: Variables) -> Measure:
    if not any(table.has_atoms for table in variables.tables):
        return UntiedKendall(np.ones(len(variables.which), bool))
    tables, which = _by_ties(variables)
    return Expansion(tables, which, [sign_series(table) for table in tables], Concordance())


def _student_pearson(variables: Variables, law: StudentLaw) -> Measure:
    return MixedExpansion(law, variables.tables, variables.which, Blur(ranks=False))


def _student_spearman(variables: Variables, law: StudentLaw) -> Measure:
    tables, which = _by_ties(variables)
    return MixedExpansion(law, [_with_rank_series(t) for t in tables], which, Blur(ranks=True))


def _student_kendall(variables: Variables, law: StudentLaw) -> Measure:
    if not any(table.has_atoms for table in variables.tables):
        return _kendall(variables)  # the arcsine rule holds for every elliptical law
    return StudentKendall(law, *_by_ties(variables))


def _by_ties(variables: Variables) -> tuple[list[Table], np.ndarray]:
    """Ranks see nothing but ties, so a plain normal stands for every marginal that has none."""
    tied = np.array([table.has_atoms for table in variables.tables])
    line = np.array([[-REACH, 1, -REACH, 1, 0, 0, 0, 0]])
    tables = [table for table in variables.tables if table.has_atoms]
    tables += [assemble(line, NO_ENDS, np.array([-np.inf, np.inf]))] * (not tied.all())
    tables = [dataclasses.replace(table, may_turn=False, smooth=False) for table in tables]
    return tables, np.where(tied, tied.cumsum() - 1, tied.sum())[variables.which]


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


def kind_of(name: str, df: Any = None) -> Kind:
    law = None if df is None else student_law(read_df(df))
    return _BY_NAME[one_of(name, "kind", KINDS)]._replace(law=law)
