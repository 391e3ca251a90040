"""Warm sampling against NumPy's correlated normals, which have no marginals at all."""

import numpy as np

from benchmarks import samplers, spread
from benchmarks.common import (
    best,
    best_of_each,
    core_choices,
    core_count,
    dense_target,
    duration,
    in_fresh_process,
    mixed_marginals,
    on_cores,
    peak_bytes,
    size,
    table,
    use_float64,
)

VALUES = size(10**7, 10**4)
Job = tuple[int, str]  # the number of variables, and the float type

DOUBLE = size([(10, "float64"), (100, "float64")], [(10, "float64")])
OTHERS = size(
    [(10, "float32"), (100, "float32"), (3, "float64"), (1000, "float64")], [(10, "float32")]
)


def vector(d: int):
    import jaxpoly as jp

    return jp.RandomVector(mixed_marginals(d), dense_target(d), kind="normal")


def time_job(d: int, dtype: str) -> list[float]:
    """Seconds for `sample`, for `expect` and for NumPy."""
    import jax

    use_float64(dtype == "float64")
    rv, key, n = vector(d), jax.random.key(0), VALUES // d
    normals = samplers.correlated_normals(dense_target(d), np.dtype(dtype))
    # NumPy does not take turns with us: its idle BLAS threads spin, and would hold a core.
    ours = best_of_each(lambda: rv.sample(key, n), lambda: rv.expect(jax.numpy.sum, key, n))
    return [*ours, best(lambda: normals(n))]


def time_jobs(jobs: list[Job]) -> list[list[float]]:
    return [time_job(*job) for job in jobs]


def time_spread_numpy(jobs: list[Job]) -> list[float]:
    def warm(d: int, dtype: str) -> float:
        return spread.cold_and_warm(
            lambda: samplers.correlated_normals(dense_target(d), np.dtype(dtype)), VALUES // d, 5
        )[1]

    return [warm(*job) for job in jobs]


def overheads() -> list[list[str]]:
    import jax

    use_float64()
    rv, key = vector(10), jax.random.key(0)
    rv.sample(key, 1).block_until_ready()
    before = peak_bytes()
    output = rv.sample(key, 5 * VALUES // 10).block_until_ready().nbytes
    growth = peak_bytes() - before
    return [
        [f"Growth in peak memory ÷ output, for {output / 1e6:.0f} MB", f"{growth / output:.2f}"],
        ["A warm call for 100 rows", duration(best(lambda: rv.sample(key, 100), 200))],
    ]


def run() -> dict[str, str]:
    every = core_count()
    jobs = DOUBLE + OTHERS
    spread_out = in_fresh_process(time_spread_numpy, jobs, **spread.ONE_THREAD)
    settings = [(on_cores(every), every, jobs, {})]
    settings += [(on_cores(cores), cores, DOUBLE, {}) for cores in core_choices()[:-1]]
    settings += [(f"{on_cores(every)}, plain JAX", every, DOUBLE, {"JAXPOLY_KERNEL": "0"})]
    rows = []
    for label, cores, chosen, environment in settings:
        found = in_fresh_process(time_jobs, chosen, cores=cores, **environment)
        for (d, dtype), times, split in zip(chosen, found, spread_out, strict=False):
            sample, expect, numpy = times
            cells = [f"{seconds / VALUES * 1e9:.1f}" for seconds in times]
            cells += [f"{sample / numpy:.2f}", f"{expect / numpy:.2f}"]
            rows.append([label, d, dtype, *cells, f"{sample / split:.2f}" if cores > 1 else ""])
    header = ["On", "d", "Type", "`sample`, ns", "`expect`, ns", "NumPy, ns"]
    header += ["`sample` ÷ NumPy", "`expect` ÷ NumPy", "`sample` ÷ NumPy on every core"]
    return {
        "sampling": table(header, rows),
        "overheads": table(["Ten variables", "Measured"], in_fresh_process(overheads)),
    }
