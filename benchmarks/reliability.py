"""Failure probabilities beside OpenTURNS's two methods, at about the same number of calls."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpoly as jp
from benchmarks.common import duration, once, rounded, size, table, use_float64
from benchmarks.limit_states import PROBLEMS, Problem

N, KEYS = size(20_000, 2000), size(50, 2)

Method = Callable[[int], tuple[float, float, int]]  # from a seed to mean, stderr and calls


def with_jaxpoly(problem: Problem) -> Method:
    rv = jp.RandomVector(problem.marginals, problem.normal_corr, kind="normal")

    def run(seed: int) -> tuple[float, float, int]:
        found = rv.failure_probability(functools.partial(problem.margin, jnp), seed, N)
        return float(found.mean), float(found.stderr), found.calls

    return run


def with_openturns(estimator: Callable[..., Any], problem: Problem) -> Method:
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    native = {
        "norm": lambda dist: ot.Normal(dist.mean(), dist.std()),
        "lognorm": lambda dist: ot.LogNormal(np.log(dist.median()), dist.args[0]),
        "uniform": lambda dist: ot.Uniform(*dist.support()),
    }
    marginals, corr = [native[x.dist.name](x) for x in problem.marginals], problem.normal_corr
    copula = [] if corr is None else [ot.NormalCopula(ot.CorrelationMatrix(corr))]
    law = ot.JointDistribution(marginals, *copula)

    def run(seed: int) -> tuple[float, float, int]:
        counts = []

        def margins(x: Any) -> np.ndarray:
            counts.append(len(x))
            return problem.margin(np, np.asarray(x).T)[:, None]

        ot.RandomGenerator.SetSeed(seed)
        g = ot.PythonFunction(len(marginals), 1, func_sample=margins)
        event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(law)), ot.Less(), 0)
        algorithm = estimator(ot, event, law, problem)
        algorithm.run()
        found = algorithm.getResult()
        return found.getProbabilityEstimate(), found.getStandardDeviation(), sum(counts)

    return run


def form_then_sampling(ot: Any, event: Any, law: Any, problem: Problem) -> Any:
    """The search starts a little off the mean, where some slopes are 0; it is not charged to N."""
    offset = 0.1 * np.array(ot.Normal(law.getDimension()).getRealization())
    for solver in (ot.AbdoRackwitz(), ot.SQP(), ot.Cobyla()):  # the first that succeeds
        solver.setMaximumIterationNumber(1000)
        solver.setMaximumCallsNumber(N)
        solver.setStartingPoint(law.getMean() + ot.Point(offset * law.getStandardDeviation()))
        form = ot.FORM(solver, event)
        with contextlib.suppress(RuntimeError):
            form.run()
            break
    else:
        raise RuntimeError("No solver found a design point.")
    algorithm = ot.PostAnalyticalImportanceSampling(form.getResult())
    algorithm.setBlockSize(1000)
    algorithm.setMaximumOuterSampling(N // 1000)
    algorithm.setMaximumCoefficientOfVariation(0)
    return algorithm


def subset_simulation(ot: Any, event: Any, law: Any, problem: Problem) -> Any:
    """It is told how many levels there will be, so that they share N calls."""
    levels = np.ceil(-np.log10(problem.probability))
    algorithm = ot.SubsetSampling(event, 2.0, 0.1)
    algorithm.setBlockSize(10)
    algorithm.setMaximumOuterSampling(int(N / levels / 10))
    return algorithm


def measured(method: Method, truth: float) -> list[str]:
    runs = []
    for seed in range(KEYS):
        try:
            seconds, found = once(functools.partial(method, seed))
        except RuntimeError:  # OpenTURNS's search found no design point
            continue
        runs.append((*found, seconds))
    if not runs:
        return ["no result", "", "", ""]
    means, errors, calls, seconds = np.array(runs).T
    error = np.sqrt(np.mean((means / truth - 1) ** 2))
    covered = f"{(abs(means - truth) <= 2 * errors).sum()} of {len(runs)}"
    return [
        f"{rounded(100 * error)}%",
        covered,
        f"{calls.mean():,.0f}",
        duration(np.median(seconds)),
    ]


def run() -> dict[str, str]:
    use_float64()
    tools: dict[str, Callable[[Problem], Method]] = {"jaxpoly": with_jaxpoly}
    if importlib.util.find_spec("openturns"):
        tools["OpenTURNS, FORM and sampling"] = functools.partial(
            with_openturns, form_then_sampling
        )
        tools["OpenTURNS, subsets"] = functools.partial(with_openturns, subset_simulation)
    rows = []
    for name, problem in size(PROBLEMS, {"RP8": PROBLEMS["RP8"]}).items():
        title = [name, f"{problem.probability:.1e}", problem.design_points]
        for tool, build in tools.items():
            rows.append([*title, tool, *measured(build(problem), problem.probability)])
            title = [""] * 3
    header = ["Problem", "P", "Design points", "Tool", "Error", "Covered", "Calls", "Time"]
    return {"reliability": table(header, rows)}
