"""Setting marginals up, and sampling a mix of every sort."""

import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks import samplers
from benchmarks.common import (
    best_of_each,
    dense_target,
    duration,
    mixed_marginals,
    once,
    rounded,
    size,
    table,
    use_float64,
)

COUNT, ROWS = size((50, 10**6), (5, 1000))


def set_up() -> str:
    def row(label: str, build, dists: list) -> list[str]:
        times = [once(lambda dist=dist: build(dist))[0] for dist in dists]
        return [label, duration(float(np.median(times))), duration(max(times))]

    jp.marginal(stats.norm())  # pays for the imports
    usual = mixed_marginals(COUNT)
    counts = [stats.poisson(mu) for mu in range(1, 10)] + [stats.nbinom(3, 0.2)]
    rows = [
        row(f"jaxpoly, {COUNT} continuous", jp.marginal, usual),
        row("SciPy's PINV, the same", lambda dist: samplers.with_pinv([dist], np.eye(1)), usual),
        row(f"jaxpoly, {len(counts)} discrete", jp.marginal, counts),
    ]
    return table(["Setting up one marginal", "Median", "Slowest"], rows)


def mixes() -> str:
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.8, 8, 5000) * (rng.random(5000) < 0.4)
    others = [stats.poisson(4), stats.bernoulli(0.4), stats.nbinom(3, 0.2), jp.fit_data(rain)]
    others += [jp.fit_data(rng.lognormal(size=5000))]
    others += [jp.fit_quantiles([0.1, 0.5, 0.9], [10, 14, 25])]
    choices = {
        "All continuous": mixed_marginals(10),
        "Continuous, discrete and fitted": mixed_marginals(4) + others,
        "The same, with Poisson(1e6) among them": [
            *mixed_marginals(3),
            stats.poisson(1e6),
            *others,
        ],
    }
    target = 0.5 * (dense_target(10) + np.eye(10))
    vectors = [jp.RandomVector(marginals, target) for marginals in choices.values()]
    times = best_of_each(*(lambda rv=rv: rv.sample(0, ROWS) for rv in vectors))
    rows = [[name, rounded(taken / times[0])] for name, taken in zip(choices, times, strict=True)]
    return table(["Ten marginals", "Time to sample ÷ all continuous"], rows)


def run() -> dict[str, str]:
    use_float64()
    return {"marginals": set_up(), "mixes": mixes()}
