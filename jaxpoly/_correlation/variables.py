"""A vector's marginals as the correlation code sees them, for one kind of correlation."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpoly._numerics.checks import one_of, require_each
from jaxpoly._numerics.precision import Numbers, compiled_if_traced, namespace, stacked
from jaxpoly._tables.series import rank_series
from jaxpoly._tables.table import Table, is_increasing

KINDS = ("pearson", "spearman", "kendall", "normal")
Names = tuple[Hashable, ...]


class Variables(NamedTuple):
    kind: str
    tables: list[Table]  # for a rank correlation with ties, their series are those of the ranks
    hermite: Numbers  # (terms, d); None where the kind has a formula and nothing is tied

    @property
    def may_turn(self) -> bool:
        return self.kind == "pearson" and any(table.may_turn for table in self.tables)

    @property
    def varies(self) -> Numbers:
        """False for a constant, and for a variable with no variance: their series are zero."""
        return self.hermite.any(axis=0)


def formula(kind: str, rho: Numbers) -> Numbers:
    """The correlation of two continuous variables, for a kind other than Pearson's."""
    xp = namespace(rho)
    if kind == "spearman":
        return xp.where(abs(rho) == 1, rho, 6 / np.pi * xp.arcsin(rho / 2))
    if kind == "kendall":
        # The slope at ±1 is infinite, and would put NaN into every gradient through the diagonal.
        return xp.where(abs(rho) == 1, rho, 2 / np.pi * xp.arcsin(xp.where(abs(rho) == 1, 0, rho)))
    return rho


def inverse_formula(kind: str, corr: Numbers) -> Numbers:
    xp = namespace(corr)
    if kind == "spearman":
        return xp.where(abs(corr) == 1, corr, 2 * xp.sin(np.pi / 6 * corr))
    return xp.sin(np.pi / 2 * corr) if kind == "kendall" else corr


def variables(
    tables: Sequence[Table], names: Names, kind: str, matrix: Numbers, *, throw: bool = True
) -> tuple[Variables, Numbers]:
    """The variables, and `matrix` once those that it correlates are found fit for the kind."""
    tables = list(tables)
    if one_of(kind, "kind", KINDS) == "normal":
        return Variables(kind, tables, None), matrix
    if kind == "pearson":
        fit = stacked([table.series.std for table in tables]) != np.inf
        problem = (
            "has no finite variance, so it has no Pearson correlation. "
            'Use kind="spearman" or kind="kendall", which need none.'
        )
    else:
        fit = stacked([is_increasing(table) for table in tables])
        problem = (
            "is a polynomial that turns, so its ranks are not those of its normal score. "
            'Use kind="pearson", or an increasing marginal such as `fit_johnson` gives.'
        )
    messages = [f"Variable {name!r} {problem}" for name in names]
    matrix = require_each(matrix, fit | ~_linked(matrix), messages, throw=throw)
    if kind != "pearson":
        if not any(table.has_atoms for table in tables):
            return Variables(kind, tables, None), matrix
        distinct = {id(table): table for table in tables}
        ranked = {key: _with_rank_series(table) for key, table in distinct.items()}
        tables = [ranked[id(table)] for table in tables]
    return Variables(kind, tables, stacked([t.series.hermite for t in tables]).T), matrix


def _linked(matrix: Numbers) -> Numbers:
    return namespace(matrix).count_nonzero(matrix, axis=0) > 1


@compiled_if_traced
def _with_rank_series(table: Table) -> Table:
    return dataclasses.replace(table, series=rank_series(table.pieces, table.ends))
