"""The correlation matrix of data, each pair from the rows that have both of its values."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpoly._fitting.data.columns import Column
from jaxpoly._numerics import normal

Codes = Int[np.ndarray, " rows"]

FEWEST_ROWS = 5  # fewer shared rows than this say nothing about a correlation
_BLOCK = 2**22  # entries held at once


def correlation(columns: list[Column], kind: str) -> Float[np.ndarray, "d d"]:
    """Columns have NaN for what is missing. So has the result, for a pair with no correlation."""
    present = [~np.isnan(column) for column in columns]
    if kind == "pearson":
        corr, by_pair = _pearson(columns)
        codes = []
    else:
        codes = [_codes(column, seen) for column, seen in zip(columns, present, strict=True)]
        corr, by_pair = np.eye(len(columns)), np.ones((len(columns),) * 2, dtype=bool)
        if kind != "kendall":
            # Ranks depend on the rows, so only columns that lack the same rows can share them.
            patterns: dict[bytes, list[int]] = {}
            for index, seen in enumerate(present):
                patterns.setdefault(np.packbits(seen).tobytes(), []).append(index)
            for group in patterns.values():
                scores = [_scores(codes[index][present[index]], kind) for index in group]
                corr[np.ix_(group, group)], by_pair[np.ix_(group, group)] = _pearson(scores)
                if len(scores[0]) < min(FEWEST_ROWS, len(columns[0])):
                    corr[np.ix_(group, group)] = np.nan
    for i, j in zip(*np.nonzero(np.triu(by_pair, 1)), strict=True):
        shared = present[i] & present[j]
        first, second = ((codes or columns)[index][shared] for index in (i, j))
        enough = len(first) >= min(FEWEST_ROWS, len(shared))
        corr[i, j] = corr[j, i] = _of_pair(first, second, kind) if enough else np.nan
    np.fill_diagonal(corr, 1)
    return np.clip(corr, -1, 1)


def _of_pair(first: Column | Codes, second: Column | Codes, kind: str) -> float:
    if first.min() == first.max() or second.min() == second.max():
        return np.nan
    if kind == "kendall":
        from scipy import stats  # slow to import

        # The p-value is not used, and its exact form is slow.
        tau: Any = stats.kendalltau(
            first, second, method="asymptotic" if len(first) > 2 else "auto"
        )
        return tau.statistic
    a, b = (_centred(x if kind == "pearson" else _scores(x, kind)) for x in (first, second))
    return float(a @ b / np.sqrt((a @ a) * (b @ b)))


def _pearson(columns: list[Column]) -> tuple[Float[np.ndarray, "d d"], Bool[np.ndarray, "d d"]]:
    """All pairs by matrix products, and the pairs for which those cannot be trusted."""
    d, rows = len(columns), len(columns[0])
    centred = [_centred(column) for column in columns]
    shared, sums, squares, products = np.zeros((4, d, d))
    step = max(_BLOCK // d, 1)
    for start, stop in itertools.pairwise([*range(0, rows, step), rows]):
        block = np.stack([column[start:stop] for column in centred])
        if (missing := np.isnan(block)).any():
            block[missing], seen = 0, (~missing).astype(float)
            shared += seen @ seen.T
        else:
            seen = np.ones((1, stop - start))
            shared += stop - start
        sums += block @ seen.T
        squares += block**2 @ seen.T
        products += block @ block.T
    with np.errstate(all="ignore"):
        spread = squares - sums**2 / shared
        corr = (products - sums * sums.T / shared) / np.sqrt(spread * spread.T)
    # The difference cancels where a column hardly varies over the rows that a pair shares.
    doubtful = ~(spread > 1e-6 * squares) | (shared < FEWEST_ROWS)
    return corr, doubtful | doubtful.T


def _centred(column: Column) -> Column:
    """Centred, and scaled so that no square can overflow."""
    low, high = np.nanmin(column), np.nanmax(column)
    unit = (column - low) / (high - low or 1)
    return unit - np.nanmean(unit)


def _codes(column: Column, present: Bool[np.ndarray, " rows"]) -> Codes:
    """Each value's place among the distinct ones: sorted once, it ranks any subset of the rows."""
    codes = np.zeros(len(column), dtype=np.intp)
    codes[present] = np.unique(column[present], return_inverse=True)[1]
    return codes


def _scores(codes: Codes, kind: str) -> Column:
    counts = np.bincount(codes)
    middle = (np.cumsum(counts) - counts / 2) / len(codes)
    return (normal.ndtri(middle) if kind == "normal" else middle)[codes]
