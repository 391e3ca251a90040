"""A sample's own correlation, and how it changes when two rows swap their values in one column."""

import abc

import numpy as np
from jaxtyping import Float, Int

from jaxpoly._fitting.data.correlation import correlation
from jaxpoly._numerics import normal

Sample = Float[np.ndarray, "n d"]
Rows = Int[np.ndarray, " swaps"]


class Statistic(abc.ABC):
    """It sees a sample through `terms`, which stand for the values and move with them."""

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
        self.terms, n = _mid_ranks(values), len(values)
        tied = [np.sum(np.unique(column, return_counts=True)[1] ** 2) for column in values.T]
        self._root_of_untied = np.sqrt(np.maximum((n**2 - np.array(tied)) / 2, 1))
        self.swap_cost = 1 + n // 16

    def stride(self, normal: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d d"]:
        return np.pi / 2 * np.sqrt(np.maximum(1 - normal**2, 0))

    def of(self, terms: Sample) -> Float[np.ndarray, "d d"]:
        return np.nan_to_num(correlation(list(terms.T), "kendall"))

    def changes(self, terms: Sample, column: int, a: Rows, b: Rows) -> Float[np.ndarray, "swaps d"]:
        # Only the rows whose values lie between the two change their order with them.
        own = terms[:, column]
        turn = np.sign(own[b, None] - own) - np.sign(own[a, None] - own)
        swap, row = np.nonzero(turn)
        sides = np.sign(terms[a[swap]] - terms[row]) - np.sign(terms[b[swap]] - terms[row])
        starts = np.searchsorted(swap, np.arange(len(a)))
        counts = np.add.reduceat(turn[swap, row, None] * sides, starts)
        return counts / (self._root_of_untied[column] * self._root_of_untied)


def statistic_of(kind: str, values: Sample) -> Statistic:
    """For columns that hold these values, in the order of their strata."""
    if kind == "kendall":
        return Concordance(values)
    if kind == "normal":
        return Product(np.broadcast_to(normal.ndtri(middles(len(values)))[:, None], values.shape))
    return Product(_mid_ranks(values) if kind == "spearman" else values)


def middles(n: int) -> Float[np.ndarray, " n"]:
    """Of n equal strata of probability."""
    return (np.arange(n) + 0.5) / n


def _mid_ranks(values: Sample) -> Sample:
    def ranked(column: np.ndarray) -> np.ndarray:
        _, level, counts = np.unique(column, return_inverse=True, return_counts=True)
        return (np.cumsum(counts) - counts / 2)[level]

    return np.stack([ranked(column) for column in values.T], axis=1)
