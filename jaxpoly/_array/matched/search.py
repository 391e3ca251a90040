"""Arranging each column's strata so that the sample has a given correlation.

Both stages move the ranks of a true draw only a little, so the copula stays.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxpoly._array.matched.statistic import Rows, Sample, Statistic

Strata = Int[np.ndarray, "n d"]  # each column is a permutation
Square = Float[np.ndarray, "d d"]

_CLOSE_ENOUGH = 8e-4
_MOST_STEERS, _MOST_SWEEPS = 20, 200
_PATIENCE = 8  # sweeps in which the miss must shrink
_CANDIDATES, _IN_TWOS = 1024, 256  # swaps that are weighed at once: alone, and with each other
_WORK = 2**28  # changes of one correlation that are weighed in all; a few seconds
# Two variables with ties can correct their pair only in coarse steps, so that pair comes first.
_TIED_WEIGHT = 100


def arranged(
    statistic: Statistic, target: Square, scores: Sample, normal: Square, rng: np.random.Generator
) -> tuple[Strata, Square]:
    """The stratum of each value, and by how much each correlation then exceeds its target."""
    swapper = _Swapper(statistic, *_steered(statistic, target, scores, normal))
    swapper.run(rng)
    return swapper.strata, swapper.miss


def _steered(
    statistic: Statistic, target: Square, scores: Sample, normal: Square
) -> tuple[Strata, Square]:
    """Iman and Conover's method, repeated with the normals' correlation corrected by the miss."""
    centred = scores - scores.mean(axis=0)
    white = centred @ _power(centred.T @ centred, -0.5)

    def attempt(normal: Square) -> tuple[Strata, Square]:
        # Of all square roots, the symmetric ones move the scores least.
        strata = np.argsort(np.argsort(white @ _power(normal, 0.5), axis=0), axis=0)
        miss = statistic.of(np.take_along_axis(statistic.terms, strata, axis=0)) - target
        np.fill_diagonal(miss, 0)
        return strata, miss

    strata, miss = attempt(normal)
    for _ in range(_MOST_STEERS):
        if abs(miss).max() <= _CLOSE_ENOUGH:
            break
        normal = normal - statistic.stride(normal) * miss
        further, remaining = attempt(normal)
        if np.linalg.norm(remaining) > 0.9 * np.linalg.norm(miss):
            break
        strata, miss = further, remaining
    return strata, miss


def _power(matrix: Square, exponent: float) -> Square:
    """Within the directions whose eigenvalues are positive."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * abs(values[-1])
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


class _Swapper:
    """Swaps values within columns, for as long as that lowers the weighted squares of the miss."""

    def __init__(self, statistic: Statistic, strata: Strata, miss: Square):
        self.statistic, self.strata, self.miss = statistic, strata, miss
        self.terms = np.take_along_axis(statistic.terms, strata, axis=0)
        tied = np.any(np.diff(statistic.terms, axis=0) == 0, axis=0)
        self.weights = np.where(np.outer(tied, tied), _TIED_WEIGHT, 1.0) * (1 - np.eye(len(miss)))

    def run(self, rng: np.random.Generator) -> None:
        n, d = self.strata.shape
        affordable = _WORK // (d * d * self.statistic.swap_cost)
        count, losses = int(np.clip(affordable // _PATIENCE, 16, _CANDIDATES)), []
        for _ in range(np.clip(affordable // count, 1, _MOST_SWEEPS)):
            losses.append(np.sum(self.weights * np.maximum(abs(self.miss) - _CLOSE_ENOUGH, 0) ** 2))
            stalled = len(losses) > _PATIENCE and losses[-1] > 0.98 * losses[-_PATIENCE]
            if losses[-1] == 0 or stalled:
                return
            for column in range(d):
                if abs(self.miss[column]).max() > _CLOSE_ENOUGH:
                    rows = np.argsort(self.strata[:, column])[_near_pairs(n, count, rng)]
                    self._improve(column, rows)

    def _improve(self, column: int, rows: Int[np.ndarray, "2 count"]) -> None:
        """Make the best of these swaps while one helps, and then the best two at once."""
        a, b = rows[:, self.terms[rows[0], column] != self.terms[rows[1], column]]
        if not len(a):
            return
        changes, weight = self.statistic.changes(self.terms, column, a, b), self.weights[column]
        sizes = changes**2 @ weight
        while True:
            effects = sizes + 2 * changes @ (weight * self.miss[column])
            best = np.argmin(effects)
            if effects[best] > -1e-14:
                break
            self._try(column, a[[best]], b[[best]])
            sizes[best] = np.inf

        few = np.argsort(effects)[:_IN_TWOS]
        both = effects[few, None] + effects[few] + 2 * (changes[few] * weight) @ changes[few].T
        np.fill_diagonal(both, np.inf)
        if both.min() < 0:
            two = few[list(divmod(np.argmin(both), len(few)))]
            self._try(column, a[two], b[two])

    def _try(self, column: int, a: Rows, b: Rows) -> None:
        """Keep these swaps only if they still help: earlier ones may have altered what they do."""
        moved, after = np.concatenate([a, b]), self.miss[column].copy()
        before = self.terms[moved, column], self.strata[moved, column]
        for rows in np.stack([a, b], axis=1):
            if self.terms[rows[0], column] != self.terms[rows[1], column]:
                after += self.statistic.changes(self.terms, column, rows[:1], rows[1:])[0]
                for array in (self.terms, self.strata):
                    array[rows, column] = array[rows[::-1], column]
        after[column] = 0
        if (after**2 - self.miss[column] ** 2) @ self.weights[column] < 0:
            self.miss[column] = self.miss[:, column] = after
        else:
            self.terms[moved, column], self.strata[moved, column] = before


def _near_pairs(n: int, count: int, rng: np.random.Generator) -> Int[np.ndarray, "2 count"]:
    """Strata at most a quarter of the range apart, and mostly far closer."""
    gap = (max(n / 4, 1) ** rng.random(count)).astype(int)
    # Tails are tried more often: there a small step in rank does most for Pearson's correlation.
    low = (np.sin(np.pi / 2 * rng.random(count)) ** 2 * (n - gap)).astype(int)
    return np.stack([low, np.minimum(low + gap, n - 1)])
