"""A sample's own correlation, and how it changes when two rows swap their values in one column."""

import abc

import numpy as np
from jaxtyping import Float, Int

from jaxpoly._fitting.data.correlation import correlation
from jaxpoly._numerics import normal

Sample = Float[np.ndarray, "n d"]
Rows = Int[np.ndarray, " swaps"]


class Statistic(abc.ABC):
    """A kind of correlation. It sees `terms`, which stand for the values and move with them."""

    terms: Sample  # by stratum
    swap_cost: int = 1  # of weighing a swap, for each variable

    def stride(self, normal: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d d"]:
        """Roughly how far the normals' correlation must move for each unit of this one."""
        return np.ones_like(normal)

    @abc.abstractmethod
    def of(self, terms: Sample) -> Float[np.ndarray, "d d"]:
        """The correlation matrix; 0 for a column that does not vary."""

    @abc.abstractmethod
    def changes(self, terms: Sample, column: int, a: Rows, b: Rows) -> Float[np.ndarray, "swaps d"]:
        """What each swap alone would add to the column's correlations with the others."""


class Product(Statistic):
    """Pearson's correlation of some function of each value."""

    def __init__(self, values: Sample):
        spread = np.ptp(values, axis=0)
        unit = (values - values[0]) / np.where(spread > 0, spread, 1)
        centred = unit - unit.mean(axis=0)
        self.terms = centred / np.where(spread > 0, np.linalg.norm(centred, axis=0), 1)

    def of(self, terms: Sample) -> Float[np.ndarray, "d d"]:
        return terms.T @ terms

    def changes(self, terms: Sample, column: int, a: Rows, b: Rows) -> Float[np.ndarray, "swaps d"]:
        difference = terms[a] - terms[b]
        return -difference[:, [column]] * difference


class Concordance(Statistic):
    """Kendall's tau-b."""

    def __init__(self, values: Sample):
        self.terms = _mid_ranks(values)
        untied = [_untied_pairs(column) for column in values.T]
        self._root_of_untied = np.sqrt(np.maximum(untied, 1))
        self.swap_cost = 1 + len(values) // 16  # a swap passes about one row in so many

    def stride(self, normal: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d d"]:
        # The slope of ρ = sin(πτ / 2).
        return np.pi / 2 * np.sqrt(np.maximum(1 - normal**2, 0))

    def of(self, terms: Sample) -> Float[np.ndarray, "d d"]:
        return np.nan_to_num(correlation(list(terms.T), "kendall"))

    def changes(self, terms: Sample, column: int, a: Rows, b: Rows) -> Float[np.ndarray, "swaps d"]:
        # Only the rows whose values lie between the two change their order with them.
        own = terms[:, column]
        order_change = np.sign(own[b, None] - own) - np.sign(own[a, None] - own)
        swap, row = np.nonzero(order_change)
        side_of_a = np.sign(terms[a[swap]] - terms[row])
        side_of_b = np.sign(terms[b[swap]] - terms[row])
        by_row = order_change[swap, row, None] * (side_of_a - side_of_b)
        first_of_each_swap = np.searchsorted(swap, np.arange(len(a)))
        counts = np.add.reduceat(by_row, first_of_each_swap)
        return counts / (self._root_of_untied[column] * self._root_of_untied)


def statistic_of(kind: str, values: Sample) -> Statistic:
    """The statistic of this kind, for columns of these values in the order of their strata."""
    if kind == "kendall":
        return Concordance(values)
    if kind == "normal":
        scores = normal.ndtri(middles(len(values)))
        return Product(np.broadcast_to(scores[:, None], values.shape))
    if kind == "spearman":
        return Product(_mid_ranks(values))
    return Product(values)


def middles(n: int) -> Float[np.ndarray, " n"]:
    """The middles of n equal strata of probability."""
    return (np.arange(n) + 0.5) / n


def _untied_pairs(column: np.ndarray) -> float:
    _, counts = np.unique(column, return_counts=True)
    return (len(column) ** 2 - np.sum(counts**2)) / 2


def _mid_ranks(values: Sample) -> Sample:
    """The rank of each value in its column. Values that tie share the middle of their ranks."""

    def ranked(column: np.ndarray) -> np.ndarray:
        _, level, counts = np.unique(column, return_inverse=True, return_counts=True)
        return (np.cumsum(counts) - counts / 2)[level]

    return np.stack([ranked(column) for column in values.T], axis=1)
