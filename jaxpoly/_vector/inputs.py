"""A user's marginals, and the names that they or the correlation's labels give the variables."""

import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxpoly._errors import listed, warn
from jaxpoly._labels import (
    Names,
    default_names,
    is_numbering,
    labelled_entries,
)
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.convert import marginals_of
from jaxpoly._matrices.target import Given
from jaxpoly._numerics.precision import if_concrete, is_traced

MOST_VARIABLES = 2_000_000


def named_marginals(
    marginals: Any, corr: Given, *, by_position: bool = False
) -> tuple[Names, tuple[Marginal, ...]]:
    """Marginals with no labels of their own take those of `corr`, or else "x0", "x1", …

    `by_position` says that more than `corr` depends on their order.
    """
    if isinstance(marginals, str) or not hasattr(marginals, "__iter__"):
        raise TypeError(
            "`marginals` must be a list of distributions, or a dict from name to distribution; "
            f"got a {type(marginals).__name__}."
        )
    entries = labelled_entries(marginals, "`marginals`")
    dists = list(marginals if entries is None else entries.values())
    if not 1 <= len(dists) <= MOST_VARIABLES:
        raise ValueError(
            f"A vector has from 1 to {MOST_VARIABLES:,} variables; got {len(dists):,}. "
            "Split a larger problem into independent vectors."
        )
    if entries is not None and (isinstance(marginals, Mapping) or not is_numbering([*entries])):
        names = tuple(entries)
    elif corr.names is not None:
        names = getattr(marginals, "_fields", corr.names)  # a named tuple's
    else:
        names = default_names(len(dists))
    if len(names) != len(dists):
        raise ValueError(
            f"{corr.what} has {len(names)} labels, but there are {len(dists)} marginals. "
            "Give a marginal for each."
        )
    converted = marginals_of(dists, names)
    may_be_sorted = type(marginals) is dict and _may_have_been_sorted(names, converted)
    if may_be_sorted and ((by_position and len(names) > 1) or _by_position(corr)):
        warn(
            f"`jit`, `grad` and `vmap` sort the keys of a dict that is passed through them. These "
            f"marginals come in sorted order ({listed(names)}), and {corr.what} has no labels, so "
            "its entries may land on the wrong pairs. Give it labels, as a DataFrame has, or give "
            "the marginals as a list or a `collections.OrderedDict`."
        )
    return names, converted


def _may_have_been_sorted(names: Names, marginals: tuple[Marginal, ...]) -> bool:
    if not all(map(is_traced, marginals)) or names != tuple(sorted(names, key=_sort_key)):
        return False
    # Names like a, b, c or x1, x2 are in order by nature, unless the marginals came in whole.
    counted = all(re.fullmatch(r".|\D*\d+", str(name)) for name in names)
    return not counted or all(map(is_traced, jax.tree.leaves(eqx.filter(marginals, eqx.is_array))))


def _sort_key(name: Any) -> tuple[bool, Any]:
    return (True, name) if isinstance(name, int | float) else (False, str(name))


def _by_position(corr: Given) -> bool:
    """Whether another order of the variables would give `corr` another meaning."""

    def is_uneven(matrix: np.ndarray) -> bool:
        entries = matrix[~np.eye(len(matrix), dtype=bool) & ~np.isnan(matrix)]
        return len(np.unique(entries)) > 1

    if corr.names or isinstance(corr.values, Mapping) or corr.values.ndim < 2:
        return False
    return len(corr.values) > 2 and if_concrete(is_uneven, corr.values, otherwise=True)
