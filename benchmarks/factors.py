"""Portfolios whose correlation is given by factors: set-up, sampling and memory as d grows."""

import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import (
    best_of_each,
    duration,
    in_fresh_process,
    once,
    peak_bytes,
    rounded,
    size,
    table,
    use_float64,
)

FACTORS, DISTINCT = 20, size(1000, 4)


def portfolio(d: int, float64: bool) -> list[float]:
    use_float64(float64)
    rng, shares = np.random.default_rng(0), np.linspace(0, 1, DISTINCT // 2)
    laws = [stats.bernoulli(0.001 + 0.05 * s) for s in shares]
    laws += [stats.lognorm(0.2 + s) for s in shares]
    marginals = [laws[i] for i in rng.integers(len(laws), size=d)]
    loadings = jp.Factors(rng.uniform(0, 0.2, (d, FACTORS)))
    ready, rv = once(lambda: jp.RandomVector(marginals, loadings, kind="normal"))
    once(lambda: rv.expect(lambda x: x.sum(), 0, size(2048, 16)))
    peak, n = peak_bytes(), max(size(2**25, 2**12) // d, 32)
    dtype = np.float64 if float64 else np.float32
    ours, numpy = best_of_each(
        lambda: rv.sample(0, n), lambda: rng.standard_normal((n, d), dtype), repeats=3
    )
    return [ready, peak, ours / (n * d), ours / numpy]


def run() -> dict[str, str]:
    rows = []
    for d, float64 in size([(10**5, False), (10**5, True), (10**6, False)], [(100, False)]):
        ready, peak, each, ratio = in_fresh_process(portfolio, d, float64)
        cells = duration(ready), f"{rounded(peak / 1e9)} GB", duration(each), rounded(ratio)
        rows.append([f"{d:,}", "float64" if float64 else "float32", *cells])
    header = ["Variables", "Type", "Ready in", "Peak memory", "`sample`, a value", "÷ NumPy"]
    return {"factors": table(header, rows)}
