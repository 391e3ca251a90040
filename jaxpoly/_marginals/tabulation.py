"""Getting marginals' tables: each concrete one once, and traced ones in batches."""

import dataclasses
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpoly._numerics.arrays import Scalar
from jaxpoly._numerics.checks import known_to_fail, on_failure, require_each
from jaxpoly._numerics.precision import fresh, is_traced, stacked, standard_promotion
from jaxpoly._numerics.seal import Finished, as_built
from jaxpoly._tables.function import Tabulation
from jaxpoly._tables.table import Table

_T = TypeVar("_T")
_NO_PARAMETERS = (
    "A marginal from `marginal`, `from_*` or `fit_*` is a finished table, with no parameters"
)
_WAY_OUT = "Build it inside the function from what should vary, or use `families`."
_FINISHED = Finished(
    edited=f"{_NO_PARAMETERS}, and this one was edited. {_WAY_OUT}",
    differentiated=f"{_NO_PARAMETERS}, so the gradient with respect to it is zero. {_WAY_OUT}",
)


class Mapped:
    """Keeps its table in a slot: no part of the pytree, so an edited copy never inherits it."""

    __slots__ = ("_tabulation",)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def _tabulate(self) -> Tabulation:
        raise NotImplementedError


@standard_promotion
def tabulation_of(marginal: Mapped) -> Tabulation:
    """A marginal's table, with its requirements unchecked. A concrete one is made only once."""
    if (known := getattr(marginal, "_tabulation", None)) is not None:
        return known
    if is_traced(marginal):
        return jax.tree.map(itemgetter(0), _tabulate_alike([marginal]))
    # A copy would lose the tables that a mixture's components already have.
    if all(_in_float64(leaf) is leaf for leaf in jax.tree.leaves(marginal)):
        widened = marginal
    else:
        widened = jax.tree.map(_in_float64, marginal)
    with on_failure(throw=True):  # the table is kept, so it must not hold one caller's NaN
        made = widened._tabulate()
    if not is_traced(made):  # a field may be a function that closes over a tracer
        object.__setattr__(marginal, "_tabulation", made)
    return made


def table_of(marginal: Mapped) -> Table:
    """A marginal's table, provided that its requirements hold."""
    table, requirements, _ = tabulation_of(marginal)
    return require_all(table, list(requirements.items()))


@standard_promotion
def tables_of(marginals: Sequence[Mapped], names: Sequence[Any]) -> list[Table]:
    """The tables of many marginals. The traced code does not grow with those of one structure."""
    tables: dict[int, Table] = {}
    alike: dict[Any, list[int]] = {}
    for i, (marginal, name) in enumerate(zip(marginals, names, strict=True)):
        if not hasattr(marginal, "_tabulation") and is_traced(marginal):
            alike.setdefault(_structure(marginal), []).append(i)
            continue
        try:
            tables[i] = table_of(marginal)
        except ValueError as error:
            raise ValueError(f"Variable {name!r}: {error}") from error

    groups = list(alike.values())
    batches = [_tabulate_alike([marginals[i] for i in group]) for group in groups]
    names_by_batch = [[names[i] for i in group] for group in groups]
    for group, batch in zip(groups, _checked_batches(batches, names_by_batch), strict=True):
        tables.update(zip(group, _unstacked(batch), strict=True))
    return [tables[i] for i in range(len(marginals))]


def _checked_batches(batches: list[Tabulation], names_by_batch: list[list[Any]]) -> list[Table]:
    """The batches' stacked tables, behind a single check of all their requirements."""
    tables = [batch.table for batch in batches]
    messages, flags = [], []
    for batch, names in zip(batches, names_by_batch, strict=True):
        for message, holds in batch.requirements.items():
            messages += [f"Variable {name!r}: {message}" for name in names]
            flags.append(holds)
    if not flags:
        return tables

    # Whatever is computed from a table goes through its pieces or its Hermite coefficients, so
    # only those need wait for the check.
    guarded = [(table.pieces, table.series.hermite) for table in tables]
    guarded = require_each(guarded, jnp.concatenate(flags) != 0, messages)
    return [
        dataclasses.replace(table, pieces=pieces, series=table.series._replace(hermite=hermite))
        for table, (pieces, hermite) in zip(tables, guarded, strict=True)
    ]


def _unstacked(batch: Table) -> list[Table]:
    leaves, structure = jax.tree.flatten(batch)
    leaves_by_table = zip(*map(jnp.unstack, leaves), strict=True)
    return [structure.unflatten(own) for own in leaves_by_table]


def _in_float64(leaf: Any) -> Any:
    is_float = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return np.asarray(leaf, dtype=np.float64) if is_float else leaf


def _structure(marginal: Mapped) -> Any:
    """A key that is equal for marginals that differ only in the numbers in their arrays."""
    leaves, structure = jax.tree.flatten(marginal)
    kinds = [(leaf.shape, leaf.dtype.kind) if eqx.is_array(leaf) else leaf for leaf in leaves]
    return structure, *kinds


def _tabulate_alike(marginals: list[Mapped]) -> Tabulation:
    """The stacked tabulations of marginals that differ only in their arrays."""
    # A mixture's concrete components hold lasting arrays, which may have been cast to another type.
    return _tabulate_compiled(jax.tree.map(fresh, marginals))


@eqx.filter_jit
def _tabulate_compiled(marginals: list[Mapped]) -> Tabulation:
    def tabulate_one(marginal: Mapped) -> Tabulation:
        return jax.tree.map(jnp.asarray, marginal._tabulate())

    def stack_arrays(first: Any, *others: Any) -> Any:
        return jnp.stack([first, *others]) if eqx.is_array(first) else first

    if len(marginals) == 1:  # `vmap` would trace it all once more
        return jax.tree.map(lambda leaf: leaf[None], tabulate_one(marginals[0]))
    return eqx.filter_vmap(tabulate_one)(jax.tree.map(stack_arrays, *marginals))


def pending(requirements: dict[str, Any]) -> dict[str, Any]:
    """Raise for concrete requirements that fail; return the traced ones, as floats, for later.

    They are checked when the marginal is used, since only then is `throw` known.
    """
    waiting = {message: holds for message, holds in requirements.items() if is_traced(holds)}
    for message, holds in requirements.items():
        if known_to_fail(holds):
            raise ValueError(message)
    return {message: jnp.all(holds).astype(float) for message, holds in waiting.items()}


def checked(value: _T, marginal: Any) -> _T:
    """`value`, provided that what the marginal has pending holds."""
    return require_all(value, list(marginal._pending.items()))


def require_all(value: _T, requirements: list[tuple[str, Any]]) -> _T:
    """`value`, provided that each of these pairs of a message and a flag holds."""
    if not requirements:
        return value
    messages, holds = zip(*requirements, strict=True)
    return require_each(value, stacked(holds).astype(bool), messages)


def sealed(table: Table, seal: Scalar) -> Table:
    """The table of a finished marginal, whose parts agree only as they were built."""
    return as_built(table, seal, _FINISHED)
