"""The cost of differentiating a Monte Carlo loss, and of sampling from JAX families."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import Row, best, dense_target, once, use_float64

PARAMETERS = {
    "gamma": np.linspace(2, 4, 5),
    "beta": np.linspace([2, 3], [4, 6], 5),
    "corr": dense_target(10),
}


def vector(parameters: dict) -> jp.RandomVector:
    marginals = [jp.families.Gamma(shape) for shape in parameters["gamma"]]
    marginals += [jp.families.Beta(a, b) for a, b in parameters["beta"]]
    return jp.RandomVector(marginals, parameters["corr"])


def loss(parameters: dict, key: jax.Array) -> jax.Array:
    return jnp.mean(vector(parameters).sample(key, 10**5).sum(axis=1) ** 2)


def run() -> list[Row]:
    use_float64()
    key, value, both = jax.random.key(0), jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    compiling = once(lambda: both(PARAMETERS, key))[0]
    alone, with_gradient = (best(lambda f=f: f(PARAMETERS, key)) for f in (value, both))

    dists = [stats.gamma(shape) for shape in PARAMETERS["gamma"]]
    scipys = jp.RandomVector(
        dists + [stats.beta(*ab) for ab in PARAMETERS["beta"]], PARAMETERS["corr"]
    )
    traced = jax.jit(lambda parameters, key: vector(parameters).sample(key, 10**6))
    ratio = best(lambda: traced(PARAMETERS, key)) / best(lambda: scipys.sample(key, 10**6))
    return [
        (
            "value and gradient ÷ value: 1e5 vectors, 15 shapes, 45 correlations",
            f"{with_gradient / alone:.1f} (the value takes {alone * 1e3:.0f} ms)",
            "≤ 5",
        ),
        ("compiling that gradient", f"{compiling:.0f} s", "< 20 s"),
        (
            "1e6 vectors from traced families, set-up included ÷ from SciPy marginals",
            f"{ratio:.2f}",
            "≤ 1.5",
        ),
    ]
