"""What the repeats in a sample mean: levels, point masses, or mere rounding."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

Distinct = Float[np.ndarray, " distinct"]
Places = Int[np.ndarray, " places"]

_FEW_LEVELS = 20
_MOST_UNEVEN_LEVELS = 100
_MOST_WHOLE_LEVELS = 500
_MOST_POINT_MASSES = 40  # with the smooth pieces, these fit in a table of the usual size
_NEIGHBOURS = 8
_LONGEST_SCALE = 7
_WIDEST_COUNTS = 150


class Tally(NamedTuple):
    """A sample's distinct values, and how often each occurs."""

    values: Distinct  # increasing
    counts: Distinct
    rows: int
    is_whole: bool


def tally(sample: Float[np.ndarray, " rows"]) -> Tally:
    """Count a sample's values. Those that differ only by rounding count as one."""
    values, counts = _without_noise(*np.unique(sample, return_counts=True))
    # From 2⁵³ on every float is whole, which then says nothing about the data.
    is_whole = max(-values[0], values[-1]) < 2**53 and (values == np.floor(values)).all()
    values = values + 0.0  # turns -0.0 into 0.0
    return Tally(values, counts.astype(float), len(sample), bool(is_whole))


def _without_noise(values: Distinct, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differences of rounded numbers, such as 5.0 - 1.1 and 6.1 - 2.2, part in the last digits."""
    gaps = np.diff(values / 2)
    span = gaps.sum()
    is_noise = gaps < np.minimum(1e-11 * span, 1e-9 * abs(values[1:]))
    if not is_noise.any() or (gaps[~is_noise] < 1e-6 * span).any():
        return values, counts
    starts = np.flatnonzero(np.r_[True, ~is_noise])
    commonest = np.lexsort((-counts, np.r_[0, np.cumsum(~is_noise)]))[starts]
    return values[commonest], np.add.reduceat(counts, starts)


def are_levels(data: Tally) -> bool:
    """Whether the values seen are, near enough, all the values that there are."""
    values, counts, rows, is_whole = data
    distinct = len(values)
    singles = np.count_nonzero(counts == 1)
    if distinct == 1 or (distinct <= _FEW_LEVELS and singles == 0):
        return True
    if are_counts(data):  # a short scale with every step taken, such as a rating
        return distinct <= _LONGEST_SCALE and values[-1] - values[0] < distinct
    if distinct <= _FEW_LEVELS and 3 * singles <= distinct and np.median(counts) >= 3:
        return is_whole or distinct <= 10 or not _is_rounded(data)
    # The share of values seen once estimates the chance that the next is new (Good and Turing).
    # The commonest value is left out, lest a mass of zeros hide a continuous remainder.
    novelty = singles / (rows - counts.max())
    if is_whole:
        return distinct <= _MOST_WHOLE_LEVELS and novelty <= 0.05
    return distinct <= _MOST_UNEVEN_LEVELS and novelty <= 0.01 and not _is_rounded(data)


def are_counts(data: Tally) -> bool:
    """Whether the values are whole, and close enough together to list all that lie between."""
    return data.is_whole and data.values[-1] - data.values[0] <= _WIDEST_COUNTS


def steps(data: Tally) -> Distinct:
    """For each value, the width of what may have been rounded to it."""
    gaps = np.diff(data.values)
    return np.minimum(np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf]), np.median(gaps))


def point_masses(data: Tally, bounds: tuple[float, float]) -> Places:
    """The positions in `data.values`, in order, of those that are to stay point masses."""
    values, counts, rows, is_whole = data
    at_end = np.isin(values, values[[0, -1]])
    suspects = np.flatnonzero((counts > 1) & (at_end | (counts >= rows / 1000)))
    if not len(suspects):
        return suspects
    count = counts[suspects]
    chosen = np.isin(suspects, _piled_on(bounds, data)) | _stand_out(counts, suspects)
    common = count - 3 * np.sqrt(count) > rows / 100
    if common.any() and not are_counts(data) and (is_whole or not _is_rounded(data)):
        chosen |= common
    largest = np.argsort(-count[chosen], kind="stable")[:_MOST_POINT_MASSES]
    return np.sort(suspects[chosen][largest])


def _piled_on(bounds: tuple[float, float], data: Tally) -> list[int]:
    """The positions of values on a bound, unless rounding alone would put as many there."""
    piled = []
    last = len(data.values) - 1
    for bound, places in zip(bounds, ([0, 1, 2], [last, last - 1, last - 2]), strict=True):
        if data.values[places[0]] != bound:
            continue
        if not data.is_whole and last > 2 and _is_rounded(data):
            count, near, far = data.counts[places]
            gaps = np.diff(data.values[places])
            expected = max(7 * near - 3 * far, 0) / 8  # their trend, over half a step
            if gaps[0] / gaps[1] < 1.6 and count < expected + 3 * np.sqrt(expected + near + 1):
                continue
        piled.append(places[0])
    return piled


def _stand_out(counts: Distinct, suspects: Places) -> Bool[np.ndarray, " places"]:
    """Rounding repeats a value about as often as its neighbours; a point mass, far more often."""
    size = min(_NEIGHBOURS + 1, len(counts))
    window = np.clip(suspects - size // 2, 0, len(counts) - size)[:, None] + np.arange(size)
    around = counts[window[window != suspects[:, None]].reshape(len(suspects), size - 1)]
    typical = np.median(around, axis=1)
    # Capped, so that one point mass does not hide the next.
    repeats = np.minimum(around, 3 * typical[:, None] + 2) - 1
    rate = (repeats.sum(axis=1) + 1) / (size - 1)
    by_chance = scipy.special.gammainc(counts[suspects] - 1, rate)  # Poisson's upper tail
    return (counts[suspects] >= 3 * typical) & (by_chance < 0.01 / len(counts))


def _is_rounded(data: Tally) -> bool:
    """Whether the bulk of the values is evenly spaced."""
    gaps = np.diff(data.values)
    weights = np.minimum(data.counts[1:], data.counts[:-1])
    step = np.quantile(gaps, 0.5, weights=weights, method="inverted_cdf")
    # Rounding twice leaves uneven steps: hundredths of an inch become 0.2 or 0.3 mm.
    even = (gaps > step / 1.6) & (gaps < step * 1.6)
    return bool(weights[even].sum() >= 0.8 * weights.sum())
