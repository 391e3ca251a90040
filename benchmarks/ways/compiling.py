"""Why a call on known values has two routes: NumPy starts sooner, and compiled code runs faster."""

from collections.abc import Callable

import jax
import numpy as np

import jaxpoly as jp
from benchmarks.common import best, dense_target, mixed_marginals, once

Measure = Callable[[], float]


def _density_call(*, compiled: bool) -> Callable[[], jax.Array]:
    """A new vector's `log_prob` of 10,000 rows: little enough work for NumPy, unless traced."""
    rv = jp.RandomVector(mixed_marginals(5), dense_target(5))
    x = np.asarray(rv.sample(0, 10_000))
    log_prob = jax.jit(lambda x: rv.log_prob(x)) if compiled else rv.log_prob
    return lambda: log_prob(x)


def cases() -> list[tuple[str, str, Measure, str, Measure]]:
    return [
        (
            "The first `log_prob` of 10,000 rows",
            "NumPy",
            lambda: once(_density_call(compiled=False))[0],
            "compiled",
            lambda: once(_density_call(compiled=True))[0],
        ),
        (
            "A later `log_prob` of 10,000 rows",
            "NumPy",
            lambda: best(_density_call(compiled=False)),
            "compiled",
            lambda: best(_density_call(compiled=True)),
        ),
    ]
