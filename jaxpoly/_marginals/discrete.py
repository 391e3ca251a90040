"""Marginals that take a few stated values: constants, scenarios and labels."""

import numbers
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxpoly._labels import Names, as_names, axis_labels
from jaxpoly._marginals.base import Marginal, Tabulated, pending, table_of
from jaxpoly._numerics.arrays import Flag, Reals, Scalar
from jaxpoly._numerics.checks import refuse_traced, scalar, show
from jaxpoly._numerics.precision import as_numbers, if_concrete, standard_promotion
from jaxpoly._tables import steps
from jaxpoly._tables.table import point_masses

_SUM_TOLERANCE = 1e-5  # of weights that were rounded, or computed in float32


class Labelled(Tabulated):
    """The codes 0, 1, … of labels."""

    _levels: Names = eqx.field(static=True, kw_only=True)
    # If `fit` chose the order: the share of their association with other columns that it keeps.
    _kept: float | None = eqx.field(static=True, kw_only=True, default=None)

    @property
    def levels(self) -> Names:
        return self._levels

    def __repr__(self) -> str:
        return f"Labelled(levels={self._levels!r})"


@standard_promotion
def discrete(probabilities: Any) -> Marginal:
    """The marginal that takes these values, or these labels, with these probabilities.

    Labels are drawn as the codes 0, 1, … in the order given, which is the order that correlations
    refer to, and `levels` holds them. False is always 0 and True 1.

    Args:
        probabilities: A dict or a Series from each value or label to its probability. They must
            sum to 1. If any key is not a number, all are labels.

    Example:
        >>> import jaxpoly as jp
        >>> print(f"{jp.discrete({10: 0.2, 20: 0.3, 40: 0.5}).mean:.1f}")
        28.0
        >>> demand = jp.discrete({"low": 0.3, "mid": 0.4, "high": 0.3})
        >>> demand.levels[int(demand.icdf(0.9))]
        'high'
    """
    keys = axis_labels(probabilities, -1)
    if not keys:
        kind = TypeError if keys is None else ValueError
        raise kind(
            "`discrete` takes a dict from each value or label to its probability, such as "
            f"{{10: 0.2, 20: 0.8}}; got {probabilities!r}."
        )
    given = list(probabilities.values()) if isinstance(probabilities, Mapping) else probabilities
    if all(isinstance(key, numbers.Number) and not isinstance(key, bool) for key in keys):
        return of_values(keys, given)
    return of_labels(keys, given)


def of_values(values: Sequence[Any], weights: Any) -> Marginal:
    """The marginal that takes these numbers, given in any order."""
    masses = _masses(values, weights)
    x = np.array([scalar(value, "value") for value in values])
    if not np.isfinite(x).all():
        raise ValueError(f"The values must be finite; got {show(x)}.")
    if len(np.unique(x)) < len(x):
        raise ValueError("Two values lie closer than floats can tell. Give them as text labels.")
    order = np.argsort(x)
    return Tabulated(steps.listed(x[order], masses[order]), np.zeros(()))


def of_labels(labels: Sequence[Hashable], weights: Any) -> Labelled:
    """Codes for these labels, in this order, even if they are numbers."""
    # NaN, which pandas counts gaps under, equals nothing and could never be looked up.
    levels = tuple(None if isinstance(x, float) and np.isnan(x) else x for x in as_names(labels))
    masses = _masses(levels, weights)
    if all(isinstance(level, bool) for level in levels):
        masses = np.bincount(np.array(levels, int), masses, minlength=2)
        levels = (False, True)
    table = steps.listed(np.arange(float(len(levels))), masses)
    return Labelled(table, np.zeros(()), _levels=levels)


def constant(value: Scalar) -> Tabulated:
    """The marginal that takes one value, which may be traced."""
    got = if_concrete(lambda value: f"; got {value}", value, otherwise="")
    waiting = pending({f"A constant must be finite{got}.": abs(value) < np.inf})
    return Tabulated(steps.constant(value), np.zeros(()), _pending=waiting)


def _masses(keys: Sequence[Hashable], weights: Any) -> np.ndarray:
    key, times = Counter(as_names(keys)).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{key!r} is given {times} times. Give it once, with its whole weight.")
    refuse_traced(
        weights,
        "Discrete draws have no gradient in their probabilities, so `discrete` takes concrete "
        "ones. To vary them under `jit` or `vmap`, use `mixture(values, weights)`.",
    )
    masses = read_weights(weights, len(keys))
    pending(weight_requirements(masses))
    return np.asarray(masses)


def read_weights(weights: Any, count: int) -> Reals:
    """`count` weights as an array. `weight_requirements` checks their values."""
    try:
        read = as_numbers(weights)
    except (TypeError, ValueError):
        raise TypeError(f"The weights must be a list of numbers; got {weights!r}.") from None
    if read.shape != (count,):
        raise ValueError(f"Give a list of {count} weights, one for each; got shape {read.shape}.")
    return read


def weight_requirements(weights: Reals) -> dict[str, Flag]:
    """What must hold of probabilities, each under the message for when it does not."""
    got = if_concrete(lambda w: f" Got {show(w)}, with sum {w.sum():g}.", weights, otherwise="")
    are_valid = ((weights >= 0) & (weights < np.inf)).all()
    sum_to_one = abs(weights.sum() - 1) <= _SUM_TOLERANCE
    way_out = "If they are counts or percentages, divide them by their sum."
    return {
        f"The weights must be finite and not negative.{got}": are_valid,
        f"The weights must sum to 1.{got} {way_out}": sum_to_one,
    }


def is_count(marginal: Marginal) -> bool:
    """Whether every value that can be drawn is a whole number."""
    table = table_of(marginal)
    spacing, origin = table.lattice
    if spacing > 0:
        return bool(origin % 1 == 0)
    values, masses = point_masses(table)
    is_discrete = masses.sum() > 1 - 1e-14
    are_whole = (values % 1 == 0) & (abs(values) <= 2**53)  # past that, every float is whole
    return bool(is_discrete and are_whole.all())
