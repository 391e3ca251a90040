"""The `Marginal` base class: everything follows from a table of the map."""

import abc
import dataclasses
import weakref
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.checks import require, require_each, whole_number
from jaxpoly._numerics.precision import Numbers, as_result, is_traced, setup
from jaxpoly._sampling.engine import Sampler, sample
from jaxpoly._sampling.keys import Key
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import stack
from jaxpoly._tables.table import Table, evaluate

_T = TypeVar("_T")
_evaluate = jax.jit(evaluate)
_KNOWN_TABLES: dict[int, Table] = {}


class Marginal(eqx.Module):
    """A distribution written as a map from a standard normal, `X = from_normal(Z)`.

    Marginals are immutable pytrees. Get one from `marginal`, a `fit_*` function or `families`.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> cost = jp.marginal(stats.lognorm(1))
        >>> print(f"{cost.from_normal(1.0):.4f} {cost.mean:.4f} {cost.cdf(1.0):.4f}")
        2.7183 1.6487 0.5000
    """

    # Equinox wraps each bound method in a pytree, which is slow over thousands of marginals.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def _tabulate(self) -> Table:
        """The map as a table: in NumPy float64 if this marginal is concrete."""

    @staticmethod
    @jax.jit
    def _tabulate_traced(batches: list[Any]) -> list[Table]:
        """The tables of traced marginals; each batch is many of one structure, stacked."""
        return [jax.vmap(lambda marginal: marginal._tabulate())(batch) for batch in batches]

    def _requirements(self) -> dict[str, Numbers]:
        """What must hold, by the message for when it does not.

        Traced ones are checked when the marginal is used, since only then is `throw` known.
        """
        return {}

    def _fit_error(self) -> Numbers:
        """The largest |F(g(z)) - Φ(z)| measured against the source, if there is one."""
        return 0.0

    def from_normal(self, z: ArrayLike | Sequence[Any]) -> Float[Array, "*batch"]:
        """Map normal scores to values, elementwise."""
        return _evaluate(_for_jit(self), as_result(z))

    def to_normal(self, x: ArrayLike | Sequence[Any]) -> Float[Array, "*batch"]:
        """Map values to normal scores. A point mass goes to its middle probability."""
        return inverse.to_normal(_for_jit(self), as_result(x))

    def icdf(self, p: ArrayLike | Sequence[Any]) -> Float[Array, "*batch"]:
        """The quantile function, SciPy's `ppf`."""
        z = normal.ndtri(as_result(p))
        if table_of(self).has_atoms:
            # At a step's own probability the quantile is the lower value, whatever the rounding.
            rounding = 4 * jnp.finfo(z.dtype).eps
            z = normal.ndtri(
                jnp.where(jnp.isfinite(z), as_result(p) * (1 - rounding), as_result(p))
            )
            z = jnp.where(jnp.isfinite(z), z - rounding * jnp.abs(z), z)
        return self.from_normal(z)

    def cdf(self, x: ArrayLike | Sequence[Any]) -> Float[Array, "*batch"]:
        """P(X ≤ x)."""
        return inverse.cdf(_for_jit(self), as_result(x))

    def log_prob(self, x: ArrayLike | Sequence[Any]) -> Float[Array, "*batch"]:
        """The log density; at a point mass, the log probability. -inf outside the support."""
        return inverse.log_prob(_for_jit(self), as_result(x))

    @property
    def mean(self) -> Float[Array, ""]:
        """The mean of the map that is sampled; ±inf or NaN where none exists."""
        return as_result(table_of(self).series.mean)

    @property
    def std(self) -> Float[Array, ""]:
        """The standard deviation of the map that is sampled; inf where none exists."""
        return as_result(table_of(self).series.std)

    @property
    def support(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The least and the greatest value, `(low, high)`."""
        low, high = table_of(self).support
        return as_result(low), as_result(high)

    def sample(self, key: Key, n: int) -> Float[Array, " n"]:
        """Draw `n` values of this marginal alone. `key` is a JAX key or an integer seed."""
        sampler = Sampler(stack([table_of(self)]), as_result([[1.0]]))
        return sample(sampler, key, whole_number(n, "n"))[:, 0]


class Tabulated(Marginal):
    """A marginal that holds its table."""

    _table: Table = eqx.field(repr=False)
    _error: Numbers = eqx.field(repr=False)
    _pending: dict[str, Numbers] = eqx.field(repr=False, default_factory=dict, kw_only=True)

    def _requirements(self) -> dict[str, Numbers]:
        return self._pending

    def _tabulate(self) -> Table:
        return self._table

    def _fit_error(self) -> Numbers:
        return self._error


def pending(requirements: dict[str, Numbers]) -> dict[str, Numbers]:
    """Raise for concrete requirements that fail; return the traced ones, as floats, for later."""
    for message, holds in requirements.items():
        if not is_traced(holds):
            require(None, holds, message)
    return {
        m: jnp.all(holds).astype(float) for m, holds in requirements.items() if is_traced(holds)
    }


def checked(value: _T, marginal: Marginal) -> _T:
    """`value`, provided that the marginal's requirements hold."""
    return _require_all(value, list(marginal._requirements().items()), throw=True)


def _require_all(value: _T, requirements: list[tuple[str, Numbers]], *, throw: bool) -> _T:
    if not requirements:
        return value
    messages, holds = zip(*requirements, strict=True)
    return require_each(
        value, (jnp if is_traced(holds) else np).stack(holds) > 0, messages, throw=throw
    )


def table_of(marginal: Marginal) -> Table:
    return checked(_unchecked_table(marginal), marginal)


def _unchecked_table(marginal: Marginal) -> Table:
    """That of a concrete marginal is built once, in float64."""
    if isinstance(marginal, Tabulated) and (
        isinstance(marginal._table.pieces, np.ndarray) or is_traced(marginal)
    ):
        return marginal._table
    if is_traced(marginal):
        return _traced_tables([marginal])[id(marginal)]
    if id(marginal) not in _KNOWN_TABLES:
        _KNOWN_TABLES[id(marginal)] = setup(type(marginal)._tabulate)(marginal)
        weakref.finalize(marginal, _KNOWN_TABLES.pop, id(marginal), None)
    return _KNOWN_TABLES[id(marginal)]


def _traced_tables(marginals: Sequence[Marginal]) -> dict[int, Table]:
    """By the marginals' identity. They are built together, so the code does not grow with them."""
    builders: dict[Any, dict[Any, dict[int, Marginal]]] = {}
    for marginal in marginals:
        leaves, structure = jax.tree.flatten(marginal)
        alike = builders.setdefault(marginal._tabulate_traced, {})
        alike.setdefault((structure, *map(jnp.shape, leaves)), {})[id(marginal)] = marginal
    tables = {}
    for build, alike in builders.items():
        batches = [
            jax.tree.map(lambda *x: jnp.asarray(x, float), *g.values()) for g in alike.values()
        ]
        for group, built in zip(alike.values(), build(batches), strict=True):
            tables |= {key: jax.tree.map(itemgetter(i), built) for i, key in enumerate(group)}
    return tables


def tables_of(
    marginals: Sequence[Marginal], names: Sequence[Any], *, throw: bool = True
) -> list[Table]:
    """The tables of many marginals, with one check of all their requirements."""
    tables = _traced_tables([m for m in marginals if not isinstance(m, Tabulated) and is_traced(m)])
    tables |= {id(m): _unchecked_table(m) for m in marginals if id(m) not in tables}
    requirements, guarded = [], {}
    for marginal, name in zip(marginals, names, strict=True):
        own = marginal._requirements()
        if id(marginal) not in guarded and own and (is_traced(own) or not all(own.values())):
            requirements += [(f"Variable {name!r}: {text}", holds) for text, holds in own.items()]
            guarded[id(marginal)] = (
                tables[id(marginal)].pieces,
                tables[id(marginal)].series.hermite,
            )
    # Whatever is computed from a table goes through one of these two.
    for identity, (pieces, hermite) in _require_all(guarded, requirements, throw=throw).items():
        table = tables[identity]
        series = table.series._replace(hermite=hermite)
        tables[identity] = dataclasses.replace(table, pieces=pieces, series=series)
    return [tables[id(marginal)] for marginal in marginals]


def _for_jit(marginal: Marginal) -> Table:
    return jax.tree.map(as_result, table_of(marginal))
