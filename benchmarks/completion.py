"""`complete=True` on several patterns of stated pairs."""

import functools

import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import dense_target, duration, once, size, table, use_float64

D = size(500, 12)


def patterns() -> dict[str, np.ndarray]:
    """Targets with NaN for the pairs that are not stated."""
    lag = abs(np.subtract.outer(np.arange(D), np.arange(D)))
    around = np.minimum(lag, D - lag)
    chance = np.triu(np.random.default_rng(0).random((D, D)), 1)
    return {
        "a band of 10, neighbours at 0.99": np.where(lag <= 10, 0.99**lag, np.nan),
        "a ring, neighbours at 0.99": np.where(around <= 1, 0.99**around, np.nan),
        "a ring of 12 on each side, at 0.9": np.where(around <= 12, 0.9**around, np.nan),
        **{
            f"five factors, {share:.0%} at random": np.where(
                chance + chance.T < share, dense_target(D), np.nan
            )
            for share in (0.01, 0.05, 0.5, 0.95)
        },
    }


def run() -> dict[str, str]:
    use_float64()
    build = functools.partial(jp.RandomVector, [jp.marginal(stats.norm())] * D, complete=True)
    rows = []
    for name, target in patterns().items():
        seconds, rv = once(functools.partial(build, target))
        inverse = np.linalg.inv(rv.normal_corr)
        partial = inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))
        left = abs(partial[np.isnan(target)]).max(initial=0)
        rows.append([name, duration(seconds), f"{left:.0e}"])
    return {"completion": table([f"Stated pairs, d = {D}", "Time", "Error"], rows)}
