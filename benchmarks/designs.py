"""How closely a small design meets its correlation, beside Iman and Conover's method."""

import numpy as np
from scipy import special, stats

import jaxpoly as jp
from benchmarks.common import (
    dense_target,
    duration,
    mixed_marginals,
    once,
    size,
    table,
    use_float64,
)

CASES = size([(100, 10, 10), (1000, 10, 10), (10_000, 50, 2)], [(100, 3, 2)])  # n, d, seeds


def iman_conover(laws: list, normal_corr: np.ndarray, seed: int, n: int) -> np.ndarray:
    """From their paper of 1982, with van der Waerden scores and the correction for chance."""
    scores = np.tile(special.ndtri(np.arange(1, n + 1) / (n + 1)), (len(laws), 1))
    scores = np.random.default_rng(seed).permuted(scores, axis=1)
    chance = np.linalg.cholesky(np.corrcoef(scores))
    scores = np.linalg.cholesky(normal_corr) @ np.linalg.solve(chance, scores)
    middles = (stats.rankdata(scores, axis=1) - 0.5) / n
    return np.transpose([law.ppf(p) for law, p in zip(laws, middles, strict=True)])


def compare(kind: str, n: int, d: int, seeds: int) -> list[str]:
    laws, target = mixed_marginals(d), dense_target(d)
    rv = jp.RandomVector(laws, target, kind=kind)
    normal_corr, cells = np.asarray(rv.normal_corr), []
    for draw in (
        lambda seed: rv.sample(seed, n, method="matched"),
        lambda seed: iman_conover(laws, normal_corr, seed, n),
        lambda seed: rv.sample(seed, n, method="lhs"),
    ):
        times, misses = [], []
        for seed in range(seeds):
            seconds, x = once(lambda draw=draw, seed=seed: draw(seed))
            x = stats.rankdata(x, axis=0) if kind == "spearman" else np.asarray(x)
            times.append(seconds)
            misses.append(abs(np.corrcoef(x.T) - target).max())
        cells.append(f"{np.median(misses):.4f} in {duration(np.median(times[1:]))}")
    return [kind.capitalize(), f"{n:,} × {d}", *cells]


def run() -> dict[str, str]:
    use_float64()
    rows = [compare(kind, *case) for kind in ("pearson", "spearman") for case in CASES]
    return {"designs": table(["Kind", "n × d", '`"matched"`', "Iman–Conover", '`"lhs"`'], rows)}
