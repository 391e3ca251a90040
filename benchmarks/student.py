"""Student's t copula: sampling beside the Gaussian's and statsmodels', and matching at scale."""

import importlib.util

import numpy as np

import jaxpoly as jp
from benchmarks.common import (
    best,
    best_of_each,
    dense_target,
    duration,
    mixed_marginals,
    rounded,
    size,
    table,
    use_float64,
)

DF = 4
VALUES, PEER_VALUES, DISTINCT = size((10**7, 10**6, 1000), (1000, 1000, 5))


def statsmodels_seconds(d: int, matrix: np.ndarray) -> float:
    from statsmodels.distributions.copula.api import CopulaDistribution, StudentTCopula

    joint = CopulaDistribution(StudentTCopula(matrix, DF, d), mixed_marginals(d))
    return best(lambda: joint.rvs(PEER_VALUES // d), 2) / PEER_VALUES


def sampling(d: int) -> list[str]:
    marginals, target = [jp.marginal(dist) for dist in mixed_marginals(d)], dense_target(d)
    # As statsmodels does, take the target for the copula's own matrix.
    student, gaussian = (
        jp.RandomVector(marginals, target, kind="normal", df=df) for df in (DF, None)
    )
    n = VALUES // d
    ours, plain = best_of_each(lambda: student.sample(0, n), lambda: gaussian.sample(0, n))
    peer = "not installed"
    if importlib.util.find_spec("statsmodels"):
        seconds = statsmodels_seconds(d, np.asarray(student.normal_corr))
        peer = f"{duration(seconds)} ({rounded(seconds * VALUES / ours)}×)"
    return [f"`sample`, a value, d = {d}", *_beside(ours / VALUES, plain / VALUES), peer]


def matching() -> list[str]:
    marginals = [jp.marginal(dist) for dist in mixed_marginals(DISTINCT)]
    target = dense_target(DISTINCT)
    ours, plain = best_of_each(
        lambda: jp.normal_corr(marginals, target, df=DF),
        lambda: jp.normal_corr(marginals, target),
        repeats=2,
    )
    return [f"R_Z for {DISTINCT:,} distinct marginals", *_beside(ours, plain), "does not match"]


def _beside(student: float, gaussian: float) -> list[str]:
    return [duration(student), duration(gaussian), rounded(student / gaussian)]


def run() -> dict[str, str]:
    use_float64()
    rows = [*map(sampling, size((10, 100), (5,))), matching()]
    header = ["Job", f"df = {DF}", "Gaussian", "Ratio", "statsmodels' t copula"]
    return {"student": table(header, rows)}
