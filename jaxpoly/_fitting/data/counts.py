"""Whole numbers in a narrow range: a probability for each, whether it was seen or not."""

import numpy as np
from scipy.special import gammaln

from jaxpoly._fitting.data.log_density import Binned, estimate
from jaxpoly._fitting.data.smooth import Points, beyond_data, landmarks, reach, tail_lengths
from jaxpoly._fitting.data.table import TAIL_ROWS, Tail, levels_table, with_tails
from jaxpoly._fitting.data.ties import Places, Tally
from jaxpoly._tables import steps
from jaxpoly._tables.table import Table

_COMMON = 10  # an extreme value that is seen more often than this is the last there is


def counts_table(data: Tally, masses: Places, bounds: tuple[float, float]) -> Table:
    """The values at the positions `masses` keep their shares; the rest are smoothed."""
    kept = np.isin(np.arange(len(data.values)), masses)
    values, counts = data.values[~kept], data.counts[~kept]
    if len(values) < 3:
        return levels_table(data.values, data.counts, is_whole=True)
    lengths = np.maximum(tail_lengths(values, counts), 1)
    ends = np.clip(reach(values, counts.sum(), lengths).round(), *bounds)
    closed = kept[[0, -1]] | (data.counts[[0, -1]] > _COMMON)
    ends = np.where(closed, data.values[[0, -1]], ends)
    nodes = np.setdiff1d(np.arange(np.ceil(ends[0]), ends[1] + 0.25), data.values[kept])
    seen = np.bincount(np.searchsorted(nodes, values), counts, len(nodes))
    rows = counts.sum()
    outside = beyond_data(nodes, values[[0, -1]], lengths, bounds)
    binned = Binned(nodes, np.ones_like(nodes), outside, seen / rows, float(rows))
    smooth = estimate(binned, landmarks(values, counts), bounds)
    # If the curve is right, it expects about as many new values as there are values seen once.
    if rows * smooth[seen == 0].sum() > 5 + 2 * np.count_nonzero(counts == 1):
        return levels_table(data.values, data.counts, is_whole=True)
    order = np.argsort(np.r_[nodes, data.values[kept]])
    levels = np.r_[nodes, data.values[kept]][order]
    shares = np.r_[rows * _blended(smooth, seen), data.counts[kept]][order]
    return _with_open_tails(levels, shares, data.values, closed, lengths, bounds)


def _with_open_tails(
    levels: Points,
    shares: Points,
    seen: Points,
    closed: np.ndarray,
    lengths: Points,
    bounds: tuple[float, float],
) -> Table:
    """List the levels that are seen or likely; a tail stands for the others at an open end."""
    beyond = np.minimum(np.cumsum(shares), np.cumsum(shares[::-1])[::-1])
    listed = np.flatnonzero((beyond > TAIL_ROWS) | np.isin(levels, seen))
    start, stop = listed[0], listed[-1] + 1
    levels = levels[start:stop]
    is_open = ~closed & (abs(levels[[0, -1]] - bounds) > 1)
    outside = np.maximum([shares[:start].sum(), shares[stop:].sum()], TAIL_ROWS / 10) * is_open
    edges = steps.thresholds(shares[start:stop], *outside)
    tails: dict[int, Tail] = {}
    for side in np.flatnonzero(is_open):
        z, x = (edges[-1], levels[-1] + 0.5) if side else (edges[0], levels[0] - 0.5)
        tails[int(side)] = Tail(z, x, slope=lengths[side] / abs(z))
    return with_tails([steps.constant_rows(edges, levels)], tails, levels, bounds, is_whole=True)


def _blended(smooth: Points, seen: Points) -> Points:
    """The curve, counted as so many more observations as make those that were seen likeliest."""
    rows = seen.sum()
    extra = rows * np.geomspace(1e-3, 1e3, 25)
    prior = extra[:, None] * smooth[seen > 0] + 1e-300
    evidence = (gammaln(prior + seen[seen > 0]) - gammaln(prior)).sum(axis=1)
    best = extra[np.argmax(evidence + gammaln(extra) - gammaln(extra + rows))]
    return (seen + best * smooth) / (rows + best)
