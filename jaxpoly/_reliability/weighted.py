"""Importance sampling: the weighted share of a mixture's draws that fail."""

from typing import NamedTuple

import numpy as np

from jaxpoly._reliability.limit_state import LimitState, PerPoint, Points
from jaxpoly._reliability.mixture import Mixture

_LEAST_GROUPS = 64  # from whose means a standard error is taken


class Weighted(NamedTuple):
    mean: float
    stderr: float
    effective: float  # the number of equally weighted failures that would be as good
    draws: int
    failures: Points  # as many of them as fit in memory
    weights: PerPoint  # theirs, in proportion
    last: tuple[Points, PerPoint]  # batch of draws, and their margins


def sample(state: LimitState, rng: np.random.Generator, mixture: Mixture, n: float) -> Weighted:
    group, logs, failures, kept = state.rows, [], [], []
    while group > 1 and n < _LEAST_GROUPS * group:
        group //= 2
    while True:
        u = mixture.draw(rng, state.batch(n), group)
        last = u, state.margins(u)
        failed, n = last[1] <= 0, n - len(u)
        logs.append(np.full(len(u), -np.inf))
        u = u[failed]
        logs[-1][failed] = mixture.log_weights(u)
        if sum(map(len, failures)) < state.most_points:
            failures.append(u)
            kept.append(logs[-1][failed])
        if n <= state.rows / 2:
            break
    logs, failures, kept = map(np.concatenate, (logs, failures, kept))
    if not len(failures):
        return Weighted(0.0, np.inf, 0.0, len(logs), failures, kept, last)
    largest = logs.max()
    weights = np.exp(logs - largest)
    means = weights.reshape(-1, group).mean(axis=1)
    mean, stderr = np.exp(largest) * np.array([means.mean(), means.std(ddof=1) / len(means) ** 0.5])
    effective = weights.sum() ** 2 / (weights @ weights)
    return Weighted(mean, stderr, effective, len(logs), failures, np.exp(kept - kept.max()), last)
