"""A Gaussian copula with given marginals in each tool, written as its expert would.

Each function sets its tool up, and returns a function from a number of rows to the rows.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special
from scipy.stats.sampling import NumericalInversePolynomial

Sampler = Callable[[int], Any]


def correlated_normals(normal_corr: np.ndarray, dtype: Any = np.float64) -> Sampler:
    rng, factor = np.random.default_rng(), np.linalg.cholesky(normal_corr).astype(dtype)
    return lambda n: rng.standard_normal((n, len(factor)), dtype) @ factor.T


def with_jaxpoly(dists: list[Any], normal_corr: np.ndarray) -> Sampler:
    import jaxpoly as jp

    rv = jp.RandomVector(dists, normal_corr, kind="normal")
    return lambda n: rv.sample(0, n)


def with_ppf(dists: list[Any], normal_corr: np.ndarray) -> Sampler:
    rng, factor = np.random.default_rng(), np.linalg.cholesky(normal_corr)

    def draw(n: int) -> np.ndarray:
        # A variable to a row, so that each quantile function reads contiguous memory.
        x = factor @ rng.standard_normal((len(factor), n))
        special.ndtr(x, out=x)
        for values, dist in zip(x, dists, strict=True):
            values[:] = dist.ppf(values)
        return x.T

    return draw


# Up to a constant. PINV calls these thousands of times, and a frozen `pdf` is slow to call.
_DENSITIES = {
    "gamma": lambda a: lambda x: x ** (a - 1) * math.exp(-x),
    "beta": lambda a, b: lambda x: x ** (a - 1) * (1 - x) ** (b - 1),
    "lognorm": lambda s: lambda x: math.exp(-0.5 * (math.log(x) / s) ** 2) / x if x else 0.0,
    "weibull_min": lambda c: lambda x: x ** (c - 1) * math.exp(-(x**c)),
    "t": lambda df: lambda x: (1 + x * x / df) ** (-(df + 1) / 2),
}


def pinv_inverses(dists: list[Any]) -> list[Any]:
    return [
        NumericalInversePolynomial(
            SimpleNamespace(pdf=_DENSITIES[dist.dist.name](*dist.args)),
            center=dist.median(),
            domain=dist.support(),
            u_resolution=1e-10,  # the accuracy of jaxpoly's tables
        )
        for dist in dists
    ]


def with_pinv(dists: list[Any], normal_corr: np.ndarray) -> Sampler:
    return with_ppf(pinv_inverses(dists), normal_corr)


def with_openturns(dists: list[Any], normal_corr: np.ndarray) -> Sampler:
    import openturns as ot

    native = {
        "gamma": lambda a: ot.Gamma(a, 1),
        "beta": lambda a, b: ot.Beta(a, b, 0, 1),
        "lognorm": lambda s: ot.LogNormal(0, s),
        "weibull_min": lambda c: ot.WeibullMin(1, c),
        "t": ot.Student,
    }
    marginals = [native[dist.dist.name](*dist.args) for dist in dists]
    copula = ot.NormalCopula(ot.CorrelationMatrix(normal_corr))
    return ot.JointDistribution(marginals, copula).getSample
