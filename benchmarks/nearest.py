"""`nearest_corr` against statsmodels' `corr_nearest`, stopped as soon as it is as accurate."""

import functools
import warnings

import numpy as np
from statsmodels.stats.correlation_tools import clip_evals, corr_nearest
from statsmodels.tools.sm_exceptions import IterationLimitWarning

from benchmarks.common import (
    core_choices,
    duration,
    in_fresh_process,
    on_cores,
    once,
    size,
    table,
    use_float64,
)

ORDER = size(500, 30)
AGREEMENT = 1e-8  # in every entry


def noisy_correlations() -> np.ndarray:
    """A ten-factor correlation matrix with each entry misjudged by up to 0.2."""
    generator = np.random.default_rng(0)
    loadings = generator.normal(size=(ORDER, 10))
    loadings *= 0.9 / np.linalg.norm(loadings, axis=1, keepdims=True)
    upper = np.triu(loadings @ loadings.T + generator.uniform(-0.2, 0.2, (ORDER, ORDER)), 1)
    return np.clip(upper + upper.T, -1, 1) + np.eye(ORDER)


def jaxpoly_solver():
    import jaxpoly as jp

    use_float64()
    return jp.nearest_corr


def iterations_needed() -> int:
    """statsmodels has no tolerance to set, so follow its projections until they agree with us."""
    matrix = noisy_correlations()
    answer, correction = np.asarray(jaxpoly_solver()(matrix)), 0
    for count in range(1, 1000):
        shifted = matrix - correction
        matrix = clip_evals(shifted, value=1e-15)[0]
        correction = matrix - shifted
        np.fill_diagonal(matrix, 1)
        if abs(matrix - answer).max() < AGREEMENT:
            return count
    raise RuntimeError("statsmodels and jaxpoly do not agree on the nearest matrix.")


def time_solver(iterations: int | None) -> tuple[float, float, float]:
    """Cold and warm seconds, and the distance: jaxpoly's, or with `iterations` statsmodels'."""
    warnings.simplefilter("ignore", IterationLimitWarning)
    matrix = noisy_correlations()
    if iterations is None:
        solve = jaxpoly_solver()
    else:
        solve = functools.partial(corr_nearest, n_fact=(iterations + 0.5) / ORDER)
    (cold, found), (warm, _) = (once(lambda: solve(matrix)) for _ in range(2))
    return cold, warm, float(np.linalg.norm(np.asarray(found) - matrix))


def run() -> dict[str, str]:
    needed, rows = iterations_needed(), []
    for name, iterations in (("jaxpoly", None), (f"statsmodels, {needed} iterations", needed)):
        for cores in core_choices():
            cold, warm, distance = in_fresh_process(time_solver, iterations, cores=cores)
            rows.append([name, on_cores(cores), duration(cold), duration(warm), f"{distance:.7f}"])
    return {"nearest": table([f"Order {ORDER}", "On", "Cold", "Warm", "Distance"], rows)}
