"""One integrator gives every quantile of a density, but its panels are chosen in three ways."""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import best, once
from jaxpoly._marginals.foreign.density import Density
from jaxpoly._numerics import density
from jaxpoly._numerics.warp import warp_onto

Measure = Callable[[], float]

_SHAPES = itertools.count(2.5)  # a new one each time, so that no table is remembered
_Z = np.linspace(-5, 5, 500)
_COSTLY: Any = stats.ksone(1000)
_WARP = warp_onto(np.array([0.0, 1.0]))


def _level_sets() -> float:
    return once(lambda: jp.families.Gamma(next(_SHAPES)).mean)[0]


def _bisection() -> float:
    shape = next(_SHAPES)
    return once(lambda: jp.from_logpdf(lambda x: (shape - 1) * jnp.log(x) - x, (0, None)).mean)[0]


def _series() -> float:
    bulk = _COSTLY.ppf([0.25, 0.75])
    return best(lambda: Density(_COSTLY.logpdf, _WARP, bulk, budget=2500).quantile(_Z), repeats=1)


def _direct() -> float:
    """With good panels given free."""
    edges = np.linspace(-16, -2, 141)

    def log_density(y: np.ndarray) -> np.ndarray:
        return _COSTLY.logpdf(_WARP.to_support(y)) + _WARP.log_stretch(y)

    def quantiles() -> object:
        integral = density.integrate(log_density, edges)
        return density.quantile(log_density, integral, *density.tail_at(_Z))

    return best(quantiles, repeats=1)


def cases() -> list[tuple[str, str, Measure, str, Measure]]:
    return [
        ("A gamma's table", "level sets", _level_sets, "adaptive bisection", _bisection),
        ("A costly density's quantiles", "Chebyshev series", _series, "direct calls", _direct),
    ]
