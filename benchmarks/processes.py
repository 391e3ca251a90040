"""Fields against a circulant by hand and GSTools, and series against `lfilter` with PINV."""

import importlib.util
import time
from collections.abc import Callable

import numpy as np
from scipy import signal, special, stats

from benchmarks import samplers
from benchmarks.common import (
    best,
    best_of_each,
    core_choices,
    duration,
    in_fresh_process,
    on_cores,
    peak_bytes,
    rounded,
    size,
    table,
    use_float64,
)

SIDE, FIELDS, LENGTH = size(256, 32), size(100, 2), size(10.0, 2.0)
LARGE = size([(4096, 4096), (256, 256, 256)], [(64, 64)])
# Paths, steps and variables.
SERIES = size([(1, 10**7, 1), (1000, 10_000, 4)], [(1, 1000, 1), (10, 100, 4)])
CARRIED, SHARED = 0.8, 0.3  # correlations: from step to step, and between variables


def exponential(*axes: np.ndarray) -> np.ndarray:
    return np.exp(-np.sqrt(sum(x**2 for x in axes)) / LENGTH)


def miss(normal_corr: np.ndarray) -> float:
    """The largest gap to the target for `lognorm(1)`, whose correlation has a closed form."""
    return float(
        abs(np.expm1(normal_corr) / np.expm1(1) - exponential(*np.indices((SIDE,) * 2))).max()
    )


def by_hand() -> tuple[Callable[[], np.ndarray], float]:
    """Corrected in closed form; each complex FFT gives two fields."""
    rng, lags = np.random.default_rng(0), np.fft.fftfreq(2 * SIDE, 0.5 / SIDE)
    spectrum = np.fft.fft2(np.log1p(np.expm1(1) * exponential(lags[:, None], lags))).real.clip(0)
    amplitude = np.sqrt(spectrum) / (2 * SIDE)

    def draw() -> np.ndarray:
        fields = np.empty((FIELDS, SIDE, SIDE))
        for k in range(0, FIELDS, 2):
            noise = rng.standard_normal((2 * SIDE, 4 * SIDE)).view(complex)
            z = np.fft.fft2(amplitude * noise)[:SIDE, :SIDE]
            fields[k], fields[k + 1] = np.exp(z.real), np.exp(z.imag)
        return fields

    return draw, miss(np.fft.ifft2(spectrum).real[:SIDE, :SIDE])


def time_fields() -> dict[str, tuple[float, float]]:
    """Each tool's seconds for one field, and its miss."""
    use_float64()
    import jaxpoly as jp

    field, (draw, hand_miss) = (
        jp.RandomField(stats.lognorm(1), exponential, (SIDE, SIDE)),
        by_hand(),
    )
    ours, theirs = best_of_each(lambda: field.sample(0, FIELDS), draw, repeats=3)
    found = {
        "jaxpoly": (ours / FIELDS, miss(np.asarray(field.normal_corr))),
        "NumPy, by hand": (theirs / FIELDS, hand_miss),
    }
    if importlib.util.find_spec("gstools"):
        import gstools

        model, axis = gstools.Exponential(dim=2, len_scale=LENGTH), np.arange(float(SIDE))
        source = gstools.SRF(model, normalizer=gstools.normalizer.LogNormal, seed=0)
        seconds = best(lambda: source.structured([axis, axis]), repeats=1)
        found["GSTools"] = seconds, miss(model.correlation(np.hypot(axis[:, None], axis)))
    return found


def large_field(shape: list[int]) -> tuple[float, float, int]:
    use_float64()
    import jaxpoly as jp

    start = time.perf_counter()
    field = jp.RandomField(stats.lognorm(1), exponential, shape)
    built = time.perf_counter()
    field.sample(0, 1).block_until_ready()
    return built - start, time.perf_counter() - built, peak_bytes()


def time_series(n: int, steps: int, d: int) -> list[float]:
    use_float64()
    import jaxpoly as jp

    dists, present = [stats.gamma(2 + i) for i in range(d)], SHARED + (1 - SHARED) * np.eye(d)
    series = jp.RandomSeries(dists, [present, CARRIED * present], kind="normal")
    rng, inverses = np.random.default_rng(0), samplers.pinv_inverses(dists)
    factor, gain = np.linalg.cholesky(present), np.sqrt(1 - CARRIED**2)

    def with_scipy() -> np.ndarray:
        paths = np.empty((n, d, steps))
        for path in paths:  # one at a time stays in cache
            noise = rng.standard_normal((d, steps))
            z = signal.lfilter([gain], [1, -CARRIED], factor @ noise if d > 1 else noise)
            for row, inverse, p in zip(path, inverses, special.ndtr(z), strict=True):
                row[:] = inverse.ppf(p)
        return paths

    return best_of_each(lambda: series.sample(0, n, steps), with_scipy, repeats=3)


def run() -> dict[str, str]:
    choices = core_choices()
    found = [in_fresh_process(time_fields, cores=cores) for cores in choices]
    fields = [
        [
            name,
            *(
                f"{duration(x[name][0])} ({rounded(x[name][0] / x['NumPy, by hand'][0])})"
                for x in found
            ),
            f"{gap:.1e}" if gap < 1e-3 else rounded(gap),
        ]
        for name, (_, gap) in found[0].items()
    ]
    large = []
    for shape in LARGE:
        setting_up, drawing, peak = in_fresh_process(large_field, list(shape))
        times = map(duration, (setting_up, drawing))
        large.append([" × ".join(map(str, shape)), *times, f"{peak / 1e9:.1f} GB"])
    series = []
    for job in SERIES:
        times = [in_fresh_process(time_series, *job, cores=cores) for cores in choices]
        ours = (f"{duration(own)} ({rounded(peer / own)}×)" for own, peer in times)
        series.append([" × ".join(f"{count:,}" for count in job), duration(times[0][1]), *ours])
    cores = list(map(on_cores, choices))
    return {
        "fields": table([f"One field of {SIDE} × {SIDE}", *cores, "Miss"], fields),
        "large-fields": table(["Grid", "Set-up", "First field", "Peak memory"], large),
        "series": table(
            ["Paths × steps × variables", "SciPy", *(f"jaxpoly, {x}" for x in cores)], series
        ),
    }
