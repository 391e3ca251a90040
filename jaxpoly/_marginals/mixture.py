"""Mixtures of marginals."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warn
from jaxpoly._labels import labelled_entries, positions
from jaxpoly._marginals.base import FromTable, Marginal, Tabulated, Values
from jaxpoly._marginals.convert import marginals_of
from jaxpoly._marginals.discrete import read_weights, weight_requirements
from jaxpoly._marginals.tabulation import pending, require_all, tabulation_of
from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.checks import on_failure, refuse_gradient, show
from jaxpoly._numerics.elementwise import apply
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    compiled_if_traced,
    if_concrete,
    standard_promotion,
)
from jaxpoly._tables.float32 import check_float32
from jaxpoly._tables.function import Tabulation
from jaxpoly._tables.mixture import blend as blends
from jaxpoly._tables.mixture import concrete, traced
from jaxpoly._tables.mixture.blend import Blend
from jaxpoly._tables.table import Table, is_increasing

_TURNS = "it is a polynomial that turns. Use a fit with safe tails, or `fit_johnson`."
_LONG_COUNT = (
    "A count with too many values to list can be mixed only with other whole numbers. Use a "
    "continuous distribution in its place."
)
_JUMPS = (
    "The draws of a mixture with a gap jump across it as the weights change, so their gradient "
    "would miss that. Differentiate its `mean`, `std`, `cdf` or `log_prob`, or weight the "
    "expectations under each component."
)


class Mixture(FromTable):
    """Each of `components` with the probability in `weights`. See `mixture`."""

    components: tuple[Marginal, ...]
    weights: Reals

    def __repr__(self) -> str:
        weights = if_concrete(show, self.weights, otherwise="…")
        return f"Mixture({list(self.components)!r}, weights={weights})"

    def _blend(self) -> tuple[Blend, dict[str, Any]]:
        """The components' tables, and what must hold of them."""
        weights = as_numbers(self.weights)
        needs: dict[str, Any] = weight_requirements(weights)
        tables = []
        for k, component in enumerate(self.components):
            table, own, _ = tabulation_of(component)
            own = own | {_TURNS: is_increasing(table)}
            needs |= {f"Component {k}: {message}": holds for message, holds in own.items()}
            tables.append(table)
        waiting = pending(needs)
        return Blend(tables, weights / weights.sum()), waiting

    def _checked_blend(self) -> Blend:
        blend, waiting = self._blend()
        return blend._replace(weights=require_all(blend.weights, list(waiting.items())))

    def _tabulate(self) -> Tabulation:
        blend, waiting = self._blend()
        with np.errstate(all="ignore"):
            lattice, keeps_lattice = blends.lattice(blend)
            waiting |= pending({_LONG_COUNT: keeps_lattice} | blends.within_range(blend))
            table, error = if_concrete(_concrete_table, blend, otherwise=None) or _traced_table(
                blend
            )
            mean, std = map(as_numbers, blends.moments(blend))
        series = table.series._replace(mean=mean, std=std)
        table = dataclasses.replace(
            table, series=series, lattice=lattice, support=blends.support(blend)
        )
        inherited = if_concrete(_inherited_error, self, blend, otherwise=np.nan)
        return Tabulation(table, waiting, error + inherited)

    # The sums over the components are exact where a table is not: in a valley between them.

    @standard_promotion
    def _summed(self, function: Callable[..., Any], x: Values) -> Float[Array, "*batch"]:
        if_concrete(Mixture._resolved_table, self, otherwise=None)  # for its warning
        return apply(function, self._checked_blend(), x)

    def cdf(self, x: Values) -> Float[Array, "*batch"]:
        return self._summed(blends.cdf, x)

    def sf(self, x: Values) -> Float[Array, "*batch"]:
        return self._summed(blends.sf, x)

    def log_prob(self, x: Values) -> Float[Array, "*batch"]:
        return self._summed(blends.log_prob, x)

    @property
    @standard_promotion
    def mean(self) -> Float[Array, ""]:
        mean, _ = _moments(self._checked_blend())
        return as_result(mean)

    @property
    @standard_promotion
    def std(self) -> Float[Array, ""]:
        _, std = _moments(self._checked_blend())
        return as_result(std)


