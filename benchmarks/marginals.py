"""Setting marginals up, and sampling a mix of every sort."""

import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import (
    Row,
    best,
    dense_target,
    in_fresh_process,
    mixed_marginals,
    once,
    use_float64,
)


def compile_seconds(d: int) -> float:
    use_float64()
    rv = jp.RandomVector([stats.gamma(2)] * d, 0.2)
    return once(lambda: rv.sample(0, 1000))[0] - best(lambda: rv.sample(0, 1000), 1)


def sampling_seconds(rv: jp.RandomVector) -> float:
    return best(lambda: rv.sample(0, 10**6))


def run() -> list[Row]:
    use_float64()
    jp.marginal(stats.norm())
    usual = [*mixed_marginals(50), *(stats.poisson(mu) for mu in range(1, 11))]
    usual += [stats.f(5, 9), stats.triang(0.3), stats.truncnorm(-1, 2), stats.nbinom(3, 0.2)]
    setups = [once(lambda dist=dist: jp.marginal(dist))[0] * 1e3 for dist in usual]
    slow = [f"{d.dist.name} {ms:.0f} ms" for d, ms in zip(usual, setups, strict=True) if ms >= 20]
    set_up = len({id(m) for m in jp.RandomVector([stats.gamma(7)] * 1000).marginals})

    rng = np.random.default_rng(0)
    rain = rng.gamma(0.8, 8, 5000) * (rng.random(5000) < 0.4)
    others = [stats.poisson(4), stats.bernoulli(0.4), stats.nbinom(3, 0.2), jp.fit_data(rain)]
    others += [
        jp.fit_data(rng.lognormal(size=5000)),
        jp.fit_quantiles([0.1, 0.5, 0.9], [10, 14, 25]),
    ]
    target = 0.5 * (dense_target(10) + np.eye(10))
    vectors = (
        mixed_marginals(10),
        mixed_marginals(4) + others,
        [*mixed_marginals(3), stats.poisson(1e6), *others],
    )
    plain, mix, wide = (sampling_seconds(jp.RandomVector(v, target)) for v in vectors)
    compiles = [in_fresh_process(__name__, "compile_seconds", d) for d in (10, 100, 1000)]
    return [
        (
            "set-up of a usual SciPy marginal, 64 of them",
            f"median {np.median(setups):.0f} ms, slower than 20 ms: {', '.join(slow) or 'none'}",
            "< 20 ms",
        ),
        (
            "a vector of one marginal given 1000 times",
            f"{set_up} set-up",
            "1 set-up",
        ),
        (
            "sampling continuous, discrete and data-driven ÷ all continuous",
            f"{mix / plain:.2f}",
            "≤ 2",
        ),
        ("the same, with Poisson(1e6) among them", f"{wide / plain:.2f}", "≤ 2"),
        (
            "compiling the sampler at d = 10, 100, 1000",
            ", ".join(f"{s:.2f} s" for s in compiles),
            "no growth",
        ),
    ]
