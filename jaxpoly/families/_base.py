"""What the families share: checked parameters, and a table built from a JAX quantile function."""

import abc
import dataclasses
import functools
from operator import itemgetter
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._marginals import jax_quantile
from jaxpoly._marginals.base import Marginal, table_of
from jaxpoly._numerics.checks import scalar
from jaxpoly._numerics.precision import Numbers, is_traced, namespace
from jaxpoly._tables import traced
from jaxpoly._tables.affine import rescaled
from jaxpoly._tables.table import Table

WHOLE_LINE, POSITIVE, UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


def parameter(**default: float) -> Any:
    return eqx.field(converter=functools.partial(scalar, name="parameter"), **default)  # pyright: ignore[reportArgumentType]


class Family(Marginal):
    """A marginal whose leaves are its parameters: X = loc + scale · quantile(Z)."""

    _positive: ClassVar[tuple[str, ...]] = ()  # the other parameters need only be finite
    _unbounded: ClassVar[tuple[str, ...]] = ()  # these may be infinite

    @abc.abstractmethod
    def _quantile(self, z: Array) -> Array:
        """The standard form at normal scores z, accurate in both tails."""

    @abc.abstractmethod
    def _bounds(self) -> tuple[Numbers, Numbers]:
        """The support of the standard form."""

    def _frame(self) -> tuple[Numbers, Numbers]:
        return getattr(self, "loc", 0.0), getattr(self, "scale", 1.0)

    def _kink(self) -> Numbers:
        """The z at which the map is not smooth; without one, any z that is an edge anyway."""
        return 0.0

    def _relations(self) -> dict[str, Numbers]:
        """What must hold between the parameters."""
        return {}

    def _parameters(self) -> dict[str, Numbers]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _requirements(self) -> dict[str, Numbers]:
        needs = {}
        for name, value in self._parameters().items():
            if name in self._positive:
                needs[f"`{name}` positive and finite"] = (value > 0) & (value < np.inf)
            elif name not in self._unbounded:
                needs[f"`{name}` finite"] = abs(value) < np.inf
        needs |= self._relations()
        return {f"{type(self).__name__} needs {need}.": holds for need, holds in needs.items()}

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        for message, holds in self._requirements().items():
            if not holds:
                raise ValueError(f"{message} Got {self!r}.")
        table_of(self)  # set up now, like any other marginal

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:g}"
            if isinstance(value, np.ndarray) and not value.ndim
            else f"{name}={value}"
            for name, value in self._parameters().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _placed(self, standard: Table) -> Table:
        return rescaled(standard, *self._frame())

    def _tabulate(self) -> Table:
        quantile = functools.partial(_compiled_quantile, self)
        return self._placed(
            jax_quantile.tabulate(quantile, np.asarray(self._bounds()), self._kink())
        )

    @staticmethod
    @jax.jit
    def _tabulate_traced(batches: list[Any]) -> list[Table]:
        def each(method: str) -> list[Array]:
            read = jax.vmap(lambda family: jnp.asarray(getattr(family, method)(), dtype=float))
            return [read(batch) for batch in batches]

        # Apart, so that a moving bound does not make every edge seem to move under `grad`.
        supports, kinks = each("_bounds"), each("_kink")
        cuts = np.cumsum([0, *map(len, kinks)])
        parts = [(batch, slice(*cuts[i : i + 2])) for i, batch in enumerate(batches)]

        def quantiles(z: Array) -> Array:
            by_row = jax.vmap(_compiled_quantile)
            return jnp.concatenate([by_row(batch, z[rows]) for batch, rows in parts])

        tables = traced.tabulate_each(quantiles, jnp.concatenate(supports), jnp.concatenate(kinks))
        place = jax.vmap(lambda family, table: family._placed(table))
        return [place(batch, jax.tree.map(itemgetter(rows), tables)) for batch, rows in parts]


class OnInterval(Family):
    """A family that is stretched from (0, 1) to (low, high)."""

    low: eqx.AbstractVar[Numbers]
    high: eqx.AbstractVar[Numbers]

    def _bounds(self) -> tuple[Numbers, Numbers]:
        return UNIT

    def _frame(self) -> tuple[Numbers, Numbers]:
        return self.low, self.high - self.low

    def _relations(self) -> dict[str, Numbers]:
        relations = {"`low` below `high`": self.low < self.high}
        if (mode := getattr(self, "mode", None)) is not None:
            relations["`mode` from `low` to `high`"] = (self.low <= mode) & (mode <= self.high)
        return relations

    def _placed(self, standard: Table) -> Table:
        # low + (high - low) can round to just past high.
        table, support = super()._placed(standard), namespace(self).stack([self.low, self.high])
        return dataclasses.replace(table, support=support, ends=table.ends._replace(anchor=support))


@jax.jit
def _compiled_quantile(family: Family, z: Array) -> Array:
    return family._quantile(z)
