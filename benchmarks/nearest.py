"""`nearest_corr` against statsmodels' `corr_nearest`, on one indefinite matrix of order 500."""

import warnings

import jax
import numpy as np
from statsmodels.stats.correlation_tools import corr_nearest
from statsmodels.tools.sm_exceptions import IterationLimitWarning

from benchmarks.common import Row, once
from jaxpoly import nearest_corr

ORDER = 500
# statsmodels allows itself 100 iterations a row by default, which can take most of an hour.
PEER_ITERATIONS = ORDER


def noisy_correlations() -> np.ndarray:
    """A ten-factor correlation matrix with each entry misjudged by up to 0.2."""
    generator = np.random.default_rng(0)
    loadings = generator.normal(size=(ORDER, 10))
    loadings *= 0.9 / np.linalg.norm(loadings, axis=1, keepdims=True)
    upper = np.triu(loadings @ loadings.T + generator.uniform(-0.2, 0.2, (ORDER, ORDER)), 1)
    return np.clip(upper + upper.T, -1, 1) + np.eye(ORDER)


def run() -> list[Row]:
    matrix = noisy_correlations()
    with jax.enable_x64(True):
        first_seconds, _ = once(lambda: nearest_corr(matrix))
        seconds, ours = once(lambda: nearest_corr(matrix))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IterationLimitWarning)
        peer_seconds, theirs = once(lambda: corr_nearest(matrix, n_fact=PEER_ITERATIONS // ORDER))
    peer = f"statsmodels' corr_nearest capped at {PEER_ITERATIONS} iterations"
    distance, peer_distance = (
        np.linalg.norm(np.asarray(ours) - matrix),
        np.linalg.norm(theirs - matrix),
    )
    return [
        (
            f"nearest_corr at d = {ORDER}: speed against {peer}",
            f"{peer_seconds / seconds:.0f}× ({seconds:.2f} s against {peer_seconds:.1f} s; "
            f"{first_seconds:.2f} s with compilation)",
            "≥ 10×",
        ),
        (
            f"nearest_corr at d = {ORDER}: distance against {peer}",
            f"{distance:.9f} against {peer_distance:.9f}",
            "equal or smaller",
        ),
    ]
