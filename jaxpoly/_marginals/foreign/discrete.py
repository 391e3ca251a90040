"""The table of a discrete law, from its probability mass function alone.

SciPy's discrete `cdf` and `ppf` are often sums from zero, which a heavy tail makes endless.
"""

import numpy as np

from jaxpoly._marginals.foreign.density import Density
from jaxpoly._marginals.foreign.law import Function, Law, unknown
from jaxpoly._marginals.foreign.survey import with_cdf
from jaxpoly._numerics.warp import warp_onto
from jaxpoly._tables import steps
from jaxpoly._tables.table import Table

_ALL_LISTED = 2**16  # a support this small is listed whole
_WINDOW = 2000  # of a larger one, so many values on each side of the mode
_FEWEST_LEFT = 16  # a window this near a bound is stretched to it
_NO_MASS = 1e-280


def table_and_error(law: Law) -> tuple[Table, float]:
    """The error is how far the probabilities found are from summing to 1."""
    if law.listed is not None:
        values, masses = (np.asarray(part, float) for part in law.listed)
        return steps.listed(values + law.loc, masses), 0.0
    if law.log_density is unknown:
        law = law._replace(log_density=_log_mass(law))
    low, high = np.ceil(law.support[0]), np.floor(law.support[1])
    first, last = _listed_range(law, low, high)
    values = np.arange(first, last + 1)
    masses = np.nan_to_num(np.exp(law.log_density(values)))

    goes_lower = first > low and masses[0] > _NO_MASS
    goes_higher = last < high and masses[-1] > _NO_MASS
    rests = (
        _rest(law, low - 0.5, first - 0.5, is_upper=False) if goes_lower else None,
        _rest(law, last + 0.5, high + 0.5, is_upper=True) if goes_higher else None,
    )
    total = masses.sum() + sum(rest.mass for rest in rests if rest)
    if not total > 0:
        raise ValueError(f"{law.name} gives no value a probability: check its parameters.")
    if np.count_nonzero(masses) == 1 and not any(rests):
        return steps.constant(values[masses.argmax()] + law.loc), abs(total - 1)
    table = steps.on_lattice(values, masses, np.array([low, high]), law.loc, rests)
    return table, abs(total - 1)


def _listed_range(law: Law, low: float, high: float) -> tuple[float, float]:
    """The first and the last value whose masses are listed one by one."""
    if high - low < _ALL_LISTED:
        return low, high
    first = min(_mode(law) - _WINDOW, high - 2 * _WINDOW)
    if first - low < _FEWEST_LEFT:
        first = low
    last = first + 2 * _WINDOW
    return first, high if high - last < _FEWEST_LEFT else last


def _log_mass(law: Law) -> Function:
    """Of a subclass that gives only its `cdf`, or only its quantiles."""
    cdf = law.cdf if law.quick_cdf else with_cdf(law).cdf
    return lambda k: np.log(np.maximum(cdf(k) - cdf(k - 1), 0))


def _mode(law: Law) -> float:
    """The likeliest value, by zooming in from a geometric ladder."""

    def log_masses(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(law.log_density(values), nan=-np.inf, neginf=-np.inf)

    low, high = law.support
    ladder = np.round(np.r_[0, 2 ** np.arange(0, 53, 1 / 16)])
    starts = [bound for bound in (low, high, 0.0) if np.isfinite(bound)]
    values = np.unique(np.clip([start + np.r_[-ladder, ladder] for start in starts], low, high))
    logs = log_masses(values)
    if not np.isfinite(logs).any():  # a narrow peak far from zero, between two rungs
        return float(law.ppf(np.array([0.5]))[0])
    while True:
        best = int(np.argmax(logs))
        left, right = values[max(best - 1, 0)], values[min(best + 1, len(values) - 1)]
        if right - left <= 2:
            return float(values[best])
        values = np.unique(np.round(np.r_[values[best], np.linspace(left, right, 65)]))
        logs = log_masses(values)


def _rest(law: Law, start: float, end: float, is_upper: bool) -> Density:
    """A density on (start, end) that, rounded, gives the law's own probabilities there."""
    low, high = law.support

    def log_density(x: np.ndarray) -> np.ndarray:
        whole = np.clip(np.round(x), low + 1, high - 1)
        before, here, after = (law.log_density(whole + step) for step in (-1, 0, 1))
        slope = (after - before) / 2
        bend = after - 2 * here + before
        offset = x - whole
        # The last term turns the mass at a point into the density that averages to it.
        return here + offset * (slope + offset * bend / 2) - (bend + slope**2) / 24

    # Its mass lies near the listed values.
    distances = min(_WINDOW, (end - start) / 8) * np.array([1.0, 4.0])
    bulk = start + distances if is_upper else end - distances
    return Density(log_density, warp_onto(np.array([start, end])), bulk, law.budget)