_moments = compiled_if_traced(blends.moments)


def _concrete_table(blend: Blend) -> tuple[Table, float]:
    table, error = concrete.tabulate_concrete_mixture(blend)
    if error > 1e-8:
        warn(
            f"This mixture is reproduced to {error:.1e} in probability, not to 1e-08: floats "
            "cannot resolve one of its components. Make that one a constant, or shift them all."
        )
    return table, error


def _traced_table(blend: Blend) -> tuple[Table, float]:
    """The table, which refuses a gradient that would miss a jump; its error is not known."""
    table, has_gap = traced.tabulate_traced_mixture(blend)
    pieces = refuse_gradient(table.pieces, blend.weights, has_gap, _JUMPS)
    # A Pearson match moves the normal scores, and so draws across the gap. Only it reads this.
    with on_failure(throw=False):
        hermite = refuse_gradient(table.series.hermite, blend, has_gap, _JUMPS)
    series = table.series._replace(hermite=hermite)
    table = dataclasses.replace(table, pieces=pieces, series=series, gap=has_gap * 1.0)
    return table, np.nan


def _inherited_error(mixed: Mixture, blend: Blend) -> float:
    return float(blend.weights @ np.array([part._fit_error() for part in mixed.components]))


@standard_promotion
def mixture(components: Any, weights: Any) -> Mixture:
    """The marginal that follows each component with the probability of its weight.

    Components may overlap or leave gaps. Gradients reach the weights and the components'
    parameters; where draws jump across a gap, their gradient in the weights raises.

    Args:
        components: A list of anything that `marginal` accepts, numbers included.
        weights: One probability for each; they must sum to 1. If both arguments are labelled, as
            dicts or Series are, the labels pair them.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> rain = jp.mixture([0.0, stats.gamma(0.8, scale=6)], [0.6, 0.4])
        >>> print(f"{rain.mean:.2f} {rain.cdf(0.0):.2f}")
        1.92 0.60
    """
    given, weights = _paired(components, weights)
    parts = marginals_of(given, range(len(given)), "Component")
    for k, part in enumerate(parts):
        if part.levels is not None:
            raise TypeError(
                f"Component {k} has labels, whose codes mean nothing beside other components. "
                "Give `discrete` the overall probability of each label."
            )
    made = Mixture(parts, read_weights(weights, len(parts)).copy())
    if if_concrete(tabulation_of, made, otherwise=None) is not None:
        for k, part in enumerate(parts):  # a narrow one would not show in the whole's spread
            check_float32(tabulation_of(part).table, f"Component {k} of this mixture")
        return made
    pending(weight_requirements(made.weights))
    # A concrete component is tabulated now, in float64, and not again in the traced code.
    parts = tuple(if_concrete(_finished, part, otherwise=part) for part in parts)
    return Mixture(parts, made.weights)


def _finished(part: Marginal) -> Tabulated:
    table, requirements, error = tabulation_of(part)
    return Tabulated(table, np.asarray(error), _pending=pending(requirements))


def _paired(components: Any, weights: Any) -> tuple[list[Any], Any]:
    """The components as a list, and the weights in the same order."""
    if isinstance(components, str) or not isinstance(components, Iterable):
        raise TypeError(f"`components` must be a list of marginals; got {components!r}.")
    component_by_label = labelled_entries(components, "`components`")
    weight_by_label = labelled_entries(weights, "`weights`")
    given = list(components if component_by_label is None else component_by_label.values())
    if not given:
        raise ValueError("A mixture needs at least one component.")
    if weight_by_label is None:
        return given, weights
    listed = list(weight_by_label.values())
    if component_by_label is None:
        return given, listed
    order = positions(tuple(weight_by_label), tuple(component_by_label), "`weights`")
    return given, listed if order is None else [listed[i] for i in order]
