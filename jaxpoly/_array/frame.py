"""Draws as a pandas DataFrame, each column in the type that suits its marginal."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpoly._errors import import_extra
from jaxpoly._labels import Names
from jaxpoly._marginals.base import Marginal, table_of
from jaxpoly._marginals.discrete import is_count
from jaxpoly._marginals.distinct import distinct
from jaxpoly._tables.table import point_masses

Draws = Float[np.ndarray, " rows"]


def as_frame(rows: Float[np.ndarray, "..."], names: Names, marginals: tuple[Marginal, ...]) -> Any:
    """A DataFrame of `(n, d)` draws: labels as categoricals, and counts as integers."""
    pandas = import_extra("pandas", "pandas", "`to_frame`")
    if rows.ndim > 2:
        raise ValueError(f"`x` must have shape (n, d), not {rows.shape}. Reshape it first.")
    firsts, which = distinct(marginals)
    counted = np.array([is_count(marginals[first]) for first in firsts])[which]
    columns = {}
    for i, (marginal, draws) in enumerate(zip(marginals, rows.T, strict=True)):
        if marginal.levels is not None:
            columns[i] = _labels(pandas, draws, names[i], marginal)
        elif counted[i] and np.all((draws == draws.round()) & (abs(draws) < 2.0**63)):
            columns[i] = _unrounded(draws, marginal).astype(np.int64)
        else:
            columns[i] = draws
    return pandas.DataFrame(columns).set_axis(list(names), axis=1)


def _unrounded(draws: Draws, marginal: Marginal) -> Draws:
    """Whole numbers as they were stated, where float32 has rounded one and no other alike."""
    if not (abs(draws) >= 2**24).any():
        return draws
    values = np.unique(point_masses(table_of(marginal))[0])
    rounded = values.astype(np.float32)
    first, after = (np.searchsorted(rounded, draws, side) for side in ("left", "right"))
    return np.where(after - first == 1, np.r_[values, 0][first], draws)


def _labels(pandas: Any, draws: Draws, name: Hashable, marginal: Marginal) -> Any:
    levels, missing = marginal.levels or (), np.isnan(draws)
    if len(stray := draws[~missing & ~np.isin(draws, range(len(levels)))]):
        raise ValueError(
            f"`x` has {stray[0]:g} for {name!r}, whose labels have the codes 0 to "
            f"{len(levels) - 1}. Give draws of this vector, with their columns in its order."
        )
    codes = np.where(missing, -1, draws).astype(int)
    if all(isinstance(level, bool) for level in levels) and not missing.any():
        return np.array(levels)[codes]
    # pandas has no category for None: that label becomes a missing value.
    categories = [level for level in levels if level is not None]
    places = np.array([*(-1 if x is None else categories.index(x) for x in levels), -1])
    is_ordered = getattr(marginal, "_kept", None) is None
    return pandas.Categorical.from_codes(places[codes], categories, ordered=is_ordered)
