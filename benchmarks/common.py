"""Timing, memory, and the problems that the benchmarks share."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

Row = tuple[str, str, str]  # what, measured, target

RESULTS = Path(__file__).parent / "results"


def use_float64(on: bool = True) -> None:
    import jax

    jax.config.update("jax_enable_x64", on)


def mixed_marginals(d: int) -> list[Any]:
    """Gamma, beta, lognormal, Weibull and t in turn, no two alike."""
    makers = [
        lambda s: stats.gamma(2 + s),
        lambda s: stats.beta(2 + s, 5),
        lambda s: stats.lognorm(0.4 + 0.2 * s),
        lambda s: stats.weibull_min(1.5 + s),
        lambda s: stats.t(6 + 4 * s),
    ]
    return [makers[i % 5](i / d) for i in range(d)]


def dense_target(d: int) -> np.ndarray:
    """A five-factor correlation matrix, with entries from about -0.3 to 0.55."""
    loadings = np.random.default_rng(0).normal(0.6, 1, (d, 5))
    loadings *= np.sqrt(0.55) / np.linalg.norm(loadings, axis=1, keepdims=True)
    loadings[:, 1:] *= 0.75
    target = loadings @ loadings.T
    np.fill_diagonal(target, 1)
    return target


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def best(work: Callable[[], Any], repeats: int = 7) -> float:
    """The shortest of several runs, after one to warm up."""
    return min([once(work)[0] for _ in range(repeats + 1)][1:])


def peak_bytes() -> int:
    """This process's peak resident memory; on a GPU, the device's peak."""
    import jax

    if device := jax.local_devices()[0].memory_stats():
        return device["peak_bytes_in_use"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def in_fresh_process(module: str, function: str, *args: Any) -> Any:
    """For figures that depend on nothing having been compiled or allocated yet."""
    code = f"import json, {module} as m; print(json.dumps(m.{function}(*{args!r})))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        check=True,
        stdout=subprocess.PIPE,
        cwd=RESULTS.parent.parent,
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ},
    )
    return json.loads(done.stdout.splitlines()[-1])
