"""Reliability problems with known probabilities. Each margin serves NumPy and JAX alike.

The RP problems are from the Black-box Reliability Challenge of TNO (2019).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Problem(NamedTuple):
    marginals: list[Any]
    normal_corr: np.ndarray | None
    margin: Callable[[Any, Any], Any]  # of an array module, and x with the variables first
    probability: float  # by quadrature or a closed form
    design_points: int


def lognormal(mean: float, std: float) -> Any:
    variance = np.log1p((std / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def matrix(d: int, upper: Any) -> np.ndarray:
    half = np.zeros((d, d))
    half[np.triu_indices(d, 1)] = upper
    return np.eye(d) + half + half.T


def four_branches(xp: Any, x: Any) -> Any:
    along, across = (x[0] + x[1]) / 2**0.5, x[0] - x[1]
    return xp.minimum(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))


PROBLEMS = {
    "RP8": Problem(
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        None,
        lambda xp, x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
        7.897928e-4,
        1,
    ),
    "Pystra's example": Problem(
        [lognormal(500, 100), stats.norm(2000, 400), stats.uniform(5 - 0.75**0.5, 3**0.5)],
        matrix(3, [0.30296573088, 0.20671748364, 0.20466534159]),
        lambda xp, x: 1 - x[1] / (1000 * x[2]) - (x[0] / (200 * x[2])) ** 2,
        0.03295928,
        1,
    ),
    "Capacity and demand": Problem(
        [lognormal(40, 5), lognormal(50, 2.5), lognormal(200, 80)],
        matrix(3, [0.40130480537, 0.31037269918, -0.20820202908]),
        lambda xp, x: x[0] * x[1] - x[2],
        4.658560e-10,
        1,
    ),
    "Four branches": Problem([stats.norm()] * 2, None, four_branches, 2.222795e-3, 4),
    "RP111": Problem(
        [stats.norm()] * 2, None, lambda xp, x: 12.5 - abs(x[0] * x[1]), 8.035086e-7, 4
    ),
    "Ten lognormals": Problem(
        [stats.lognorm(1)] * 10,
        matrix(10, 0.15856507874),
        lambda xp, x: 150 - x.sum(axis=0),
        1.423879e-5,
        10,
    ),
    "RP63": Problem(
        [stats.norm()] * 100,
        None,
        lambda xp, x: 0.1 * (x[1:] ** 2).sum(axis=0) - x[0] - 4.5,
        3.769436e-4,
        1,
    ),
}
