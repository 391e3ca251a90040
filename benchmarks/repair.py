"""How much closer a repair in the correlation of X comes than one in normal space."""

import warnings

import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import size, table, use_float64

D, TARGETS = size((10, 10), (8, 1))


def errors(sigmas: np.ndarray, seed: int) -> np.ndarray:
    """The distance to a target whose pairs are all attainable, by each way of repairing."""
    marginals = [jp.marginal(stats.lognorm(sigma)) for sigma in sigmas]
    wishes = np.triu(np.random.default_rng(seed).uniform(-0.8, 0.8, (D, D)), 1)
    wishes += wishes.T + np.eye(D)
    target = jp.implied_corr(marginals, wishes)
    in_normal_space = jp.implied_corr(marginals, jp.nearest_corr(wishes))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JaxpolyWarning)
        ours = jp.RandomVector(marginals, target, repair=True).corr
    return np.array([np.linalg.norm(corr - target) for corr in (ours, in_normal_space)])


def run() -> dict[str, str]:
    use_float64()
    rows = []
    for low, high in ((0.1, 0.3), (0.5, 1.0), (0.5, 2.0)):
        found = np.array([errors(np.linspace(low, high, D), seed) for seed in range(TARGETS)])
        ratios = found[:, 0] / found[:, 1]
        rows.append([f"σ from {low} to {high}", f"{ratios.mean():.2f}", f"{ratios.max():.2f}"])
    header = [f"{D} lognormals", f"Mean ratio of {TARGETS} targets", "Worst ratio"]
    return {"repair": table(header, rows)}
