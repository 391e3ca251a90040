"""The `Marginal` base class: everything follows from a table of the map."""

import abc
import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.checks import require, whole_number
from jaxpoly._numerics.precision import Numbers, as_result, is_traced, setup
from jaxpoly._sampling.engine import Sampler, sample
from jaxpoly._sampling.keys import Key
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import stack
from jaxpoly._tables.table import Table, evaluate

_T = TypeVar("_T")
_evaluate = jax.jit(evaluate)
_tabulate_one = jax.jit(lambda marginal: marginal._tabulate())
_tabulate_each = jax.jit(jax.vmap(lambda marginal: marginal._tabulate()))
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


def checked(value: _T, marginal: Marginal, variable: str = "", *, throw: bool = True) -> _T:
    """`value`, provided that the marginal's requirements hold. `variable` opens the message."""
    for message, holds in marginal._requirements().items():
        value = require(value, holds > 0, variable + message, throw=throw)
    return value


def table_of(marginal: Marginal) -> Table:
    return checked(_unchecked_table(marginal), marginal)


def _unchecked_table(marginal: Marginal) -> Table:
    """That of a concrete marginal is built once, in float64."""
    if isinstance(marginal, Tabulated) and (
        isinstance(marginal._table.pieces, np.ndarray) or is_traced(marginal)
    ):
        return marginal._table
    if is_traced(marginal):
        return _tabulate_one(marginal)
    if id(marginal) not in _KNOWN_TABLES:
        _KNOWN_TABLES[id(marginal)] = setup(type(marginal)._tabulate)(marginal)
        weakref.finalize(marginal, _KNOWN_TABLES.pop, id(marginal), None)
    return _KNOWN_TABLES[id(marginal)]


def tables_of(
    marginals: Sequence[Marginal], names: Sequence[Any], *, throw: bool = True
) -> list[Table]:
    """The tables of many marginals. Traced ones of one kind are built, and compiled, together."""
    tables: dict[int, Table] = {}
    alike: dict[Any, dict[int, Marginal]] = {}
    for marginal in marginals:
        if isinstance(marginal, Tabulated) or not is_traced(marginal):
            tables[id(marginal)] = _unchecked_table(marginal)
        else:
            leaves, structure = jax.tree.flatten(marginal)
            kind = (structure, *map(jnp.shape, leaves))
            alike.setdefault(kind, {})[id(marginal)] = marginal
    for group in alike.values():
        together = jax.tree.map(lambda *leaves: jnp.asarray(leaves, dtype=float), *group.values())
        built = _tabulate_each(together)
        for position, identity in enumerate(group):
            tables[identity] = jax.tree.map(lambda leaf, at=position: leaf[at], built)
    named = {
        id(marginal): (marginal, name) for marginal, name in zip(marginals, names, strict=True)
    }
    for identity, (marginal, name) in named.items():
        tables[identity] = checked(tables[identity], marginal, f"Variable {name!r}: ", throw=throw)
    return [tables[id(marginal)] for marginal in marginals]


def _for_jit(marginal: Marginal) -> Table:
    return jax.tree.map(as_result, table_of(marginal))
