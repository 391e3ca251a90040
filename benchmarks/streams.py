"""Long runs, and the other ways of choosing points."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import (
    Row,
    best,
    dense_target,
    mixed_marginals,
    once,
    peak_bytes,
    use_float64,
)


def run() -> list[Row]:
    use_float64()
    rv = jp.RandomVector(mixed_marginals(3), dense_target(3))
    seconds = once(lambda: rv.expect(jnp.sum, 0, 10**9))[0]
    rows = [
        (
            "`expect` over 1e9 vectors of 3",
            f"{peak_bytes() / 1e9:.2f} GB, {seconds:.0f} s",
            "< 1 GB",
        )
    ]

    rv = jp.RandomVector(mixed_marginals(10), dense_target(10))
    short, long = (best(lambda n=n: rv.sample(0, n), 3) for n in (10**6, 10**7))
    rows.append(("time for 1e7 vectors ÷ time for 1e6", f"{long / short:.1f}", "10"))
    for method in ("antithetic", "sobol", "lhs"):
        seconds = best(lambda method=method: rv.sample(0, 10**6, method=method))
        rows.append((f"time of `{method}` ÷ `random`", f"{seconds / short:.1f}", ""))

    rv = jp.RandomVector([stats.lognorm(0.2)] * 5, 0.3, kind="normal")
    truth = np.exp(0.04 * (5 + 20 * 0.3) / 50)

    def error(method: str) -> float:
        means = [
            rv.expect(lambda x: jnp.prod(x) ** 0.2, seed, 2**16, method=method).mean
            for seed in range(64)
        ]
        return float(np.sqrt(np.mean(np.square(np.subtract(means, truth)))))

    gain = error("random") / error("sobol")
    return [
        *rows,
        ("plain error ÷ Sobol's: geometric mean of 5 lognormals, n = 2¹⁶", f"{gain:.0f}×", "≥ 20×"),
    ]
