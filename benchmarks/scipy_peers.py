"""What a NumPy and SciPy user writes: correlated normals, then each column's quantile."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.stats.sampling import NumericalInversePolynomial


def correlated_normals(
    normal_corr: Any, n: int, dtype: Any = np.float64
) -> Callable[[], np.ndarray]:
    rng, factor = np.random.default_rng(0), np.linalg.cholesky(normal_corr).astype(dtype)
    return lambda: rng.standard_normal((n, len(factor)), dtype) @ factor.T


def through_quantiles(quantiles: list[Any], normal_corr: Any, n: int) -> Callable[[], np.ndarray]:
    normals = correlated_normals(normal_corr, n)

    def draw() -> np.ndarray:
        x = special.ndtr(normals())
        for column, law in enumerate(quantiles):
            x[:, column] = law.ppf(x[:, column])
        return x

    return draw


def pinv(dists: list[Any]) -> list[Any]:
    with np.errstate(all="ignore"):  # it probes the densities far out
        return [NumericalInversePolynomial(dist, center=dist.median()) for dist in dists]
