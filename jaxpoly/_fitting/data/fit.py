"""The marginal of raw data, chosen with no tuning."""

from typing import Any

import numpy as np

from jaxpoly._errors import warn
from jaxpoly._fitting import gap
from jaxpoly._fitting.data import ties
from jaxpoly._fitting.data.columns import Column, read_column
from jaxpoly._fitting.data.counts import counts_table
from jaxpoly._fitting.data.smooth import smooth_density
from jaxpoly._fitting.data.table import levels_table, mixed_table
from jaxpoly._marginals.base import Marginal, Tabulated
from jaxpoly._numerics.checks import refuse_traced
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._numerics.warp import read_support
from jaxpoly._tables.table import Table


@standard_promotion
def fit_data(sample: Any, *, support: tuple[Any, Any] | None = None) -> Marginal:
    """The best default for raw data: counts stay counts, and point masses stay point masses.

    Whole numbers stay whole, with chance gaps between them filled, and a few repeated levels stay
    those levels. A value that repeats far more often than its neighbours (dry days, a cap) keeps
    its share. All else, rounded measurements included, becomes a smooth density with the sample's
    mean and variance, which gives new values and reaches a little beyond the data.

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
    fitted = data_marginal(values, "The sample", support)
    if missing := np.isnan(values).sum():
        warn(f"{missing:,} of the sample's {len(values):,} values are missing, and dropped.")
    return fitted


def data_marginal(
    column: Column,
    what: str,
    support: Any = None,
    *,
    only_seen: bool = False,
    extremes: tuple[float, float] | None = None,
) -> Tabulated:
    """As `fit_data`, for a column that has been read. `what` opens each message.

    A part of a column is given the `extremes` of the whole, which settle the sign that is kept.
    """
    data = ties.tally(column[~np.isnan(column)])
    bounds = _bounds(data, what, support, extremes)
    if only_seen or ties.are_levels(data):
        return Tabulated(levels_table(data.values, data.counts, data.is_whole), np.asarray(0.0))
    masses = ties.point_masses(data, bounds)
    with np.errstate(all="ignore"):
        table = _table(data, masses, bounds)
    distance = gap.distance(table, data)
    # Smoothing a rounded value moves half its share, and a sample has noise of its own.
    rounding = np.delete(data.counts, masses).max(initial=0) / data.rows
    if not distance < 0.01 + 2 / data.rows**0.5 + rounding:
        warn(
            f"{what} has more detail than the fitted curve follows: they differ by {distance:.2g} "
            "in probability. Split it into groups, or round it to a few levels."
        )
    return Tabulated(table, np.asarray(distance))


def _table(data: ties.Tally, masses: ties.Places, bounds: tuple[float, float]) -> Table:
    if data.is_whole:
        bounds = (bounds[0] - 0.5, bounds[1] + 0.5)
    if ties.are_counts(data):
        return counts_table(data, masses, bounds)
    rest = ~np.isin(np.arange(len(data.values)), masses)
    # A point mass at an end of the data is a floor or a cap.
    low, high = np.where(rest[[0, -1]], bounds, data.values[[0, -1]])
    density = smooth_density(
        data.values[rest], data.counts[rest], ties.steps(data)[rest], (low, high)
    )
    atoms, shares = data.values[masses], data.counts[masses] / data.rows
    return mixed_table(density, atoms, shares, data.rows, bounds, data.is_whole)


def _bounds(
    data: ties.Tally, what: str, support: Any, extremes: tuple[float, float] | None
) -> tuple[float, float]:
    try:
        low, high = read_support(support)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{what}: {error}") from None
    refuse_traced(
        (low, high), "`support` is traced, but `fit_data` needs its values. Fit outside `jit`."
    )
    if not low < high:
        raise ValueError(f"{what} needs `support` (low, high) with low < high; got {support!r}.")
    least, greatest = data.values[[0, -1]]
    if least < low or greatest > high:
        outside = data.counts[(data.values < low) | (data.values > high)].sum()
        raise ValueError(
            f"{what} runs from {least:.8g} to {greatest:.8g}, so {outside:,.0f} of its values "
            f"lie outside `support`, ({low:.8g}, {high:.8g}). Widen `support`, or drop them."
        )
    least, greatest = extremes or (least, greatest)
    given = (None, None) if support is None else tuple(support)
    if given[0] is None and least >= 0:
        low = min(least, 1) if data.is_whole else 0
    if given[1] is None and greatest <= 0:
        high = max(greatest, -1) if data.is_whole else 0
    low, high = (np.ceil(low), np.floor(high)) if data.is_whole else (low, high)
    return float(low), float(high)
