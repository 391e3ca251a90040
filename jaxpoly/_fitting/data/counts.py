"""Whole numbers in a narrow range: a probability for each, whether it was seen or not."""

import numpy as np
import scipy.special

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
        return levels_table(data.values, data.counts, True)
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
        return levels_table(data.values, data.counts, True)
    order = np.argsort(np.r_[nodes, data.values[kept]])
    levels = np.r_[nodes, data.values[kept]][order]
    shares = np.r_[rows * _blended(smooth, seen), data.counts[kept]][order]

    beyond = np.minimum(np.cumsum(shares), np.cumsum(shares[::-1])[::-1])
    listed = np.flatnonzero((beyond > TAIL_ROWS) | np.isin(levels, data.values))
    start, stop = listed[0], listed[-1] + 1
    levels, is_open = levels[start:stop], ~closed & (abs(levels[listed[[0, -1]]] - bounds) > 1)
    outside = np.maximum([shares[:start].sum(), shares[stop:].sum()], TAIL_ROWS / 10) * is_open
    edges = steps.thresholds(shares[start:stop], *outside)
    tails: dict[int, Tail] = {}
    for side in np.flatnonzero(is_open):
        slope = lengths[side] / abs(edges[-side])
        tails[int(side)] = Tail(edges[-side], levels[-side] + side - 0.5, slope)
    return with_tails([steps.constant_rows(edges, levels)], tails, levels, bounds, True)


def _blended(smooth: Points, seen: Points) -> Points:
    """The curve, counted as so many more observations as make those that were seen likeliest."""
    rows, gammaln = seen.sum(), scipy.special.gammaln
    extra = rows * np.geomspace(1e-3, 1e3, 25)
    prior = extra[:, None] * smooth[seen > 0] + 1e-300
    evidence = (gammaln(prior + seen[seen > 0]) - gammaln(prior)).sum(axis=1)
    best = extra[np.argmax(evidence + gammaln(extra) - gammaln(extra + rows))]
    return (seen + best * smooth) / (rows + best)
