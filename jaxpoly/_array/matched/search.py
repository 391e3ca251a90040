"""Arranging each column's strata so that the sample has a given correlation.

First Iman and Conover's method comes near it, and then swaps within columns close the gap. Both
move the ranks of a true draw only a little, so the copula stays.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxpoly._array.matched.statistic import Rows, Sample, Statistic

Strata = Int[np.ndarray, "n d"]  # each column is a permutation
Square = Float[np.ndarray, "d d"]

_CLOSE_ENOUGH = 8e-4  # the miss of a correlation that is left alone

# Iman and Conover's method is repeated while the miss shrinks to this share of itself.
_MOST_CORRECTIONS = 20
_CORRECTION_PROGRESS = 0.9

# Swaps go on while the loss shrinks to this share of itself within `_PATIENCE` sweeps.
_MOST_SWEEPS = 200
_PATIENCE = 8
_SWEEP_PROGRESS = 0.98
_LEAST_GAIN = 1e-14  # in the loss; less is rounding

# Swaps that are weighed at once.
_LEAST_CANDIDATES = 16
_MOST_CANDIDATES = 1024
_PAIRED_CANDIDATES = 256  # the best, which are also weighed two at a time

_WORK = 2**28  # changes of one correlation that are weighed in all; a few seconds
# Two variables with ties can correct their pair only in coarse steps, so that pair comes first.
_TIED_WEIGHT = 100


def arranged(
    statistic: Statistic, target: Square, scores: Sample, normal: Square, rng: np.random.Generator
) -> tuple[Strata, Square]:
    """The stratum of each value, and by how much each correlation then exceeds its target."""
    strata, miss = _iman_conover(statistic, target, scores, normal)
    swapper = _Swapper(statistic, strata, miss)
    swapper.run(rng)
    return swapper.strata, swapper.miss


def _iman_conover(
    statistic: Statistic, target: Square, scores: Sample, normal: Square
) -> tuple[Strata, Square]:
    """Iman and Conover's method, repeated with the normals' correlation corrected by the miss."""
    centred = scores - scores.mean(axis=0)
    white = centred @ _power(centred.T @ centred, -0.5)

    def attempt(normal: Square) -> tuple[Strata, Square]:
        # Of all square roots, the symmetric ones move the scores least.
        correlated = white @ _power(normal, 0.5)
        strata = np.argsort(np.argsort(correlated, axis=0), axis=0)  # their ranks
        miss = statistic.of(np.take_along_axis(statistic.terms, strata, axis=0)) - target
        np.fill_diagonal(miss, 0)
        return strata, miss

    strata, miss = attempt(normal)
    for _ in range(_MOST_CORRECTIONS):
        if abs(miss).max() <= _CLOSE_ENOUGH:
            break
        normal = normal - statistic.stride(normal) * miss
        new_strata, new_miss = attempt(normal)
        if np.linalg.norm(new_miss) > _CORRECTION_PROGRESS * np.linalg.norm(miss):
            break
        strata, miss = new_strata, new_miss
    return strata, miss


def _power(matrix: Square, exponent: float) -> Square:
    """A power of a symmetric matrix, within the directions whose eigenvalues are positive."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * abs(values[-1])
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


