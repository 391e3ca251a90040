"""A vector's `cdf`, its `log_prob` with point masses, and its draws with `given`: the checks."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax.sharding import Sharding
from jaxtyping import Array, Bool, Float

from jaxpoly._boxes import given, joint
from jaxpoly._boxes.conditions import conditions_of, entries_of
from jaxpoly._boxes.reduction import Block
from jaxpoly._labels import Names
from jaxpoly._marginals.distinct import variables_of
from jaxpoly._numerics.checks import one_of, require_each
from jaxpoly._numerics.precision import as_numbers, as_result, stacked, standard_promotion
from jaxpoly._sampling.designs import METHODS
from jaxpoly._sampling.devices import check_memory, check_split, layout_of
from jaxpoly._sampling.keys import Key, checked_key
from jaxpoly._tables.table import is_increasing
from jaxpoly._vector.inputs import require_room

if TYPE_CHECKING:
    from jaxpoly._vector.vector import RandomVector
else:
    RandomVector = Any

__all__ = ["cdf", "entries_of", "log_prob", "sample"]

_T = TypeVar("_T")

_BYTES_PER_VALUE = 100  # of `x`, at the least, while its scores are found


def cdf(rv: RandomVector, x: Any) -> Float[Array, "*batch"]:
    def by_row(x: Block) -> Any:
        if rv._tables.may_turn:
            x = _surveyed(rv, range(len(x)), x, "`cdf`")[0]
        return joint.cdf(rv._tables, rv._copula, rv._shift, x)

    return _at_each(by_row, rv, x)


def log_prob(rv: RandomVector, x: Any) -> Float[Array, "*batch"]:
    def by_row(x: Block) -> Any:
        x, has_atoms = _surveyed(rv, range(len(x)), x, "joint density")
        return joint.log_prob(rv._tables, rv._copula, has_atoms, x)

    if rv._shift is not None:
        rv._tabulated("log_prob")
    return _at_each(by_row, rv, x)


def _at_each(by_row: Callable[[Block], Any], rv: RandomVector, x: Any) -> Float[Array, "*batch"]:
    require_room(x, len(rv.names), _BYTES_PER_VALUE)
    x = as_numbers(rv._vectors(x))
    batch = x.shape[:-1]
    if not math.prod(batch):
        return as_result(np.zeros(batch))
    with np.errstate(all="ignore"):
        return as_result(by_row(x.reshape(-1, x.shape[-1]).T).reshape(batch))


@standard_promotion
def sample(
    rv: RandomVector,
    entries: dict[int, Any],
    key: Key,
    n: int,
    method: str,
    sharding: Sharding | None,
) -> Float[Array, "n d"]:
    if one_of(method, "method", METHODS) != "random":
        raise ValueError(
            f'`given` needs method="random", not {method!r}: its draws come by rejection, which '
            "would break up the design. For values of continuous variables, use "
            f"`condition(given).sample(key, n, method={method!r})`."
        )
    check_split(n, layout_of(sharding))
    check_memory(n, len(rv.names), None)
    tables, names = rv._tables, rv.names
    levels = [_levels(rv, i) for i in entries]
    with np.errstate(all="ignore"):
        conditions = conditions_of(entries, names, levels, tables)
        scores, has_atoms = _surveyed(rv, entries, conditions.scores, "draws with `given`")
        parts = tables, rv._copula, rv._shift, names, conditions._replace(scores=scores), has_atoms
        drawn = as_result(given.sample(*parts, checked_key(key), max(n, 1))[:n])
    return drawn if sharding is None else jax.device_put(drawn, sharding)


def _levels(rv: RandomVector, column: int) -> Names | None:
    return rv._stored[rv._roster.which[column]].levels


def _surveyed(
    rv: RandomVector, columns: Any, value: _T, what: str
) -> tuple[_T, Bool[np.ndarray, " chosen"]]:
    """`value`, if these variables' maps all rise; and which of them have point masses."""
    if not (rv._tables.has_atoms or rv._tables.may_turn):
        return value, np.zeros(len(columns), bool)
    stored = [rv._stored[rv._roster.which[i]] for i in columns]
    names, tables, which = variables_of(stored, tuple(rv.names[i] for i in columns))
    if rv._tables.may_turn:
        messages = [
            f"The vector has no {what}, because {name!r} is a polynomial that turns. Leave that "
            "variable out, or fit it with a map that rises throughout."
            for name in names
        ]
        rising = stacked([is_increasing(table) for table in tables])
        value = require_each(value, rising[which], messages)
    return value, np.array([table.has_atoms for table in tables])[which]
