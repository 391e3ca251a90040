"""Timing, fresh processes, Markdown tables, and the problems that the benchmarks share."""

import json
import os
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import stats

ROOT = Path(__file__).resolve().parent.parent
SMOKE = "JAXPOLY_BENCHMARK_SMOKE"  # an environment variable, so that child processes inherit it

T = TypeVar("T")


def size(full: T, smoke: T) -> T:
    return smoke if os.environ.get(SMOKE) else full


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


def once(work: Callable[[], T], clock: Callable[[], float] = time.perf_counter) -> tuple[float, T]:
    """The seconds that one run takes, and its result."""
    start = clock()
    result = work()
    if jax := sys.modules.get("jax"):  # a peer's process does without it
        jax.block_until_ready(result)
    return clock() - start, result


def best_of_each(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The shortest warm time of each. They take turns, so that a busy spell slows all alike."""
    rounds = [[once(work)[0] for work in works] for _ in range(1 + size(repeats, 1))]
    return np.min(rounds[1:], axis=0).tolist()


def best(work: Callable[[], Any], repeats: int = 5) -> float:
    return best_of_each(work, repeats=repeats)[0]


def peak_bytes() -> int:
    """This process's peak resident memory; on a GPU, the device's peak."""
    import jax

    if device := jax.local_devices()[0].memory_stats():
        return device["peak_bytes_in_use"]
    if (status := Path("/proc/self/status")).exists():  # Linux's rusage includes the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def core_choices() -> list[int]:
    """One core and all; only all where the system cannot hold a process to one."""
    return sorted({1, core_count()}) if hasattr(os, "sched_setaffinity") else [core_count()]


def cold_environment(**settings: str) -> dict[str, str]:
    """The environment, less any cache of compiled code and any limit on threads."""
    dropped = re.compile(r"JAX_\w*CACHE\w*|\w+_NUM_THREADS")
    kept = {name: value for name, value in os.environ.items() if not dropped.fullmatch(name)}
    return {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **kept, **settings}


def in_fresh_process(
    function: Callable[..., T], *args: Any, cores: int | None = None, **settings: str
) -> T:
    """Call `function` where nothing is compiled yet, with these environment variables.

    The process is held to its cores before any import, since libraries size their pools of threads
    as they load.
    """
    module = sys.modules[function.__module__].__spec__.name
    code = f"import json, {module} as m; print(json.dumps(m.{function.__name__}(*{args!r})))"
    if cores is not None and cores < core_count():
        chosen = sorted(os.sched_getaffinity(0))[:cores]
        code = f"import os; os.sched_setaffinity(0, {chosen}); {code}"
    done = subprocess.run(
        [sys.executable, "-c", code],
        check=True,
        stdout=subprocess.PIPE,
        cwd=ROOT,
        env=cold_environment(**settings),
    )
    return json.loads(done.stdout.splitlines()[-1])


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    first, *others = (f"| {' | '.join(map(str, row))} |" for row in (header, *rows))
    return "\n".join([first, "|---" * len(header) + "|", *others])


def rounded(value: float) -> str:
    """Two significant digits, which is all that a timing can bear."""
    return f"{float(f'{value:.2g}'):,g}"


def duration(seconds: float) -> str:
    for unit, scale in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= 0.995 * scale:
            return f"{rounded(seconds / scale)} {unit}"
    return f"{rounded(seconds * 1e9)} ns"


def on_cores(count: int) -> str:
    return "1 core" if count == 1 else f"{count} cores"
