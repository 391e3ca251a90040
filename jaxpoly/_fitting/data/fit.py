"""The marginal of raw data, chosen with no tuning."""

from typing import Any

import numpy as np

from jaxpoly._errors import warn
from jaxpoly._fitting.data import empirical, ties
from jaxpoly._fitting.data.columns import read_column
from jaxpoly._marginals.base import Marginal, Tabulated
from jaxpoly._numerics.precision import is_traced
from jaxpoly._numerics.warp import read_support


def fit_data(sample: Any, *, support: tuple[Any, Any] | None = None) -> Marginal:
    """The best default for raw data: counts stay counts, and point masses stay point masses.

    Whole numbers stay whole, and a few repeated levels stay those levels. A value that repeats far
    more often than its neighbours (dry days, a cap) keeps its share. All else, rounded measurements
    included, becomes a smooth curve that gives new values and reaches a little beyond the data.

    Args:
        sample: Numbers or booleans, in one dimension. Missing values are dropped with a warning.
        support: `(low, high)`, which no draw will leave. An end that is None is left to the data:
            zero if they all lie on one side of it, and otherwise open. ±inf is always open.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> rain = np.r_[np.zeros(600), np.random.default_rng(0).gamma(0.8, 6, 400)]
        >>> fitted = jp.fit_data(rain)
        >>> print(f"{fitted.cdf(0.0):.3f} {fitted.support[0]:.1f} {fitted.mean / rain.mean():.1f}")
        0.600 0.0 1.0
    """
    values = read_column(sample, "The sample")
    missing = np.isnan(values)
    fitted = data_marginal(values[~missing], support)
    if missing.any():
        warn(f"{missing.sum():,} of the sample's {len(values):,} values are missing, and dropped.")
    return fitted


def data_marginal(values: np.ndarray, support: Any = None) -> Tabulated:
    """As `fit_data`, for finite floats."""
    data = ties.tally(values)
    bounds = _bounds(data, support)
    if ties.are_levels(data):
        return Tabulated(empirical.levels_table(data), np.asarray(0.0))
    table = empirical.smooth_table(data, ties.point_masses(data, bounds), bounds)
    return Tabulated(table, empirical.distance(table, data))


def _bounds(data: ties.Tally, support: Any) -> tuple[float, float]:
    low, high = read_support(support)
    if is_traced(low, high):
        raise TypeError("`support` is traced, but `fit_data` needs its values. Fit outside `jit`.")
    if not low < high:
        raise ValueError(f"`support` must be (low, high) with low < high; got {support!r}.")
    least, greatest = data.values[[0, -1]]
    if least < low or greatest > high:
        outside = data.counts[(data.values < low) | (data.values > high)].sum()
        raise ValueError(
            f"The sample runs from {least:.8g} to {greatest:.8g}, so {outside:,} of its values lie "
            f"outside `support`, ({low:.8g}, {high:.8g}). Widen `support`, or drop them."
        )
    given = (None, None) if support is None else tuple(support)
    if given[0] is None and least >= 0:
        low = min(least, 1) if data.is_whole else 0
    if given[1] is None and greatest <= 0:
        high = max(greatest, -1) if data.is_whole else 0
    return (np.ceil(low), np.floor(high)) if data.is_whole else (float(low), float(high))
