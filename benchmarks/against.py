"""This checkout's speed against another's, side by side: `python -m benchmarks.against FOLDER`.

The other folder needs its own kernel. Each model's first call and warm calls are timed in fresh
processes, which take turns, and the best of each is kept.
"""

import argparse
import gc
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.common import (
    ROOT,
    cold_environment,
    dense_target,
    duration,
    mixed_marginals,
    once,
    table,
)

_WARM_SECONDS = 0.4  # spent on each call, in each process

Calls = dict[str, Callable[[], Any]]


def vector(jp: Any) -> Calls:
    rv = jp.RandomVector(mixed_marginals(10), dense_target(10))
    return {
        "10,000 rows": lambda: rv.sample(0, 10_000),
        "100 rows": lambda: rv.sample(0, 100),
        "1,000,000 rows": lambda: rv.sample(0, 10**6),
        "Sobol": lambda: rv.sample(0, 2**18, method="sobol"),
        "`expect`": lambda: rv.expect(lambda x: x.sum(), 0, 10**6),
    }


def t_copula(jp: Any) -> Calls:
    rv = jp.RandomVector(mixed_marginals(10), dense_target(10), df=5)
    return {"1,000,000 rows": lambda: rv.sample(0, 10**6)}


def factors(jp: Any) -> Calls:
    economy = jp.Factors(np.linspace(0.3, 0.6, 10_000))
    rv = jp.RandomVector([stats.bernoulli(0.01)] * 10_000, economy, kind="normal")
    return {"1,000 rows": lambda: rv.sample(0, 1000)}


def conditions(jp: Any) -> Calls:
    rv = jp.RandomVector(mixed_marginals(10), dense_target(10))
    ranges = {0: (3.0, None), 1: (None, 0.2)}
    return {
        "two ranges": lambda: rv.sample(0, 100_000, given=ranges),
        "a value, 100 rows": lambda: rv.sample(0, 100, given={0: 3.0}),
    }


def field(jp: Any) -> Calls:
    soil = jp.RandomField(stats.lognorm(0.5), lambda x, y: np.exp(-np.hypot(x, y) / 10), (256, 256))
    return {"16 of 256²": lambda: soil.sample(0, 16)}


def series(jp: Any) -> Calls:
    target = dense_target(5)
    sites = jp.RandomSeries(mixed_marginals(5), [target, 0.6 * target])
    return {
        "1,000 years of days": lambda: sites.sample(0, 1000, 365),
        "one path of 1,000,000": lambda: sites.sample(0, 1, 10**6),
        "one week": lambda: sites.sample(0, 1, 7),
    }


def _gradient(jp: Any, family: Callable[[Any], Any]) -> Calls:
    import jax

    def loss(shape: Any, rho: Any) -> Any:
        marginals = [family(shape), jp.families.Weibull(2.0)]
        return jp.RandomVector(marginals, rho).sample(0, 10_000).max(axis=1).mean()

    slopes = jax.jit(jax.grad(loss, argnums=(0, 1)))
    return {"10,000 rows": lambda: slopes(1.5, 0.4)}


def weibull_gradient(jp: Any) -> Calls:
    return _gradient(jp, jp.families.Weibull)


def gamma_gradient(jp: Any) -> Calls:
    return _gradient(jp, jp.families.Gamma)


def beta_gradient(jp: Any) -> Calls:
    return _gradient(jp, lambda shape: jp.families.Beta(shape, 3.0))


MODELS = (vector, t_copula, factors, conditions, field, series)
MODELS += (weibull_gradient, gamma_gradient, beta_gradient)


def timed(name: str) -> dict[str, float]:
    """The seconds to import jaxpoly, build a model and make its first call; then each warm call."""
    import jax

    jax.devices()
    gc.collect()  # or a full collection of JAX's imports would fall on one side by luck
    start = time.perf_counter()
    import jaxpoly

    calls = globals()[name](jaxpoly)
    once(next(iter(calls.values())))
    seconds = {"import, build and first call": time.perf_counter() - start}
    if not jaxpoly.native_kernel():
        raise SystemExit(f"{jaxpoly.__file__} has no kernel.")
    for job, call in calls.items():
        once(call)
        times: list[float] = []
        while sum(times) < _WARM_SECONDS or len(times) < 3:
            times.append(once(call)[0])
        seconds[f"{job}, warm"] = min(times)
    return seconds


def timed_in(folder: Path, name: str) -> dict[str, float]:
    """`timed`, in a fresh process that has this file, but that folder's jaxpoly."""
    code = (
        f"import json, sys, benchmarks.against as own; sys.path.insert(0, {str(folder)!r}); "
        f"print(json.dumps(own.timed({name!r})))"
    )
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, cwd=ROOT, env=cold_environment()
    )
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("folder", type=Path, help="another checkout of jaxpoly")
    parser.add_argument("models", nargs="*", default=[model.__name__ for model in MODELS])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    rows = []
    for name in arguments.models:
        folders = arguments.folder.resolve(), ROOT
        rounds = [[timed_in(folder, name) for folder in folders] for _ in range(arguments.rounds)]
        for job in rounds[0][0]:
            theirs, ours = np.min([[run[job] for run in pair] for pair in rounds], axis=0)
            rows.append(
                [f"{name}: {job}", duration(theirs), duration(ours), f"{ours / theirs:.2f}"]
            )
    print(table(["Job", "There", "Here", "Ratio"], rows))


if __name__ == "__main__":
    main()
