"""The vector of the other variables, given the values of some."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np

from jaxpoly._array.marginals import Marginals
from jaxpoly._dependence.base import Conditional, VectorCopula
from jaxpoly._labels import columns_of, labelled_entries, require_distinct
from jaxpoly._marginals.base import Marginal, Tabulated
from jaxpoly._marginals.discrete import Labelled
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.measure import Variables
from jaxpoly._matrices.target import MOST_IN_MATRIX
from jaxpoly._numerics.arrays import Scalar
from jaxpoly._numerics.checks import require, require_each, scalar, show
from jaxpoly._numerics.precision import as_numbers, compiled_if_traced, if_concrete, namespace
from jaxpoly._tables import inverse
from jaxpoly._tables.affine import Shift, is_determined, shifted
from jaxpoly._tables.steps import constant_at
from jaxpoly._tables.table import BODY, Table, is_increasing

_MOST_TABLES = 2000  # that one call makes: each takes milliseconds, and 50 kB
_REACH = 4.8  # deviations; one draw in a million lies further out
_GIVEN = "For discrete values, labels and ranges, use `given`."

_preimage = compiled_if_traced(inverse.preimage)


def conditioned(
    marginals: Marginals, copula: VectorCopula, kind: Kind, given: Any
) -> tuple[Marginals, VectorCopula]:
    """The marginals and the copula of the variables that are not given."""
    values = labelled_entries(given, "`given`")
    if values is None:
        raise TypeError("`condition` takes a dict from name to value, like {'load': 120.0}.")
    if not values:
        return marginals, copula
    d, names = len(marginals.names), marginals.names
    if any(key in copula.factor_names for key in values):
        names, copula = names + copula.factor_names, cast(VectorCopula, copula.with_factors())
    fixed = np.array(columns_of(values, names, "`condition`"), int)
    require_distinct([names[i] for i in fixed], "`given`")
    free = np.setdiff1d(np.arange(d), fixed)
    if not len(free):
        raise ValueError("`condition` was given every variable. Leave at least one out.")

    variables = marginals.variables()
    scores = [
        _score(marginals, variables, i, value) if i < d else _factor_score(names[i], value)
        for i, value in zip(fixed, values.values(), strict=True)
    ]
    law = copula.conditioned(fixed, as_numbers(scores), free)
    if marginals.shift is not None:
        law = law._replace(shift=marginals.shift.at(free).after(law.shift))
    rest = Variables(tuple(names[i] for i in free), variables.tables, variables.which[free])
    return _under(law, marginals.unshifted(free), rest, kind)


def _under(
    law: Conditional, sources: tuple[Marginal, ...], rest: Variables, kind: Kind
) -> tuple[Marginals, VectorCopula]:
    """Variables with the same table and shift share a new table, unless those are too many."""
    firsts, which = _alike(rest.which, law.shift)
    if len(firsts) > _MOST_TABLES and law.moved is None and kind.name == "normal":
        return Marginals.of(rest.names, sources, require_within_reach(law.shift)), law.copula
    if len(firsts) > MOST_IN_MATRIX and law.moved is not None:
        raise ValueError(
            f"With `df`, conditioning would make {len(firsts):,} distinct marginals. Use `given`, "
            f"or condition a `select`ion of at most {MOST_IN_MATRIX:,} variables."
        )
    old = [rest.tables[rest.which[i]] for i in firsts]
    move = law.moved or _shifted
    new = [move(table, *law.shift.at(i)) for table, i in zip(old, firsts, strict=True)]
    made = [
        sources[i] if after is before else _with_table(sources[i], after)
        for i, before, after in zip(firsts, old, new, strict=True)
    ]
    copula = law.copula.measured(kind, Variables(rest.names, new, which))
    return Marginals.of(rest.names, tuple(made[i] for i in which)), copula


def _alike(which: np.ndarray, shift: Shift) -> tuple[np.ndarray, np.ndarray]:
    """The first variable with each table and shift, and which of those each variable is like."""

    def distinct(shift: Shift) -> tuple[np.ndarray, np.ndarray]:
        rows = np.column_stack([which, *shift])
        _, firsts, like = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return firsts, like.ravel()

    each_its_own = np.arange(len(which))
    return if_concrete(distinct, shift, otherwise=(each_its_own, each_its_own))


def _shifted(table: Table, centre: Scalar, spread: Scalar) -> Table:
    if is_determined(table, centre, spread):
        return constant_at(table, centre)
    unmoved = if_concrete(lambda *shift: shift == (0, 1), centre, spread, otherwise=False)
    return table if unmoved else shifted(table, centre, spread)


def require_within_reach(shift: Shift) -> Shift:
    """The shift, if the scores that it gives stay in the part of the tables that is sampled."""
    message = (
        "The given values are so extreme that the other variables would leave the range that is "
        f"sampled. Use `given`, or condition a `select`ion of at most {_MOST_TABLES:,} variables."
    )
    return require(shift, abs(shift.centre) + _REACH * shift.spread < BODY, message)


def _with_table(marginal: Marginal, table: Table) -> Marginal:
    if marginal.levels is not None:
        return Labelled(table, marginal._fit_error(), _levels=marginal.levels)
    return Tabulated(table, marginal._fit_error())


def _number(name: Hashable, value: Any, has_labels: bool = False) -> Scalar:
    if isinstance(value, tuple) or (isinstance(value, str) and has_labels):
        raise ValueError(f"Cannot condition on {name!r} = {value!r}. {_GIVEN}")
    return scalar(value, str(name))


def _factor_score(name: Hashable, value: Any) -> Scalar:
    score = _number(name, value)
    return require(score, abs(score) < np.inf, f"The factor {name!r} must have a finite value.")


def _score(marginals: Marginals, variables: Variables, i: int, value: Any) -> Scalar:
    """The standard normal score at which variable i has this value."""
    name, table = variables.names[i], variables.tables[variables.which[i]]
    value = _number(name, value, has_labels=marginals.unshifted([i])[0].levels is not None)
    found = _preimage(table, as_numbers(value))
    shown = if_concrete(lambda value: f" = {show(value)}", value, otherwise="")
    support = if_concrete(lambda ends: f" {show(ends)}", table.support, otherwise="")
    messages = [
        f"Cannot condition on {name!r}{shown}: it is discrete, has a point mass there, or is a "
        "polynomial that turns. Only a continuous value fixes a variable's normal score. " + _GIVEN,
        f"Cannot condition on {name!r}{shown}: it must be strictly inside the support{support}.",
    ]
    xp = namespace(found)
    continuous = ~found.on_atom & (table.lattice[0] == 0) & is_increasing(table)
    holds = xp.stack([continuous, xp.isfinite(found.log_density)])
    score = require_each(found.high, holds, messages)
    if marginals.shift is None:
        return score
    return (score - marginals.shift.centre[i]) / marginals.shift.spread[i]
