"""The table of a law that is continuous, but perhaps for some point masses."""

from collections.abc import Sequence

import numpy as np

from jaxpoly._marginals.foreign.law import LEAST_STEP, Function, Law, probing, unknown
from jaxpoly._marginals.foreign.quantile import CheckedQuantile, given_quantile
from jaxpoly._marginals.foreign.survey import Survey, survey, with_cdf
from jaxpoly._numerics import normal
from jaxpoly._tables import adaptive, mixed, steps
from jaxpoly._tables.table import Table, evaluate

_QUARTILES = np.array([0.25, 0.75])
# Probabilities and scores at which to check a law, clear of round numbers and of a table's nodes.
_BULK = np.array([0.03, 0.21, 0.43, 0.59, 0.77, 0.97]) + 1e-3 / 7
_OFF_NODES = 0.0037
_NO_PROBABILITY = 1e-12
_FARTHEST_GAP = 6  # a score; further out, a `cdf` may be flat by rounding alone


def standard_table(law: Law, edges: Sequence[float] | np.ndarray = ()) -> Table:
    """The table before `loc` and `scale`, with these `edges` among its own."""
    edges = np.asarray(edges)
    with probing():
        has_only_density = not (law.quick_cdf or law.quick_ppf)
        if law.is_stock or has_only_density:
            return _smooth_table(law, law.ppf(_QUARTILES), edges, gaps=None)
        return _surveyed_table(law if law.quick_cdf else with_cdf(law), edges)


def _surveyed_table(law: Law, edges: np.ndarray) -> Table:
    """The table of a law that may have point masses and gaps."""
    found = survey(law.cdf)
    if 1 - found.masses.sum() < 1e-9:
        return steps.listed(found.values, found.masses)
    part = _continuous_part(_with_agreeing_sf(law, found), found)
    quartiles = _continuous_quartiles(law, found)
    gaps = _score(part, found.gaps)
    gaps = gaps[abs(gaps) < _FARTHEST_GAP]
    table = _smooth_table(part, quartiles, edges, gaps)
    if not len(found.values):
        return table
    return mixed.inserted(table, found.values, found.masses, _score(part, found.values), gaps)


def _continuous_quartiles(law: Law, found: Survey) -> np.ndarray:
    """Roughly, from the points that the survey looked at."""
    weight = 1 - found.masses.sum()
    known = np.isfinite(found.below)
    below = np.maximum.accumulate((found.below - _masses_up_to(found, found.x))[known])
    if not known.any() or np.ptp(below) < 0.9 * weight:
        raise ValueError(f"The `cdf` of {law.name} does not rise from 0 to 1.")
    return np.interp(weight * _QUARTILES, below, found.x[known])


def _smooth_table(law: Law, bulk: np.ndarray, edges: np.ndarray, gaps: np.ndarray | None) -> Table:
    kinks = () if law.kinks is None else _score(law, law.kinks)
    if law.has_only_quantiles:
        quantile, support = given_quantile(law)
    else:
        quantile, support = CheckedQuantile(law, bulk), law.support
    return adaptive.tabulate_concrete_quantile(quantile, support, np.r_[kinks, edges], gaps)


def _score(law: Law, x: np.ndarray) -> np.ndarray:
    return normal.score(law.cdf(x).clip(0, 1), law.sf(x).clip(0, 1))


def _with_agreeing_sf(law: Law, found: Survey) -> Law:
    """A subclass that changes `_cdf` may inherit an `_sf` that no longer fits it."""
    sparse = slice(None, None, 1 + len(found.x) // 64)
    if law.quick_cdf and np.any(abs(law.sf(found.x[sparse]) + found.below[sparse] - 1) > 1e-6):
        return law._replace(sf=lambda x: 1 - law.cdf(x), log_density=unknown)
    return law


def _masses_up_to(found: Survey, x: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(found.masses)][np.searchsorted(found.values, x, side="right")]


def _continuous_part(law: Law, found: Survey) -> Law:
    """What is left without the point masses, as a law of its own."""
    if not len(found.values):
        return law
    values = found.values
    weight = 1 - found.masses.sum()
    # The point masses below and above each stretch between them.
    masses_below = np.r_[0, np.cumsum(found.masses)]
    masses_above = np.r_[np.cumsum(found.masses[::-1])[::-1], 0]

    def past_jump(x: np.ndarray) -> np.ndarray:
        return np.where(np.isin(x, values), x + np.maximum(np.spacing(abs(x)), LEAST_STEP), x)

    def cdf(x: np.ndarray) -> np.ndarray:
        return np.clip((law.cdf(past_jump(x)) - _masses_up_to(found, x)) / weight, 0, 1)

    def sf(x: np.ndarray) -> np.ndarray:
        above = masses_above[np.searchsorted(values, x, side="right")]
        return np.clip((law.sf(past_jump(x)) - above) / weight, 0, 1)

    at_values = cdf(values)
    is_under_all = at_values < _NO_PROBABILITY
    is_over_all = at_values > 1 - _NO_PROBABILITY

    def ppf(p: np.ndarray) -> np.ndarray:
        return law.ppf(weight * p + masses_below[np.searchsorted(at_values, p)])

    def isf(q: np.ndarray) -> np.ndarray:
        stretch = np.searchsorted(np.where(is_over_all, np.inf, at_values), 1 - q)
        return law.isf(weight * q + (masses_below[-1] - masses_below[stretch]))

    low = np.r_[law.support[0], values[is_under_all]].max()
    high = np.r_[law.support[1], values[is_over_all]].min()
    # Whether a `pdf` beside point masses is scaled to leave room for them is anyone's guess.
    return law._replace(
        support=np.array([low, high]), log_density=unknown, cdf=cdf, sf=sf, ppf=ppf, isf=isf
    )


def fit_error(law: Law, table: Table) -> float:
    """The largest |F(g(z)) - Φ(z)| on a grid, by the law's own `cdf`, for the finished table."""
    if law.has_only_quantiles:
        law = with_cdf(law)
    count = 601 if law.quick_cdf else min(law.budget // 8, 401)
    z = np.linspace(-8.0, 8.0, count) + _OFF_NODES
    x = (np.asarray(evaluate(table, z)) - law.loc) / law.scale
    errors = abs(law.cdf(x) - normal.ndtr(z))
    if table.has_atoms:  # there, Φ(z) may lie anywhere within the jump
        rounding = 4 * np.spacing(abs(x) + abs(law.loc / law.scale)) + LEAST_STEP
        errors = _outside(law.cdf, x, rounding, normal.ndtr(z))
    errors = errors[np.isfinite(errors)]
    return float(errors.max()) if len(errors) else 1.0


def quantile_conflict(law: Law) -> float:
    """How far in probability a subclass's own `ppf` is from its own `cdf`."""
    if law.is_stock or not (law.quick_cdf and law.quick_ppf):
        return 0.0
    x = law.ppf(_BULK)
    rounding = 1e-12 * abs(x) + LEAST_STEP
    return float(np.nan_to_num(_outside(law.cdf, x, rounding, _BULK)).max())


def _outside(cdf: Function, x: np.ndarray, slack: np.ndarray, p: np.ndarray) -> np.ndarray:
    """How far p is from the probabilities that `cdf` takes within `slack` of x."""
    return np.maximum(np.maximum(cdf(x - slack) - p, p - cdf(x + slack)), 0)
