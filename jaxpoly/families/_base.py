"""What the families share: checked parameters, and the table of a standard form, rescaled."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxpoly._marginals.base import FromTable, pending
from jaxpoly._numerics.arrays import Flag, Scalar
from jaxpoly._numerics.checks import scalar
from jaxpoly._numerics.precision import as_numbers, if_concrete, namespace
from jaxpoly._numerics.scaling import quotient
from jaxpoly._tables import build, steps
from jaxpoly._tables.affine import collapsed, pinned, rescaled
from jaxpoly._tables.function import Tabulation
from jaxpoly._tables.table import Table
from jaxpoly._tables.tails import Quantile

WHOLE_LINE = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)
UNIT = (0.0, 1.0)
_SPREADS = ("scale", "sigma")  # at 0, either makes its family a constant
_TOO_LARGE = "takes values that floats cannot hold. Check its parameters, or rescale it."


def _number(value: Any) -> Scalar:
    number = scalar(value, "parameter")
    return if_concrete(np.array, number, otherwise=number)  # a copy, which the caller cannot edit


def _shown(value: Any) -> str:
    is_number = isinstance(value, np.ndarray) and value.ndim == 0
    return f"{value:g}" if is_number else str(value)


parameter: Any = functools.partial(eqx.field, converter=_number)


class Family(FromTable):
    """A marginal whose leaves are its parameters: X = loc + scale · standard(Z)."""

    _positive: ClassVar[tuple[str, ...]] = ()  # the other parameters need only be finite
    _unbounded: ClassVar[tuple[str, ...]] = ()  # these may be infinite
    _smooth: ClassVar[bool] = True  # see `Table.smooth`

    @abc.abstractmethod
    def _standard(self) -> Quantile:
        """The standard form, accurate in both tails. See `build.tabulate_quantile`."""

    def _bounds(self) -> tuple[Scalar, Scalar]:
        """The support of the standard form."""
        return POSITIVE

    def _kink(self) -> Scalar | None:
        """The z at which the map is not smooth."""

    def _placed(self, standard: Table) -> Table:
        """The standard form's table, shifted and stretched."""
        return rescaled(standard, getattr(self, "loc", 0.0), getattr(self, "scale", 1.0))

    def _sole_value(self) -> Scalar:
        """The value that is left when the spread is zero."""
        return getattr(self, "loc", 0.0)

    def _spread(self) -> Scalar:
        """The parameter that makes the family a constant when it is zero; 1 if there is none."""
        for name in _SPREADS:
            if hasattr(self, name):
                return getattr(self, name)
        return 1.0

    def _relations(self) -> dict[str, Flag]:
        """What must hold between the parameters."""
        return {}

    def _traceable(self) -> dict[str, Flag]:
        """What must hold for the fixed pieces of a traced table to follow the map."""
        return {}

    def _parameters(self) -> dict[str, Scalar]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _ranges(self) -> dict[str, Flag]:
        """What must hold of each parameter alone."""
        ranges = {}
        for name, value in self._parameters().items():
            if name in _SPREADS:
                ranges[f"`{name}` finite, and positive or zero"] = (value >= 0) & (value < np.inf)
            elif name in self._positive:
                ranges[f"`{name}` positive and finite"] = (value > 0) & (value < np.inf)
            elif name not in self._unbounded:
                ranges[f"`{name}` finite"] = abs(value) < np.inf
        return ranges

    def _requirements(self) -> dict[str, Any]:
        """Raise for concrete parameters that are wrong; return the checks that must wait."""
        needs = self._ranges() | self._relations()
        got = if_concrete(lambda family: f" Got {family!r}.", self, otherwise="")
        if not got:  # the parameters are traced
            for need, holds in self._traceable().items():
                needs[f"{need} under `jit`, `grad` and `vmap`, or else plain numbers"] = holds
        name = type(self).__name__
        return pending({f"{name} needs {need}.{got}": holds for need, holds in needs.items()})

    def __check_init__(self) -> None:
        if_concrete(Family._requirements, self, otherwise=None)

    def __repr__(self) -> str:
        shown = (f"{name}={_shown(value)}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _tabulate(self) -> Tabulation:
        family = jax.tree.map(as_numbers, self)  # an edit may have put in any kind of number
        requirements = family._requirements()
        with np.errstate(over="ignore"):
            is_constant = family._spread() == 0
        if if_concrete(lambda _: is_constant, family, otherwise=False):
            return Tabulation(steps.constant(family._sole_value()), requirements)
        table = build.tabulate_quantile(family._standard(), family._bounds(), knots=family._kink())
        with np.errstate(over="ignore", invalid="ignore"):
            table = collapsed(family._placed(table), is_constant, family._sole_value())
            fits_floats = abs(table.ends.anchor + table.ends.scale) < np.inf
        requirements |= pending({f"{type(self).__name__} {_TOO_LARGE}": fits_floats})
        table = dataclasses.replace(table, smooth=self._smooth, mostly_smooth=True)
        return Tabulation(table, requirements)


class OnInterval(Family):
    """A family that is stretched from (0, 1) to (low, high)."""

    low: eqx.AbstractVar[Scalar]
    high: eqx.AbstractVar[Scalar]

    def _bounds(self) -> tuple[Scalar, Scalar]:
        return UNIT

    def _share(self, x: Scalar) -> Scalar:
        """How far x lies from `low` towards `high`, from 0 to 1."""
        width = self._spread()
        return quotient(x - self.low, namespace(width).where(width == 0, 1, width))

    def _sole_value(self) -> Scalar:
        return self.low

    def _spread(self) -> Scalar:
        return self.high - self.low

    def _relations(self) -> dict[str, Flag]:
        relations = {"`low` below `high`, or equal to it": self.low <= self.high}
        if (mode := getattr(self, "mode", None)) is not None:
            relations["`mode` from `low` to `high`"] = (self.low <= mode) & (mode <= self.high)
        return relations

    def _placed(self, standard: Table) -> Table:
        return pinned(rescaled(standard, self.low, self.high - self.low), self.low, self.high)
