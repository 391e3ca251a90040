"""Many variables, few marginals: each distinct one is tabulated and stored once."""

from collections.abc import Hashable, Sequence

import equinox as eqx
import jax
import numpy as np

from jaxpoly._labels import Names
from jaxpoly._marginals.base import Marginal, Tabulated, tables_of
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.precision import if_concrete
from jaxpoly._tables.float32 import check_float32
from jaxpoly._tables.stack import Stack, stack


def distinct(marginals: Sequence[Marginal]) -> tuple[list[int], np.ndarray]:
    """Where each distinct marginal first occurs, and which of those each variable has."""
    firsts: list[int] = []
    by_object: dict[int, int] = {}
    by_content: dict[Hashable, int] = {}
    for i, marginal in enumerate(marginals):
        if id(marginal) in by_object:
            continue
        content = if_concrete(_content, marginal, otherwise=i)  # traced ones all count as distinct
        place = by_content.setdefault(content, len(firsts))
        if place == len(firsts):
            firsts.append(i)
        by_object[id(marginal)] = place
    return firsts, np.array([by_object[id(marginal)] for marginal in marginals])


def _content(marginal: Marginal) -> Hashable:
    def of_leaf(leaf: object) -> Hashable:
        if not eqx.is_array_like(leaf):
            return id(leaf)
        array = np.asarray(leaf)
        return array.shape, array.dtype, array.tobytes()

    leaves, structure = jax.tree.flatten(marginal)
    return structure, *map(of_leaf, leaves), _recorded_gap(marginal)


def _recorded_gap(marginal: Marginal) -> float:
    """Two fits of a family may find the same parameters, and differ in how well those fit."""
    tabulation = getattr(marginal, "_tabulation", None)
    if tabulation is None or isinstance(marginal, Tabulated):  # whose gap is among its leaves
        return 0.0
    return float(np.nan_to_num(tabulation.error))


def variables_of(marginals: Sequence[Marginal], names: Names) -> Variables:
    """The distinct tables of these marginals, with the index of each variable's own."""
    firsts, which = distinct(marginals)
    tables = tables_of([marginals[i] for i in firsts], [names[i] for i in firsts])
    return Variables(names, tables, which)


def ready_to_sample(variables: Variables) -> Stack:
    """The variables' tables as one stack, once checked against the float type in use."""
    names, tables, which = variables
    _, firsts = np.unique(which, return_index=True)
    for table, first in zip(tables, firsts, strict=True):
        check_float32(table, f"Variable {names[first]!r}", must_hold=True)
    return stack(tables, which)
