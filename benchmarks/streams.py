"""Long runs, and the other ways of choosing points."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import (
    best_of_each,
    dense_target,
    duration,
    mixed_marginals,
    once,
    peak_bytes,
    rounded,
    size,
    table,
    use_float64,
)

METHODS = ("random", "antithetic", "sobol", "lhs")
LONG, ROWS, POINTS = size((10**8, 10**6, 2**16), (10**4, 1000, 2**10))
SEEDS = size(32, 2)


def long_run() -> str:
    rv = jp.RandomVector(mixed_marginals(3), dense_target(3))
    rows = []
    for n in (LONG // 100, LONG):
        seconds = once(lambda n=n: rv.expect(jnp.sum, 0, n))[0]
        rows.append([f"{n:,}", duration(seconds), f"{peak_bytes() / 1e6:.0f} MB"])
    return table(["Rows of 3 in `expect`", "Time, with compilation", "Peak memory"], rows)


def geometric_mean(x: jnp.ndarray) -> jnp.ndarray:
    return jnp.prod(x) ** 0.2


def error(method: str) -> float:
    """The root mean square error of a smooth expectation that has a closed form."""
    rv = jp.RandomVector([stats.lognorm(0.2)] * 5, 0.3, kind="normal")
    truth = np.exp(0.04 * (5 + 20 * 0.3) / 50)
    means = [rv.expect(geometric_mean, seed, POINTS, method=method).mean for seed in range(SEEDS)]
    return float(np.sqrt(np.mean(np.square(np.subtract(means, truth)))))


def methods() -> str:
    rv = jp.RandomVector(mixed_marginals(10), dense_target(10))
    draws = [lambda method=method: rv.sample(0, ROWS, method=method) for method in METHODS]
    times, errors = best_of_each(*draws), [error(method) for method in METHODS]
    rows = [
        [f"`{method}`", rounded(seconds / times[0]), rounded(errors[0] / missed)]
        for method, seconds, missed in zip(METHODS, times, errors, strict=True)
    ]
    return table(["`method`", "Time ÷ that of `random`", "Error of `random` ÷ its error"], rows)


def run() -> dict[str, str]:
    use_float64()
    return {"long-run": long_run(), "methods": methods()}
