"""The smooth part of a sample, as a density on a mesh that is fine where the data are dense."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._fitting.data.log_density import Binned, Nodes, estimate
from jaxpoly._numerics import normal

Points = Float[np.ndarray, " _points"]  # of any length
Pair = Float[np.ndarray, "2"]  # for the lower end, and the upper

_OUTERMOST = 4  # this many values at each end set the length of the tail
_MOST_GAPS = 8
_MOST_SPREAD = 9  # a repeated value is spread over at most this many points


class Density(NamedTuple):
    """Linear between the nodes."""

    nodes: Nodes
    heights: Nodes
    below: Nodes  # the probability
    tail_lengths: Pair

    def cdf(self, x: Points) -> Points:
        """The probability below x."""
        x = np.clip(x, self.nodes[0], self.nodes[-1])
        cell = np.searchsorted(self.nodes[1:-1], x)
        height = (self.heights[cell] + np.interp(x, self.nodes, self.heights)) / 2
        return self.below[cell] + (x - self.nodes[cell]) * height

    def quantile(self, p: Points) -> tuple[Points, Points]:
        """The values, and the density at each."""
        cell = np.searchsorted(self.below[1:-1], p)
        width = np.diff(self.nodes)[cell]
        rest = (p - self.below[cell]).clip(0)
        start, end = self.heights[cell] * width, self.heights[cell + 1] * width
        reached = np.sqrt(np.maximum(start**2 + 2 * (end - start) * rest, 0))
        share = np.minimum(2 * rest / (start + reached + 1e-300), 1)
        return self.nodes[cell] + width * share, reached / width


def smooth_density(
    values: Points, counts: Points, steps: Points, bounds: tuple[float, float]
) -> Density:
    """The density of distinct, increasing `values`, which were rounded to `steps`."""
    x, weights = _unrounded(values, counts, steps, bounds)
    lengths = tail_lengths(x, weights)
    lengths = np.maximum(lengths, steps[[0, -1]] * (counts[[0, -1]] > 1) / counts[[0, -1]])
    marks = landmarks(values, counts)
    nodes = _mesh(x[[0, -1]], reach(x, counts.sum(), lengths), marks, bounds)
    widths = np.convolve(np.diff(nodes), [0.5, 0.5])
    binned = _shared_among(nodes, x, weights)
    beyond = beyond_data(nodes, x[[0, -1]], lengths, bounds)
    data = Binned(nodes, widths, beyond, binned / counts.sum(), counts.sum())
    heights = estimate(data, marks, bounds) / widths
    below = np.r_[0, np.cumsum(np.diff(nodes) * (heights[1:] + heights[:-1]) / 2)]
    return Density(nodes, heights, below, lengths)


def _shared_among(nodes: Nodes, x: Points, weights: Points) -> Nodes:
    """Linear binning: each weight is split between the two nodes around its point."""
    position = np.interp(x, nodes, np.arange(len(nodes)))
    cell = np.minimum(position.astype(int), len(nodes) - 2)
    ahead = weights * (position - cell)
    return np.bincount(np.r_[cell, cell + 1], np.r_[weights - ahead, ahead], len(nodes))


def tail_lengths(x: Points, weights: Points) -> Pair:
    """At each end, the mean excess of the outermost values over the next."""
    total = np.cumsum(weights)
    ranks = np.arange(min(_OUTERMOST + 1, max(round(total[-1]), 2))) + 0.5
    ends = np.interp(np.stack([ranks, total[-1] - ranks]), total - weights / 2, x)
    return abs(ends[:, :-1] - ends[:, -1:]).mean(axis=1)


def reach(x: Points, rows: float, lengths: Pair) -> Pair:
    """Where the density ends. Any farther, and a heavy tail could hide its variance out there."""
    return x[[0, -1]] + np.minimum(16 * lengths, np.ptp(x) * (0.4 + 4 / rows)) * [-1, 1]


def beyond_data(
    nodes: Nodes, extremes: Pair, lengths: Pair, bounds: tuple[float, float]
) -> Float[np.ndarray, "2 nodes"]:
    """How far each node is below and above the data, on a side where no bound is close."""
    excess = np.maximum([extremes[0] - nodes, nodes - extremes[1]], 0) / lengths[:, None]
    return excess * (abs(extremes - bounds) > 2 * lengths)[:, None]


def landmarks(values: Points, counts: Points) -> Points:
    """Values that are evenly spaced in normal scores, and those beside the emptiest stretches."""
    rows = counts.sum()
    farthest = -normal.ndtri(min(3 / rows, 0.25))
    step = 0.4 if rows < 5000 else 0.2
    z = np.linspace(-farthest, farthest, 2 * int(farthest / step) + 2)
    places = np.unique(np.searchsorted(np.cumsum(counts), rows * normal.ndtr(z)))
    gaps = np.diff(values)
    wide_gaps = []
    for start, stop in itertools.pairwise(places):
        widest = start + gaps[start:stop].argmax()
        part = gaps[widest] / (values[stop] - values[start])
        # The chance of so wide a gap among evenly scattered values.
        if stop - start > 2 and (stop - start) * (1 - part) ** (stop - start - 1) < 1e-6:
            wide_gaps.append((-part, widest))
    before = np.array([place for _, place in sorted(wide_gaps)[:_MOST_GAPS]], dtype=int)
    return values[np.unique(np.r_[places, before, before + 1])]


def _unrounded(
    values: Points, counts: Points, steps: Points, bounds: tuple[float, float]
) -> tuple[Points, Points]:
    """Weighted points, with each repeated value spread evenly over what is rounded to it."""
    copies = np.clip(counts, 1 if len(values) > 1 else _MOST_SPREAD, _MOST_SPREAD).astype(int)
    owner = np.repeat(np.arange(len(values)), copies)
    share = (np.arange(len(owner)) + 0.5 - (np.cumsum(copies) - copies)[owner]) / copies[owner]
    low, high = (np.clip(values + side * steps / 2, *bounds) for side in (-1, 1))
    x = values[owner] + (low - values)[owner] * (1 - share) + (high - values)[owner] * share
    return x, (counts / copies)[owner]


def _mesh(extremes: Pair, widest: Pair, marks: Points, bounds: tuple[float, float]) -> Nodes:
    # Logarithms of the distance to a bound must stay finite.
    inside = np.nextafter(bounds, bounds[::-1])
    near = np.where(np.isfinite(bounds), 0.999 * inside + 0.001 * extremes, inside)
    ends = np.clip(widest, *near)
    edges = np.unique(np.clip(np.r_[ends, extremes, marks], *ends))
    while True:
        # No cell may be far wider than its neighbour, or than its distance from a bound.
        widths = np.diff(edges)
        room = np.minimum(np.r_[np.inf, widths[:-1]], np.r_[widths[1:], np.inf])
        room = np.minimum(room, np.minimum(edges[:-1] - bounds[0], bounds[1] - edges[1:]))
        finer = np.union1d(edges, (edges[:-1] + widths / 2)[widths > np.e * room])
        if len(finer) == len(edges):
            break
        edges = finer
    parts = int(np.clip(500 // len(edges), 2, 16))
    places = np.arange(len(widths) * parts + 1) / parts
    return np.unique(np.interp(places, np.arange(len(edges)), edges))
