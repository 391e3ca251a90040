"""The `Marginal` base class: everything follows from a table of the map."""

import abc
import dataclasses
import weakref
from collections.abc import Sequence
from operator import itemgetter, methodcaller
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpoly._dependence.independent import Independent
from jaxpoly._numerics import normal
from jaxpoly._numerics.checks import require, require_each, show, whole_number
from jaxpoly._numerics.precision import Numbers, as_result, is_traced, setup, stacked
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
        sampler = Sampler(stack([table_of(self)]), Independent(1))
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

    def __repr__(self) -> str:
        series, support = self._table.series, self._table.support
        if not isinstance(series.mean, np.ndarray) or series.mean.ndim:
            return f"{type(self).__name__}(…)"
        moments = f"mean={show(series.mean)}, std={show(series.std)}"
        return f"{type(self).__name__}({moments}, support={show(support)})"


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
    return require_each(value, stacked(holds) > 0, messages, throw=throw)


def table_of(marginal: Marginal) -> Table:
    if not is_traced(marginal):
        return checked(_concrete_table(marginal), marginal)
    ((_, batch),) = _traced_batches([marginal])
    return checked(jax.tree.map(itemgetter(0), batch), marginal)


def tables_of(
    marginals: Sequence[Marginal], names: Sequence[Any], *, throw: bool = True
) -> list[Table]:
    """The tables of many marginals, with one check of all their requirements."""
    tables, traced, requirements = {}, {}, []
    for marginal, name in zip(marginals, names, strict=True):
        if id(marginal) in tables or id(marginal) in traced:
            continue
        own = [(f"Variable {name!r}: {text}", ok) for text, ok in marginal._requirements().items()]
        if is_traced(marginal):
            traced[id(marginal)] = marginal
            requirements += own
        else:
            tables[id(marginal)] = _require_all(_concrete_table(marginal), own, throw=throw)
    batches = _traced_batches(list(traced.values()))
    # Whatever is computed from a table goes through its pieces or its Hermite coefficients.
    carriers = [(batch.pieces, batch.series.hermite) for _, batch in batches]
    carriers = _require_all(carriers, requirements, throw=throw)
    for (members, batch), (pieces, hermite) in zip(batches, carriers, strict=True):
        batch = dataclasses.replace(
            batch, pieces=pieces, series=batch.series._replace(hermite=hermite)
        )
        tables |= {id(m): jax.tree.map(itemgetter(i), batch) for i, m in enumerate(members)}
    return [tables[id(marginal)] for marginal in marginals]


def _concrete_table(marginal: Marginal) -> Table:
    """Built once, in float64."""
    if isinstance(marginal, Tabulated) and isinstance(marginal._table.pieces, np.ndarray):
        return marginal._table
    if id(marginal) not in _KNOWN_TABLES:
        _KNOWN_TABLES[id(marginal)] = setup(methodcaller("_tabulate"))(marginal)
        weakref.finalize(marginal, _KNOWN_TABLES.pop, id(marginal), None)
    return _KNOWN_TABLES[id(marginal)]


def _traced_batches(marginals: Sequence[Marginal]) -> list[tuple[list[Marginal], Table]]:
    """Marginals of one structure, and their stacked tables; the code does not grow with them."""
    builders: dict[Any, dict[Any, list[Marginal]]] = {}
    for marginal in marginals:
        leaves, structure = jax.tree.flatten(marginal)
        alike = builders.setdefault(marginal._tabulate_traced, {})
        alike.setdefault((structure, *map(jnp.shape, leaves)), []).append(marginal)
    batches = []
    for build, alike in builders.items():
        groups = [
            jax.tree.map(lambda *x: jnp.asarray(x, float), *group) for group in alike.values()
        ]
        batches += zip(alike.values(), build(groups), strict=True)
    return batches


def _for_jit(marginal: Marginal) -> Table:
    return jax.tree.map(as_result, table_of(marginal))
