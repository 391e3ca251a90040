"""One job in each tool: set up a Gaussian copula with ten marginals, and draw from it."""

import importlib
import importlib.util

import numpy as np
from scipy import special

from benchmarks import samplers, spread
from benchmarks.common import (
    best,
    core_choices,
    dense_target,
    duration,
    in_fresh_process,
    mixed_marginals,
    on_cores,
    once,
    rounded,
    size,
    table,
    use_float64,
)

D, N = 10, size(500_000, 2000)
DISTS, NORMAL_CORR = mixed_marginals(D), dense_target(D)

# The library to import, the sampler, and how many warm runs there is time for.
PEERS = {
    "SciPy's PINV": ("scipy", samplers.with_pinv, 5),
    "SciPy's `ppf`": ("scipy", samplers.with_ppf, 1),
    "OpenTURNS": ("openturns", samplers.with_openturns, 1),
}


def check(draw: samplers.Sampler) -> None:
    """A time counts only if the rows have the marginals and the copula of the job."""
    x = np.asarray(draw(5000))
    z = special.ndtri([dist.cdf(column) for dist, column in zip(DISTS, x.T, strict=True)])
    np.testing.assert_allclose(z @ z.T / len(x), NORMAL_CORR, atol=6 * np.sqrt(2 / len(x)))


def time_jaxpoly() -> tuple[float, float]:
    use_float64()
    _ = importlib.import_module("jaxpoly").RandomVector  # imports are not timed, for any tool
    setting_up, draw = once(lambda: samplers.with_jaxpoly(DISTS, NORMAL_CORR))
    cold, warm = setting_up + once(lambda: draw(N))[0], best(lambda: draw(N))
    check(draw)
    return cold, warm


def time_peer(name: str) -> tuple[float, float]:
    library, sampler, repeats = PEERS[name]
    importlib.import_module(library)
    times = spread.cold_and_warm(lambda: sampler(DISTS, NORMAL_CORR), N, repeats)
    check(sampler(DISTS, NORMAL_CORR))
    return times


def run() -> dict[str, str]:
    choices = core_choices()
    times = {"jaxpoly": [in_fresh_process(time_jaxpoly, cores=cores) for cores in choices]}
    for name, (library, _, _) in PEERS.items():
        if importlib.util.find_spec(library):
            times[name] = [
                in_fresh_process(time_peer, name, cores=cores, **spread.ONE_THREAD)
                for cores in choices
            ]
    header = [f"{N:,} rows of {D}"]
    header += [f"{what}, {on_cores(cores)}" for what in ("Cold", "Warm") for cores in choices]
    rows = []
    for name, found in times.items():
        cells = [duration(cold) for cold, _ in found]
        for (_, warm), (_, ours) in zip(found, times["jaxpoly"], strict=True):
            ratio = "" if name == "jaxpoly" else f" ({rounded(warm / ours)}×)"
            cells.append(duration(warm) + ratio)
        rows.append([name, *cells])
    return {"peers": table(header, rows)}
