"""The table of a law that is continuous, but perhaps for some point masses."""

from collections.abc import Sequence

import numpy as np

from jaxpoly._marginals.foreign.law import Function, Law, probing, unknown
from jaxpoly._marginals.foreign.quantile import CheckedQuantile, given_quantile
from jaxpoly._marginals.foreign.survey import Survey, survey, with_cdf
from jaxpoly._numerics import normal
from jaxpoly._tables import adaptive, mixed, steps
from jaxpoly._tables.table import Table, evaluate

_BULK = np.array([0.03, 0.21, 0.43, 0.59, 0.77, 0.97]) + 1e-3 / 7


def standard_table(law: Law, edges: Sequence[float] | np.ndarray = ()) -> Table:
    """The table before `loc` and `scale`, with these `edges` among its own."""
    with probing():
        if law.identity is not None or not (law.quick_cdf or law.quick_ppf):
            return _smooth_table(law, law.ppf(np.array([0.25, 0.75])), np.asarray(edges), None)
        # Only SciPy's own families are known to have no point mass and no gap.
        law = law if law.quick_cdf else with_cdf(law)
        found = survey(law.cdf)
        weight = 1 - found.masses.sum()
        if weight < 1e-9:
            return steps.listed(found.values, found.masses)
        part = _continuous_part(_with_agreeing_sf(law, found), found)
        known = np.isfinite(found.below)
        below = np.maximum.accumulate((found.below - _masses_up_to(found, found.x))[known])
        if not known.any() or np.ptp(below) < 0.9 * weight:
            raise ValueError(f"The `cdf` of {law.name} does not rise from 0 to 1.")
        bulk = np.interp(weight * np.array([0.25, 0.75]), below, found.x[known])
        gaps = _score(part, found.gaps)
        gaps = gaps[abs(gaps) < 6]
        table = _smooth_table(part, bulk, np.asarray(edges), gaps)
        if not len(found.values):
            return table
        return mixed.inserted(table, found.values, found.masses, _score(part, found.values), gaps)


def _smooth_table(law: Law, bulk: np.ndarray, edges: np.ndarray, gaps: np.ndarray | None) -> Table:
    kinks = () if law.kinks is None else _score(law, law.kinks)
    if law.quick_ppf and not law.quick_cdf and law.identity is None:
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
    total, values = found.masses.sum(), found.values
    weight = 1 - total

    def past_jump(x: np.ndarray) -> np.ndarray:
        return np.where(np.isin(x, values), x + np.maximum(np.spacing(abs(x)), 2.0**-1008), x)

    def cdf(x: np.ndarray) -> np.ndarray:
        return np.clip((law.cdf(past_jump(x)) - _masses_up_to(found, x)) / weight, 0, 1)

    def sf(x: np.ndarray) -> np.ndarray:
        above = np.r_[np.cumsum(found.masses[::-1])[::-1], 0][np.searchsorted(values, x, "right")]
        return np.clip((law.sf(past_jump(x)) - above) / weight, 0, 1)

    at_values, passed = cdf(values), np.r_[0, np.cumsum(found.masses)]

    def ppf(p: np.ndarray) -> np.ndarray:
        return law.ppf(weight * p + passed[np.searchsorted(at_values, p)])

    def isf(q: np.ndarray) -> np.ndarray:
        stretch = np.searchsorted(np.where(at_values > 1 - 1e-12, 2, at_values), 1 - q)
        return law.isf(weight * q + (passed[-1] - passed[stretch]))

    low = np.r_[law.support[0], values[at_values < 1e-12]].max()
    high = np.r_[law.support[1], values[at_values > 1 - 1e-12]].min()
    # Whether a `pdf` beside point masses is scaled to leave room for them is anyone's guess.
    return law._replace(
        support=np.array([low, high]), log_density=unknown, cdf=cdf, sf=sf, ppf=ppf, isf=isf
    )


def fit_error(law: Law, table: Table) -> float:
    """The largest |F(g(z)) - Φ(z)| on a grid, by the law's own `cdf`, for the finished table."""
    law = with_cdf(law) if law.quick_ppf and not law.quick_cdf and law.identity is None else law
    count = 601 if law.quick_cdf else min(law.budget // 8, 401)
    z = np.linspace(-8.0, 8.0, count) + 0.0037
    x = (np.asarray(evaluate(table, z)) - law.loc) / law.scale
    errors = abs(law.cdf(x) - normal.ndtr(z))
    if table.has_atoms:  # there, Φ(z) may lie anywhere within the jump
        rounding = 4 * np.spacing(abs(x) + abs(law.loc / law.scale)) + 2.0**-1008
        errors = _outside(law.cdf, x, rounding, normal.ndtr(z))
    return float(errors[np.isfinite(errors)].max(initial=0)) if np.isfinite(errors).any() else 1.0


def quantile_conflict(law: Law) -> float:
    """How far in probability a subclass's own `ppf` is from its own `cdf`."""
    if law.identity is not None or not (law.quick_cdf and law.quick_ppf):
        return 0.0
    x = law.ppf(_BULK)
    return float(np.nan_to_num(_outside(law.cdf, x, 1e-12 * abs(x) + 2.0**-1008, _BULK)).max())


def _outside(cdf: Function, x: np.ndarray, slack: np.ndarray, p: np.ndarray) -> np.ndarray:
    """How far p is from the probabilities that `cdf` takes within `slack` of x."""
    return np.maximum(np.maximum(cdf(x - slack) - p, p - cdf(x + slack)), 0)
