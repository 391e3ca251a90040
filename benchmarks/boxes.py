"""The joint distribution function beside SciPy's, on problems whose answers are known."""

import numpy as np
from scipy import special, stats

import jaxpoly as jp
from benchmarks.common import duration, once, size, table, use_float64


def exact(loadings: np.ndarray, x: np.ndarray) -> float:
    """Given their one factor the variables are independent, which leaves a sum over that."""
    factor = np.arange(-20, 20, 0.01)
    each = special.ndtr((x - factor[:, None] * loadings) / np.sqrt(1 - loadings**2))
    return each.prod(axis=1) @ stats.norm.pdf(factor) * 0.01


def compared(d: int, in_tail: bool, seed: int) -> list[tuple[float, float]]:
    """The error and the time, ours and then SciPy's. In the tail the error is relative."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(-0.3, 0.95, d)
    x = rng.uniform(-5, -2, d) if in_tail else rng.uniform(0, 1, d) + np.log(d) / 2
    corr, truth = np.outer(loadings, loadings) + np.diag(1 - loadings**2), exact(loadings, x)
    ours = jp.RandomVector([stats.norm()] * d, corr, kind="normal")
    scipy = stats.multivariate_normal(cov=corr, seed=seed)
    runs = [once(lambda law=law: float(law.cdf(x))) for law in (ours, scipy)]
    return [(abs(p - truth) / (truth if in_tail else 1), seconds) for seconds, p in runs]


def run() -> dict[str, str]:
    use_float64()
    rows = []
    for in_tail in (False, True):
        for d in size((2, 5, 10, 20), (3,)):
            found = np.array([compared(d, in_tail, seed) for seed in range(size(5, 1))])
            errors, times = found[..., 0].max(axis=0), np.median(found[..., 1], axis=0)
            cells = [
                c for e, t in zip(errors, times, strict=True) for c in (f"{e:.0e}", duration(t))
            ]
            rows.append(["tail, relative" if in_tail else "body, absolute", d, *cells])
    header = ["Point and error", "Variables", "Error", "Time", "SciPy's error", "SciPy's time"]
    return {"boxes": table(header, rows)}
