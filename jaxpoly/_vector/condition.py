"""The vector of the other variables, given the values of some."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxpoly._dependence.base import Copula
from jaxpoly._dependence.gaussian import Gaussian, Shift, alike
from jaxpoly._labels import Names, columns_of, labelled_entries, require_distinct
from jaxpoly._marginals.base import Marginal, Tabulated
from jaxpoly._marginals.discrete import Labelled
from jaxpoly._marginals.distinct import variables_of
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.arrays import Scalar
from jaxpoly._numerics.checks import require, require_each, scalar, show
from jaxpoly._numerics.precision import as_numbers, compiled_if_traced, if_concrete, namespace
from jaxpoly._tables import inverse
from jaxpoly._tables.table import BODY, Table, is_increasing

_MOST_TABLES = 2000  # that one call makes: each takes milliseconds, and 50 kB
_REACH = 4.8  # deviations; one draw in a million lies further out
_GIVEN = "For discrete values, labels and ranges, draw with `sample(key, n, given={...})`."

_preimage = compiled_if_traced(inverse.preimage)


def conditioned(
    names: Names,
    marginals: tuple[Marginal, ...],
    copula: Copula,
    kind: Kind,
    given: Any,
) -> tuple[Names, tuple[Marginal, ...], Copula, Shift | None]:
    """With a shift, the marginals are the original ones, to which it still has to be applied."""
    values = labelled_entries(given, "`given`")
    if values is None:
        raise TypeError("`condition` takes a dict from name to value, like {'load': 120.0}.")
    fixed = np.array(columns_of(values, names, "`condition`"), int)
    require_distinct([names[i] for i in fixed], "`given`")
    for i, value in zip(fixed, values.values(), strict=True):
        if isinstance(value, tuple) or (isinstance(value, str) and marginals[i].levels):
            raise ValueError(f"Cannot condition on {names[i]!r} = {value!r}. {_GIVEN}")
    free = np.setdiff1d(np.arange(len(names)), fixed)
    if not len(free):
        raise ValueError("`condition` was given every variable. Leave at least one out.")
    _, tables, which = variables_of(marginals, names)
    scores = [
        _score(tables[which[i]], names[i], scalar(value, str(names[i])))
        for i, value in zip(fixed, values.values(), strict=True)
    ]
    rest = Variables(tuple(names[i] for i in free), tables, which[free])
    if len(free) > _MOST_TABLES and kind.name == "normal" and isinstance(copula, Gaussian):
        others, shift = copula.given(fixed, as_numbers(scores), free)
        if len(alike(rest.which, shift)[0]) > _MOST_TABLES:
            return rest.names, tuple(marginals[i] for i in free), others, _in_reach(shift)
    copula, moved = copula.conditioned(fixed, as_numbers(scores), free, rest, kind)
    made: dict[int, Marginal] = {}  # variables that share a table share a marginal
    for i, table in zip(free, moved, strict=True):
        if id(table) not in made:
            same = table is tables[which[i]]
            made[id(table)] = marginals[i] if same else _with_table(marginals[i], table)
    return rest.names, tuple(made[id(table)] for table in moved), copula, None


def _in_reach(shift: Shift) -> Shift:
    message = (
        "The given values are so extreme that the other variables would leave the range that is "
        f"sampled. Condition a `select`ion of at most {_MOST_TABLES:,} variables instead."
    )
    return require(shift, abs(shift.centre) + _REACH * shift.spread < BODY, message)


def _with_table(marginal: Marginal, table: Table) -> Marginal:
    if marginal.levels is not None:
        return Labelled(table, marginal._fit_error(), _levels=marginal.levels)
    return Tabulated(table, marginal._fit_error())


def _score(table: Table, name: Hashable, value: Scalar) -> Scalar:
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
    return require_each(found.high, holds, messages)
