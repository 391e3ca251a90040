"""Solving for R_Z: one job against Pystra, and jaxpoly alone at scale."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from benchmarks.common import (
    best,
    core_choices,
    dense_target,
    duration,
    in_fresh_process,
    mixed_marginals,
    on_cores,
    once,
    peak_bytes,
    size,
    table,
    use_float64,
)

SMALL, LARGE, HUGE = size((20, 1000, 5000), (5, 10, 10))

Solver = Callable[[list[Any], np.ndarray], Any]


def jaxpoly_solver() -> Solver:
    import jaxpoly as jp

    use_float64()
    return jp.normal_corr


def pystra_solver() -> Solver:
    import pystra
    from pystra.correlation import computeModifiedCorrelationMatrix

    def solve(dists: list[Any], target: np.ndarray) -> np.ndarray:
        model = pystra.StochasticModel()
        for index, dist in enumerate(dists):
            if dist.dist.name == "lognorm":  # of these, the one that it has in closed form
                model.addVariable(pystra.Lognormal(f"x{index}", dist.mean(), dist.std()))
            else:
                model.addVariable(pystra.ScipyDist(f"x{index}", dist))
        model.setCorrelation(pystra.CorrelationMatrix(target))
        return computeModifiedCorrelationMatrix(model)

    return solve


SOLVERS = {"jaxpoly": jaxpoly_solver, "Pystra": pystra_solver}


def largest_miss(dists: list[Any], normal_corr: np.ndarray, target: np.ndarray) -> float:
    """Over the first variable's pairs, by quadrature on SciPy's quantiles: neither tool's code."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    weights /= weights.sum()

    def standardised(dist: Any, z: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-abs(z))
        return (np.where(z < 0, dist.ppf(tail), dist.isf(tail)) - dist.mean()) / dist.std()

    first = weights * standardised(dists[0], nodes)
    reached = [
        first @ standardised(dist, r * nodes[:, None] + np.sqrt(1 - r**2) * nodes) @ weights
        for dist, r in zip(dists[1:], normal_corr[0, 1:], strict=True)
    ]
    return float(abs(reached - target[0, 1:]).max())


def same_job(name: str) -> tuple[float, float, float]:
    """Cold and warm seconds from SciPy's distributions to R_Z, and the miss."""
    solve, target = SOLVERS[name](), dense_target(SMALL)
    # Each run has its own parameters, so that no tool can reuse a marginal.
    jobs = [mixed_marginals(SMALL + 5 + extra)[5 : SMALL + 5] for extra in range(4)]
    cold, normal_corr = once(lambda: solve(jobs[0], target))
    warm = min(once(lambda dists=dists: solve(dists, target))[0] for dists in jobs[1:])
    return cold, warm, largest_miss(jobs[0], np.asarray(normal_corr), target)


def at_scale() -> list[list[str]]:
    import jaxpoly as jp

    use_float64()
    marginals, target = [jp.marginal(dist) for dist in mixed_marginals(LARGE)], dense_target(LARGE)
    per_pair = best(lambda: jp.normal_corr(marginals, target), 3) / (LARGE * (LARGE - 1) / 2)
    marginals *= HUGE // LARGE
    # At this size an arbitrary target has no valid R_Z, so start from one that is valid.
    target = np.asarray(jp.implied_corr(marginals, dense_target(HUGE)))
    seconds = once(lambda: jp.RandomVector(marginals, target).sample(0, 100))[0]
    return [
        [f"R_Z for {LARGE:,} distinct marginals, warm", f"{duration(per_pair)} a pair"],
        [
            f"A dense vector of {HUGE:,} ({LARGE:,} distinct), to its first rows",
            f"{duration(seconds)}, {peak_bytes() / 1e9:.1f} GB",
        ],
    ]


def run() -> dict[str, str]:
    rows = []
    for name in SOLVERS:
        for cores in core_choices() if importlib.util.find_spec(name.lower()) else []:
            cold, warm, miss = in_fresh_process(same_job, name, cores=cores)
            rows.append([name, on_cores(cores), duration(cold), duration(warm), f"{miss:.0e}"])
    return {
        "matching": table([f"R_Z for {SMALL} variables", "On", "Cold", "Warm", "Miss"], rows),
        "matching-at-scale": table(["From ready marginals", "Measured"], at_scale()),
    }
