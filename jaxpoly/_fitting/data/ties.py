"""What the repeats in a sample mean: levels, point masses, or mere rounding."""

from typing import NamedTuple

import numpy as np
import scipy.special

_FEW_LEVELS = 20
_MOST_UNEVEN_LEVELS = 100
_MOST_WHOLE_LEVELS = 500
_MOST_POINT_MASSES = 40  # with the smooth pieces, these fit in a table of the usual size
_NEIGHBOURS = 8


class Tally(NamedTuple):
    values: np.ndarray  # distinct and increasing
    counts: np.ndarray
    rows: int
    is_whole: bool


def tally(sample: np.ndarray) -> Tally:
    values, counts = np.unique(sample, return_counts=True)
    # From 2⁵³ on every float is whole, which then says nothing about the data.
    is_whole = max(-values[0], values[-1]) < 2**53 and (values == np.floor(values)).all()
    return Tally(values + 0.0, counts, len(sample), bool(is_whole))  # the sum turns -0.0 into 0.0


def are_levels(data: Tally) -> bool:
    """Whether the values seen are, near enough, all the values that there are."""
    values, counts, rows, is_whole = data
    distinct, singles = len(values), np.count_nonzero(counts == 1)
    if distinct > _MOST_WHOLE_LEVELS:
        return False
    if distinct <= _FEW_LEVELS and (
        distinct == 1 or singles == 0 or (3 * singles <= distinct and np.median(counts) >= 3)
    ):
        return True
    # The share of values seen once estimates the chance that the next is new (Good and Turing).
    # The commonest value is left out, lest a mass of zeros hide a continuous remainder.
    novelty = singles / (rows - counts.max())
    if is_whole:
        return novelty <= 0.05 or values[-1] - values[0] <= _FEW_LEVELS
    return distinct <= _MOST_UNEVEN_LEVELS and novelty <= 0.01 and not _is_rounded(data)


def point_masses(data: Tally, bounds: tuple[float, float]) -> np.ndarray:
    """The positions in `data.values`, in order, of those that are to stay point masses."""
    values, counts, rows, is_whole = data
    at_end = np.isin(values, values[[0, -1]])
    suspects = np.flatnonzero((counts > 1) & (at_end | (counts >= rows / 1000)))
    if not len(suspects):
        return suspects
    count = counts[suspects]
    chosen = np.isin(values[suspects], bounds) | _stand_out(counts, suspects)
    common = count - 3 * np.sqrt(count) > rows / 100
    if common.any() and (is_whole or not _is_rounded(data)):
        chosen |= common
    largest = np.argsort(-count[chosen], kind="stable")[:_MOST_POINT_MASSES]
    return np.sort(suspects[chosen][largest])


def _stand_out(counts: np.ndarray, suspects: np.ndarray) -> np.ndarray:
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
    gaps, weights = np.diff(data.values), np.minimum(data.counts[1:], data.counts[:-1])
    step = np.quantile(gaps, 0.5, weights=weights, method="inverted_cdf")
    # Rounding twice leaves uneven steps: hundredths of an inch become 0.2 or 0.3 mm.
    even = (gaps > step / 1.6) & (gaps < step * 1.6)
    return bool(weights[even].sum() >= 0.8 * weights.sum())
