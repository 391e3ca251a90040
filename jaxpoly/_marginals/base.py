"""The `Marginal` base class: everything follows from a table of the map."""

import abc
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpoly._dependence.independent import Independent
from jaxpoly._marginals.codes import coded
from jaxpoly._marginals.tabulation import (
    Mapped,
    checked,
    pending,
    sealed,
    table_of,
    tables_of,
    tabulation_of,
)
from jaxpoly._numerics.arrays import Scalar
from jaxpoly._numerics.checks import show, whole_number
from jaxpoly._numerics.elementwise import apply
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.precision import as_result, if_concrete, standard_promotion
from jaxpoly._numerics.seal import SEAL
from jaxpoly._sampling.engine import sample
from jaxpoly._sampling.keys import Key
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._tables import function, inverse, quantile
from jaxpoly._tables.float32 import check_float32
from jaxpoly._tables.function import Tabulation
from jaxpoly._tables.stack import stack
from jaxpoly._tables.table import Table, evaluate

__all__ = ["FromTable", "Marginal", "Tabulated", "checked", "pending", "table_of", "tables_of"]

Values = ArrayLike | Sequence[Any]

if TYPE_CHECKING:
    derived = property
else:

    class derived(functools.cached_property):
        """A property, never cached, that gives way to a subclass's field of the same name."""

        def __get__(self, instance, owner=None):
            if instance is None and self.attrname in inspect.get_annotations(owner):
                raise AttributeError(self.attrname)  # or it would be taken for the field's default
            return self if instance is None else self.func(instance)


class Marginal(Module, Mapped):
    """A distribution written as a map from a standard normal, `X = from_normal(Z)`.

    Marginals are immutable pytrees. Get one from `marginal`, a `fit_*` function or `families`, or
    write a subclass. That needs only its fields and a `from_normal` in JAX that never falls;
    it may also state its `support`. Gradients reach its fields, and it is saved as its table.

    Example:
        >>> import jax.numpy as jnp, jaxpoly as jp
        >>> class Growth(jp.Marginal):
        ...     sigma: float
        ...     def from_normal(self, z):
        ...         return jnp.exp(self.sigma * z)
        >>> print(f"{Growth(1.0).mean:.4f} {Growth(1.0).cdf(1.0):.4f}")
        1.6487 0.5000
    """

    @abc.abstractmethod
    def from_normal(self, z: Any) -> Float[Array, "*batch"]:
        """Map normal scores to values, elementwise."""

    def _tabulate(self) -> Tabulation:
        """The map as a table: in NumPy float64 if this marginal is concrete."""
        states_support = inspect.getattr_static(self, "support") is not vars(Marginal)["support"]
        get_support = (lambda: self.support) if states_support else None
        name = f"{type(self).__name__}.from_normal"
        return function.tabulate_function(self.from_normal, name, get_support)

    def _fit_error(self) -> Scalar:
        """The table's largest error in probability; NaN where that is not known."""
        return tabulation_of(self).error

    def _resolved_table(self) -> Table:
        """The table, with a warning if float32 is in use and cannot resolve its values."""
        table = table_of(self)
        check_float32(table, repr(self) if isinstance(self, FromTable) else type(self).__name__)
        return table

    def _invert(self, method: Callable[..., Any], x: Values) -> Float[Array, "*batch"]:
        if self.levels is not None and if_concrete(_has_labels, x, otherwise=False):
            x = coded(x, "this marginal", self.levels, "`x`")
        return apply(method, self._resolved_table(), x)

    def to_normal(self, x: Values) -> Float[Array, "*batch"]:
        """Map values to normal scores. A point mass goes to its middle probability."""
        return self._invert(inverse.to_normal, x)

    def cdf(self, x: Values) -> Float[Array, "*batch"]:
        """P(X ≤ x)."""
        return self._invert(inverse.cdf, x)

    def sf(self, x: Values) -> Float[Array, "*batch"]:
        """P(X > x), accurate in the upper tail, where `1 - cdf(x)` is not."""
        return self._invert(inverse.sf, x)

    def log_prob(self, x: Values) -> Float[Array, "*batch"]:
        """The log density; at a point mass, the log probability. -inf outside the support."""
        return self._invert(inverse.log_prob, x)

    def icdf(self, p: Values) -> Float[Array, "*batch"]:
        """The least x with P(X ≤ x) ≥ p, SciPy's `ppf`. A float64 `p` keeps all its digits."""
        return apply(quantile.icdf, table_of(self), p, keep_digits=True)

    def isf(self, q: Values) -> Float[Array, "*batch"]:
        """The least x with P(X > x) ≤ q, accurate for a tiny `q`, where `icdf(1 - q)` is not."""
        return apply(quantile.isf, table_of(self), q, keep_digits=True)

    @derived
    def mean(self) -> Float[Array, ""]:
        """The mean of the map that is sampled; ±inf or NaN where none exists."""
        return as_result(table_of(self).series.mean)

    @derived
    def std(self) -> Float[Array, ""]:
        """The standard deviation of the map that is sampled; inf where none exists."""
        return as_result(table_of(self).series.std)

    @derived
    def support(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The least and the greatest value, `(low, high)`."""
        low, high = table_of(self).support
        return as_result(low), as_result(high)

    @derived
    def levels(self) -> tuple[Hashable, ...] | None:
        """The labels that the codes 0, 1, … stand for; None if the values are plain numbers."""
        return None

    @standard_promotion
    def sample(self, key: Key, n: int) -> Float[Array, " n"]:
        """Draw `n` values of this marginal alone. `key` is a JAX key or an integer seed."""
        sampler = Sampler(stack([self._resolved_table()]), Independent(1))
        return sample(sampler, (), key, whole_number(n, "n"))


def _has_labels(x: Values) -> bool:
    """Plain numbers are codes here, even where some labels are numbers."""
    return np.asarray(x).dtype.kind in "OUT"


class FromTable(Marginal):
    """A marginal whose map is its table."""

    @abc.abstractmethod
    def _tabulate(self) -> Tabulation: ...

    def from_normal(self, z: Values) -> Float[Array, "*batch"]:
        return apply(evaluate, table_of(self), z)


class Tabulated(FromTable):
    """A marginal that holds its table."""

    _table: Table = eqx.field(repr=False)
    _error: Scalar = eqx.field(repr=False)
    _pending: dict[str, Any] = eqx.field(repr=False, default_factory=dict, kw_only=True)
    _seal: Scalar = eqx.field(repr=False, default_factory=lambda: SEAL, kw_only=True)

    def _tabulate(self) -> Tabulation:
        return Tabulation(sealed(self._table, self._seal), self._pending, self._error)

    def __repr__(self) -> str:
        series = self._table.series
        if not isinstance(series.mean, np.ndarray) or series.mean.ndim:
            return f"{type(self).__name__}(…)"
        moments = f"mean={show(series.mean)}, std={show(series.std)}"
        return f"{type(self).__name__}({moments}, support={show(self._table.support)})"
