"""Importance sampling: the weighted share of a mixture's draws that fail."""

from typing import NamedTuple

import numpy as np

from jaxpoly._reliability.limit_state import LimitState, PerPoint, Points
from jaxpoly._reliability.mixture import Mixture

_LEAST_GROUPS = 64  # from whose means a standard error is taken


class Sampled(NamedTuple):
    """An estimate of the probability, and the draws behind it."""

    mean: float
    stderr: float
    effective: float  # the number of equally weighted failures that would be as good
    draws: int
    failures: Points  # as many of them as fit in memory
    weights: PerPoint  # theirs, in proportion
    last_batch: tuple[Points, PerPoint]  # of draws, with their margins


def sample(state: LimitState, rng: np.random.Generator, mixture: Mixture, n: float) -> Sampled:
    """From about `n` draws of the mixture, in whole blocks."""
    group = _group_size(state.rows, n)
    log_weights = []  # of every draw, with -inf for a safe one
    failures = []
    failures_log_weights = []
    remaining = n
    while True:
        u = mixture.draw(rng, state.batch(remaining), group)
        margins = state.margins(u)
        failed = margins <= 0
        new_failures = u[failed]
        logs = np.full(len(u), -np.inf)
        logs[failed] = mixture.log_weights(new_failures)
        log_weights.append(logs)
        if sum(map(len, failures)) < state.most_points:
            failures.append(new_failures)
            failures_log_weights.append(logs[failed])
        remaining -= len(u)
        if remaining <= state.rows / 2:
            break

    logs = np.concatenate(log_weights)
    kept = np.concatenate(failures)
    kept_logs = np.concatenate(failures_log_weights)
    if not len(kept):
        return Sampled(0.0, np.inf, 0.0, len(logs), kept, kept_logs, (u, margins))
    unit = np.exp(logs.max())  # of the weights, which could underflow
    weights = np.exp(logs - logs.max())
    group_means = weights.reshape(-1, group).mean(axis=1)
    return Sampled(
        mean=unit * group_means.mean(),
        stderr=unit * (group_means.std(ddof=1) / len(group_means) ** 0.5),
        effective=weights.sum() ** 2 / (weights @ weights),
        draws=len(logs),
        failures=kept,
        weights=np.exp(kept_logs - kept_logs.max()),
        last_batch=(u, margins),
    )


def _group_size(rows: int, n: float) -> int:
    """How many draws to stratify together. Only whole groups are independent of one another."""
    group = rows
    while group > 1 and n < _LEAST_GROUPS * group:
        group //= 2
    return group
