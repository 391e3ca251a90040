"""A user's marginals and matrix, named, converted and checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._correlation.target import labels_of, target_matrix
from jaxpoly._correlation.variables import KINDS, Names, Variables, variables
from jaxpoly._marginals.base import Marginal, tables_of
from jaxpoly._marginals.convert import marginals_of
from jaxpoly._numerics.checks import one_of
from jaxpoly._numerics.precision import Numbers
from jaxpoly._tables.table import Table

MOST_VARIABLES = 20_000


class Inputs(NamedTuple):
    names: Names
    marginals: tuple[Marginal, ...]
    tables: list[Table]
    variables: Variables
    matrix: Numbers


def read(
    marginals: Any, corr: Any, kind: str, what: str = "`corr`", *, throw: bool = True
) -> Inputs:
    one_of(kind, "kind", KINDS)
    if isinstance(marginals, str) or not hasattr(marginals, "__iter__"):
        raise TypeError(
            "`marginals` must be a list of distributions, or a dict from name to distribution; "
            f"got a {type(marginals).__name__}."
        )
    dists = list(marginals.values() if isinstance(marginals, Mapping) else marginals)
    if not 1 <= len(dists) <= MOST_VARIABLES:
        raise ValueError(
            f"A vector has from 1 to {MOST_VARIABLES:,} variables; got {len(dists):,}. Its "
            "matrices grow as d², so split a larger problem into independent vectors."
        )
    names, labels = tuple(f"x{i}" for i in range(len(dists))), labels_of(corr)
    if isinstance(marginals, Mapping):
        names = tuple(marginals)
    elif labels is not None and len(labels) == len(dists):
        names = tuple(labels)
    # Names are static fields, where Equinox takes a NumPy scalar for an array and warns.
    names = tuple(n.item() if isinstance(n, np.str_ | np.number | np.bool_) else n for n in names)
    matrix = target_matrix(corr, names, what, throw=throw)
    converted = marginals_of(dists, names)
    tables = tables_of(converted, names, throw=throw)
    return Inputs(names, converted, tables, *variables(tables, names, kind, matrix, throw=throw))
