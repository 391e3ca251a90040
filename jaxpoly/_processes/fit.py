"""The random series of some data."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxpoly._errors import listed, warn
from jaxpoly._fitting.data import correlation
from jaxpoly._fitting.data.fit import data_marginal
from jaxpoly._fitting.data.labelled import is_categorical
from jaxpoly._fitting.data.ordering import Joint, warn_of_broken_order
from jaxpoly._labels import default_names
from jaxpoly._marginals.base import Marginal
from jaxpoly._matching.kinds import KINDS
from jaxpoly._numerics.checks import one_of, whole_number
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._processes.blur import warn_of_blur
from jaxpoly._processes.calendar import LONGEST_CYCLE, Calendar
from jaxpoly._processes.series import RandomSeries
from jaxpoly._processes.time_index import without_time
from jaxpoly._processes.windows import Plan
from jaxpoly._vector.fit import announce_missing, by_column, raw_columns, read_columns

Rows = Float[np.ndarray, "_rows d"]

_FEWEST = 10  # values of a column in a season
_MOST_SEASONS = 12  # by default


@standard_promotion
def fit_series(
    table: Any,
    *,
    order: int = 1,
    period: float | None = None,
    seasons: int | None = None,
    kind: str = "pearson",
    support: Mapping[Any, tuple[Any, Any]] | None = None,
) -> RandomSeries:
    """The series with the marginals and correlations of some data, season by season.

    Each column is fitted by `fit_data`, and missing values are dropped as `fit` drops them. If no
    series has the data's correlations, the closest one is returned, with a warning. Paths start at
    the phase of the data's first row. There is also a warning for seasons that merge unlike steps,
    such as night and dawn, and for an order between two columns that only the data keep.

    Args:
        table: As for `fit`, or a single column, with a row for each step in time order. A column
            of dates, or else the index, must be sorted and evenly spaced.
        order: The last lag whose correlations are reproduced.
        period: The rows in a cycle, such as 365.25 for daily data.
        seasons: The equal parts of a cycle, each with its own marginals and correlations. By
            default one for each row of it, and at most 12.
        kind: The correlation to measure and to match, as for `fit`.
        support: Bounds by column, as for `fit`.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> noise = np.random.default_rng(0).gamma(2, size=2001)
        >>> flow = (noise[1:] + noise[:-1]) * np.tile([1, 3], 1000)
        >>> river = jp.fit_series({"flow": flow}, period=2)
        >>> print([f"{season[0].mean:.0f}" for season in river.marginals])
        ['4', '12']
    """
    one_of(kind, "kind", KINDS)
    order, calendar = whole_number(order, "order"), _calendar(period, seasons)
    raw = without_time(raw_columns(_as_table(table)))
    if not raw:
        raise ValueError("The table has only dates. Give it a column of values too.")
    columns, labelled = read_columns(raw)
    plan = Plan(tuple(columns), calendar, order)
    bounds = by_column(support, "`support`", "bounds", "(0, 1)", plan.names)
    if both := [name for name in bounds if name in labelled]:
        raise ValueError(f"Column {both[0]!r} holds labels. Leave it out of `support`.")
    values = np.column_stack(list(columns.values()))
    season = calendar.season_of(np.arange(len(values)))
    _require_rows(plan, values, season)

    extremes = {name: (np.nanmin(x), np.nanmax(x)) for name, x in columns.items()}

    def marginal(name: Hashable, number: int) -> Marginal:
        column = columns[name][season == number]
        if name in labelled:
            return labelled[name]._replace(codes=column).marginal()
        what = f"Column {name!r}{plan.within(number)}"
        return data_marginal(
            column,
            what,
            bounds.get(name),
            only_seen=is_categorical(raw[name]),
            extremes=extremes[name],
        )

    marginals = tuple(marginal(name, s) for s in range(calendar.seasons) for name in columns)
    announce_missing(columns)
    target = _target(plan, values, season, kind)
    warn_of_blur(columns, calendar, _FEWEST)
    series = RandomSeries._meeting(plan, marginals, target, kind, repair=True)
    warn_of_broken_order(columns, _joints(series, season), in_time=True)
    return series


def _joints(series: RandomSeries, season: Int[np.ndarray, " rows"]) -> list[Joint]:
    """The distribution of one step in each season."""
    marginals = series.marginals if series.seasons > 1 else [series.marginals]
    normal = np.array(series.normal_corr, float, ndmin=4)[:, 0]
    shares = np.bincount(season) / len(season)
    return [Joint(marginals[s], normal[s], share=share) for s, share in enumerate(shares)]


def _as_table(table: Any) -> Any:
    is_list = isinstance(table, list | tuple)
    if getattr(table, "ndim", None) != 1 and not (is_list and table and np.ndim(table[0]) == 0):
        return table
    if getattr(getattr(table, "dtype", None), "names", None):  # records
        return table
    name = getattr(table, "name", None)
    return {default_names(1)[0] if name is None else name: table}


def _calendar(period: Any, seasons: Any) -> Calendar:
    if period is None:
        if seasons not in (None, 1):
            raise ValueError("`seasons` cuts a cycle into parts, so give its length as `period`.")
        return Calendar(1.0, 1)
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(f"`period` must be a number of rows, such as 365.25; got {period!r}.")
    rows = float(period)
    if not 1 <= rows <= LONGEST_CYCLE:
        raise ValueError(f"`period` must be from 1 to {LONGEST_CYCLE:,} rows, not {period}.")
    chosen = min(int(rows), _MOST_SEASONS) if seasons is None else seasons
    return Calendar(rows, whole_number(chosen, "seasons", least=1, most=int(rows)))


def _require_rows(plan: Plan, values: Rows, season: Int[np.ndarray, " rows"]) -> None:
    count, needed = plan.calendar.seasons, _FEWEST
    seen = np.array([np.bincount(season[~np.isnan(x)], minlength=count) for x in values.T])
    if seen.min() < needed:
        column, number = np.unravel_index(seen.argmin(), seen.shape)
        advice = "Give more rows, or fewer `seasons`." if count > 1 else "Give more rows."
        raise ValueError(
            f"Column {plan.names[column]!r} has {seen.min()} values{plan.within(number)}, and a "
            f"fit needs at least {needed}. {advice}"
        )
    if np.bincount(season[plan.order :], minlength=count).min() < correlation.FEWEST_ROWS:
        raise ValueError(
            f"{len(values):,} rows are too few to measure a lag of {plan.order:,}. Lower `order`."
        )


def _target(
    plan: Plan, values: Rows, season: Int[np.ndarray, " rows"], kind: str
) -> Float[np.ndarray, "links d d"]:
    """The data's correlations. Steps are compared within a link, so no seasonal mean enters."""
    links, d = plan.links, len(plan.names)
    sums, counts = np.zeros((2, *links.usual.shape, d, d))
    for now, lag, then, times in zip(links.now, links.lag, links.then, links.times, strict=True):
        rows = lag + np.flatnonzero((season[lag:] == now) & (season[: len(season) - lag] == then))
        # The few steps after a change of season would add only noise.
        rare = 5 * times < links.times[links.usual[now, lag]]
        if len(rows) >= correlation.FEWEST_ROWS and not rare:
            blocks = [values[rows], values[rows - lag]][: 2 if lag else 1]
            found = _correlation(np.hstack(blocks), kind)[:d, -d:]
            sums[now, lag] += len(rows) * np.nan_to_num(found)
            counts[now, lag] += len(rows) * ~np.isnan(found)

    varies = np.array([_varying(values[season == s]) for s in range(plan.calendar.seasons)])
    first, second = links.pairs
    both = varies.flat[first] & varies.flat[second] & ~links.own & (links.copies > 0)
    usual = np.isin(np.arange(len(both)), links.usual)[:, None, None]
    if len(unknown := np.flatnonzero(both & usual & (counts[links.now, links.lag] == 0))):
        pairs = [" and ".join(map(str, plan.names_at(place))) for place in unknown]
        warn(
            f"The correlation is taken as 0 for pairs that share under {correlation.FEWEST_ROWS} "
            f"rows, or only rows in which one of them is constant: {listed(pairs, 3, str)}."
        )
    target = (sums / counts.clip(1))[links.now, links.lag]
    # A variable that is constant in a season correlates with nothing there.
    return np.where(links.own, 1, target * (varies.flat[first] & varies.flat[second]))


def _varying(values: Rows) -> np.ndarray:
    return np.fmin.reduce(values) < np.fmax.reduce(values)


def _correlation(values: Rows, kind: str) -> np.ndarray:
    matrix, varies = np.full((values.shape[1],) * 2, np.nan), _varying(values)
    if varies.any():
        matrix[np.ix_(varies, varies)] = correlation.correlation(list(values.T[varies]), kind)
    return matrix
