"""The cost of compiling and running the gradient of a Monte Carlo loss."""

import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy import stats

from benchmarks.common import (
    best_of_each,
    dense_target,
    duration,
    in_fresh_process,
    once,
    rounded,
    size,
    table,
    use_float64,
)
from jaxpoly import RandomVector, families

ROWS = size(10**5, 100)
PARAMETERS = {
    "gamma": np.linspace(2, 4, 5),
    "beta": np.linspace([2, 3], [4, 6], 5),
    "corr": dense_target(10),
}


def shortfall(shape: float, rho: float) -> jax.Array:
    """The first example of docs/gradients.md."""
    rv = RandomVector([families.Weibull(shape), families.Weibull(2.0)], rho)
    return jnp.maximum(rv.sample(0, 10_000).sum(axis=1) - 3, 0).mean()


def shortfall_by_hand(shape: float, rho: float) -> jax.Array:
    """The same in plain JAX: quadrature, five Newton steps, and draws."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    weights = weights / weights.sum()

    def weibull(z: jax.Array, shape: float) -> jax.Array:
        return (-log_ndtr(-jnp.clip(z, -8, 8))) ** (1 / shape)

    def standardised(z: jax.Array, shape: float) -> jax.Array:
        values = weibull(nodes, shape)
        mean = weights @ values
        return (weibull(z, shape) - mean) / jnp.sqrt(weights @ (values - mean) ** 2)

    def pearson(r: jax.Array) -> jax.Array:
        second = standardised(r * nodes[:, None] + jnp.sqrt(1 - r**2) * nodes, 2.0)
        return (weights * standardised(nodes, shape)) @ second @ weights

    def newton(r: jax.Array, _: None) -> tuple[jax.Array, None]:
        value, slope = jax.value_and_grad(pearson)(r)
        return r - (value - rho) / slope, None

    r, _ = jax.lax.scan(newton, jnp.asarray(rho), length=5)
    u, v = jax.random.normal(jax.random.key(0), (2, 10_000))
    total = weibull(u, shape) + weibull(r * u + jnp.sqrt(1 - r**2) * v, 2.0)
    return jnp.maximum(total - 3, 0).mean()


def first_gradient(by_hand: bool) -> float:
    """CPU seconds to trace, compile and run it once."""
    gradient = jax.jit(jax.grad(shortfall_by_hand if by_hand else shortfall, argnums=(0, 1)))
    seconds, slopes = once(lambda: gradient(1.5, 0.4), time.process_time)
    # Both must do the same job, up to the noise of their different draws.
    np.testing.assert_allclose(slopes, [-0.11, 0.075], rtol=0.25)
    return seconds


def vector(parameters: dict) -> RandomVector:
    marginals = [families.Gamma(shape) for shape in parameters["gamma"]]
    marginals += [families.Beta(a, b) for a, b in parameters["beta"]]
    return RandomVector(marginals, parameters["corr"])


def loss(parameters: dict, key: jax.Array) -> jax.Array:
    return jnp.mean(vector(parameters).sample(key, ROWS).sum(axis=1) ** 2)


def two_weibulls() -> str:
    by_hand = in_fresh_process(first_gradient, True)
    with tempfile.TemporaryDirectory() as folder:
        cold, cached = (
            in_fresh_process(first_gradient, False, JAX_COMPILATION_CACHE_DIR=folder)
            for _ in range(2)
        )
    times = {
        "Written by hand in plain JAX": by_hand,
        "jaxpoly": cold,
        "jaxpoly, run again with JAX's persistent cache": cached,
    }
    rows = [[name, duration(taken), rounded(taken / by_hand)] for name, taken in times.items()]
    return table(["The first gradient of two Weibulls", "CPU time", "÷ by hand"], rows)


def fifteen_shapes() -> str:
    use_float64()
    key, value, both = jax.random.key(0), jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    compiling = once(lambda: both(PARAMETERS, key), time.process_time)[0]
    alone, with_gradient = best_of_each(
        lambda: value(PARAMETERS, key), lambda: both(PARAMETERS, key)
    )
    dists = [stats.gamma(shape) for shape in PARAMETERS["gamma"]]
    dists += [stats.beta(a, b) for a, b in PARAMETERS["beta"]]
    ready = RandomVector(dists, PARAMETERS["corr"])
    traced = jax.jit(lambda parameters, key: vector(parameters).sample(key, 10 * ROWS))
    inside, outside = best_of_each(
        lambda: traced(PARAMETERS, key), lambda: ready.sample(key, 10 * ROWS)
    )
    rows = [
        ["The first value and gradient, with compilation, in CPU time", duration(compiling)],
        [f"The value, from {ROWS:,} rows", duration(alone)],
        ["Value and gradient ÷ value", rounded(with_gradient / alone)],
        [
            f"Building under `jit` and drawing {10 * ROWS:,} rows ÷ drawing from a ready vector",
            rounded(inside / outside),
        ],
    ]
    return table(["15 shapes and 45 correlations", "Measured"], rows)


def run() -> dict[str, str]:
    return {"two-weibulls": two_weibulls(), "gradients": fifteen_shapes()}
