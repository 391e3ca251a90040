"""What a script waits for in a fresh process, against SciPy doing the same job."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import samplers
from benchmarks.common import (
    ROOT,
    best_of_each,
    cold_environment,
    dense_target,
    duration,
    in_fresh_process,
    mixed_marginals,
    once,
    rounded,
    size,
    table,
    use_float64,
)
from jaxpoly import RandomVector, families

ROWS = 10_000
MODEL = """\
[variables]
load = { dist = "gumbel_r", loc = 100, scale = 20 }
strength = { dist = "lognorm", mean = 300, std = 30 }
faults = { dist = "poisson", mu = 2 }

[correlation]
pairs = [["load", "strength", 0.3], ["load", "faults", 0.6]]
"""


def script(inverse: str) -> dict[str, tuple[float, int]]:
    """CPU seconds and compilations of each step, ending with `log_prob` or `to_normal`."""
    use_float64()
    dists, target = mixed_marginals(10), dense_target(10)
    events, steps = [], {}
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def step(name: str, work: Callable[[], Any]) -> Any:
        events.clear()
        seconds, result = once(work, time.process_time)
        steps[name] = seconds, sum("backend_compile" in event for event in events)
        return result

    def build_and_draw() -> tuple[RandomVector, jax.Array]:
        rv = RandomVector(dists, target)
        return rv, rv.sample(0, ROWS)

    rv, x = step(f"Build the vector and draw {ROWS:,} rows", build_and_draw)
    step(f"Draw {ROWS + 1:,} rows next", lambda: rv.sample(0, ROWS + 1))
    step(f"The first `{inverse}` of {ROWS:,} rows", lambda: getattr(rv, inverse)(x))
    step("`families.Gamma(2, 1).icdf(0.9)`", lambda: families.Gamma(2, 1).icdf(0.9))
    return steps


def scipy_seconds() -> float:
    draw = samplers.with_ppf(mixed_marginals(10), dense_target(10))
    return min(once(lambda: draw(ROWS), time.process_time)[0] for _ in range(5))


def command_line() -> list[list[str]]:
    def python(*words: str) -> Callable[[], Any]:
        return lambda: (
            subprocess.run(
                [sys.executable, *words],
                check=True,
                stdout=subprocess.DEVNULL,
                cwd=ROOT,
                env=cold_environment(),
            ).returncode
        )

    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.toml")
        model.write_text(MODEL, "utf-8")
        importing, sampling = best_of_each(
            python("-c", "import jax, scipy.stats"),
            python("-m", "jaxpoly", "sample", str(model), "-n", "1000"),
            repeats=3,
        )
    return [
        ['`python -c "import jax, scipy.stats"`', duration(importing), "1"],
        ["`jaxpoly sample model.toml -n 1000`", duration(sampling), f"{sampling / importing:.2f}"],
    ]


def run() -> dict[str, str]:
    runs: dict[str, list[tuple[float, int]]] = {}
    for inverse in ["log_prob", "to_normal"] * size(2, 1):
        for name, found in in_fresh_process(script, inverse).items():
            runs.setdefault(name, []).append(found)
    unit = in_fresh_process(scipy_seconds, OPENBLAS_NUM_THREADS="1")
    rows = [[f"SciPy's `ppf`, {ROWS:,} rows", duration(unit), "1", ""]]
    for name, found in runs.items():
        seconds, compilations = np.min(found, axis=0)
        rows.append([name, duration(seconds), rounded(seconds / unit), str(int(compilations))])
    return {
        "first-call": table(["Step", "CPU time", "÷ SciPy", "Compilations"], rows),
        "command-line": table(["Command", "Time", "÷ the imports"], command_line()),
    }
