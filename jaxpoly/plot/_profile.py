"""A distribution or a sample as something to draw: a density, point masses, or both."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._marginals.base import Marginal, table_of
from jaxpoly._numerics.precision import eager_float64
from jaxpoly._tables.table import point_masses

Window = tuple[float, float]
Values = Float[np.ndarray, "_"]

POINTS = 500  # one size for every evaluation, so that each is compiled once
_LEVELS = np.array([0.001, 0.02, 0.25, 0.75, 0.98, 0.999])


class Profile(NamedTuple):
    """Either pair of arrays may be empty."""

    x: Float[np.ndarray, "points"]
    density: Float[np.ndarray, "points"]
    atoms: Float[np.ndarray, "atoms"]
    masses: Float[np.ndarray, "atoms"]


def window_of(source: Marginal | Values) -> Window:
    """Where nearly all of the mass lies, short of a heavy tail that would flatten the rest."""
    if isinstance(source, Marginal) and source.levels is not None:
        return -0.5, len(source.levels) - 0.5
    with eager_float64():
        is_sample = isinstance(source, np.ndarray)
        quantiles = np.quantile(source, _LEVELS) if is_sample else source.icdf(_LEVELS)
    low, inner_low, first, third, inner_high, high = np.asarray(quantiles).tolist()
    if reach := 6 * (third - first):
        low = max(low, min(inner_low, first - reach))
        high = min(high, max(inner_high, third + reach))
    margin = 0.04 * (high - low) or max(0.5, 0.01 * abs(low))
    return low - margin, high + margin


def profile_of(marginal: Marginal, window: Window) -> Profile:
    """What is drawn of a marginal within a window: its density and its point masses."""
    table, nothing = table_of(marginal), np.empty(0)
    x = np.linspace(*window, POINTS)
    if table.lattice[0] > 0:
        origin = table.lattice[1]
        nearest = np.round(x - origin) + origin
        atoms, first = np.unique(nearest, return_index=True)
        masses = _probability(marginal, nearest)[first]
        return Profile(nothing, nothing, atoms[masses > 0], masses[masses > 0])
    atoms, masses = point_masses(table)
    shown = (atoms >= window[0]) & (atoms <= window[1]) & (masses > 0)
    if masses.sum() > 1 - 1e-9:
        return Profile(nothing, nothing, atoms[shown], masses[shown])
    density = np.where(np.isin(x, atoms), np.nan, _probability(marginal, x))
    return Profile(x, density, atoms[shown], masses[shown])


def sample_profile(sample: Values, model: Profile, window: Window) -> Profile:
    """Shares of the values where `model` has point masses, and a histogram of the rest."""
    nothing = np.empty(0)
    inside = sample[(sample >= window[0]) & (sample <= window[1])]
    on_atom = np.isin(inside, model.atoms) | (not len(model.x))
    atoms, counts = np.unique(inside[on_atom], return_counts=True)
    rest = inside[~on_atom]
    if not len(rest):
        return Profile(nothing, nothing, atoms, counts / len(sample))
    edges = bin_edges(rest)
    heights = np.histogram(rest, edges)[0] / np.diff(edges) / len(sample)
    outline = np.r_[0, np.repeat(heights, 2), 0]
    return Profile(np.repeat(edges, 2), outline, atoms, counts / len(sample))


def bin_edges(values: Values) -> Values:
    """For rounded values, each bin holds equally many of the possible ones, lest it show a comb."""
    distinct = np.unique(values)
    if len(distinct) == 1:
        return distinct[0] + np.array([-0.5, 0.5]) * max(1, 1e-6 * abs(distinct[0]))
    span = distinct[-1] - distinct[0]
    step = max(np.diff(distinct).min(), 1e-6 * span)
    count = np.clip(np.sqrt(len(values)), 8, 40)
    width = step * max(1, round(span / count / step))
    return distinct[0] - step / 2 + width * np.arange((span + step / 2) // width + 2)


def _probability(marginal: Marginal, x: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    with eager_float64(), np.errstate(over="ignore"):
        return np.exp(np.asarray(marginal.log_prob(x)))