class _Swapper:
    """Swaps values within columns, for as long as that lowers the weighted squares of the miss."""

    def __init__(self, statistic: Statistic, strata: Strata, miss: Square):
        self.statistic = statistic
        self.strata = strata
        self.miss = miss
        self.terms = np.take_along_axis(statistic.terms, strata, axis=0)
        has_ties = np.any(np.diff(statistic.terms, axis=0) == 0, axis=0)
        self.weights = np.where(np.outer(has_ties, has_ties), _TIED_WEIGHT, 1.0)
        np.fill_diagonal(self.weights, 0)

    def run(self, rng: np.random.Generator) -> None:
        d = len(self.miss)
        affordable = _WORK // (d * d * self.statistic.swap_cost)  # candidates, for each column
        candidates = int(np.clip(affordable // _PATIENCE, _LEAST_CANDIDATES, _MOST_CANDIDATES))
        sweeps = np.clip(affordable // candidates, 1, _MOST_SWEEPS)
        losses = []
        for _ in range(sweeps):
            loss = self._loss()
            losses.append(loss)
            has_stalled = len(losses) > _PATIENCE and loss > _SWEEP_PROGRESS * losses[-_PATIENCE]
            if loss == 0 or has_stalled:
                return
            self._sweep(candidates, rng)

    def _loss(self) -> float:
        excess = np.maximum(abs(self.miss) - _CLOSE_ENOUGH, 0)
        return np.sum(self.weights * excess**2)

    def _sweep(self, candidates: int, rng: np.random.Generator) -> None:
        for column in range(len(self.miss)):
            if abs(self.miss[column]).max() > _CLOSE_ENOUGH:
                row_of_stratum = np.argsort(self.strata[:, column])
                a, b = row_of_stratum[_near_pairs(len(self.strata), candidates, rng)]
                differ = self.terms[a, column] != self.terms[b, column]
                if differ.any():
                    self._improve(column, a[differ], b[differ])

    def _improve(self, column: int, a: Rows, b: Rows) -> None:
        """Make the best swap of a row in `a` with its row in `b` while one helps, and then two."""
        changes = self.statistic.changes(self.terms, column, a, b)
        weights = self.weights[column]
        # A change c to a miss m adds c² + 2cm to its square.
        squares = changes**2 @ weights
        while True:
            effects = squares + 2 * changes @ (weights * self.miss[column])
            best = np.argmin(effects)
            if effects[best] > -_LEAST_GAIN:
                break
            self._swap_if_better(column, a[[best]], b[[best]])
            squares[best] = np.inf  # so that it is not tried again

        # Two swaps may help together, though neither does alone.
        few = np.argsort(effects)[:_PAIRED_CANDIDATES]
        interactions = 2 * (changes[few] * weights) @ changes[few].T
        joint_effects = effects[few, None] + effects[few] + interactions
        np.fill_diagonal(joint_effects, np.inf)
        if joint_effects.min() < 0:
            first, second = np.unravel_index(np.argmin(joint_effects), joint_effects.shape)
            two = few[[first, second]]
            self._swap_if_better(column, a[two], b[two])

    def _swap_if_better(self, column: int, a: Rows, b: Rows) -> None:
        """Keep these swaps only if they still help: earlier ones may have altered what they do."""
        moved = np.concatenate([a, b])
        old_terms = self.terms[moved, column]
        old_strata = self.strata[moved, column]
        miss = self.miss[column].copy()
        for pair in np.stack([a, b], axis=1):
            if self.terms[pair[0], column] != self.terms[pair[1], column]:
                miss += self.statistic.changes(self.terms, column, pair[:1], pair[1:])[0]
                self.terms[pair, column] = self.terms[pair[::-1], column]
                self.strata[pair, column] = self.strata[pair[::-1], column]
        miss[column] = 0
        if (miss**2 - self.miss[column] ** 2) @ self.weights[column] < 0:
            self.miss[column] = miss
            self.miss[:, column] = miss
        else:
            self.terms[moved, column] = old_terms
            self.strata[moved, column] = old_strata


def _near_pairs(n: int, count: int, rng: np.random.Generator) -> Int[np.ndarray, "2 count"]:
    """Strata at most a quarter of the range apart, and mostly far closer."""
    widest = max(n / 4, 1)
    gap = (widest ** rng.random(count)).astype(int)
    # Tails are tried more often: there a small step in rank does most for Pearson's correlation.
    place = np.sin(np.pi / 2 * rng.random(count)) ** 2
    low = (place * (n - gap)).astype(int)
    return np.stack([low, np.minimum(low + gap, n - 1)])
