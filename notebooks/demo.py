"""The paper's example, then a million days of Seattle weather. Run it with `make demo`."""

import time

import jax
import numpy as np
from scipy import stats
from vega_datasets import local_data

import jaxpoly as jp

N = 1_000_000


def compare(title: str, reference: str, rows: list[tuple[str, float, float]]) -> None:
    print(f"\n  {title:<24}{reference:>9}{'samples':>9}")
    for label, wanted, found in rows:
        print(f"  {label:<24}{wanted:9.4f}{found:9.4f}")


def compare_correlations(rv: jp.RandomVector, x: np.ndarray, reference: str) -> float:
    pairs, found = zip(*np.triu_indices(len(rv.names), 1), strict=True), np.corrcoef(x.T)
    rows = [(f"{rv.names[i]}, {rv.names[j]}", rv.corr[i, j], found[i, j]) for i, j in pairs]
    compare("correlation", reference, rows)
    return float(abs(found - rv.corr).max())


def paper_example() -> None:
    print(f"The paper's example: N(0, 1), Beta(2, 2) and lnN(0, 1), {N:,} vectors")
    marginals = {
        "normal": jp.polynomial([0, 1]),
        "beta": jp.fit_pwm(stats.beta(2, 2), 11),
        "lognormal": jp.fit_percentiles(stats.lognorm(1), 11, probs=np.linspace(0.001, 0.999, 17)),
    }
    rv = jp.RandomVector(marginals, [[1, 0.9, 0.5], [0.9, 1, 0.3], [0.5, 0.3, 1]])
    found = ", ".join(f"{rho:.3f}" for rho in rv.normal_corr[np.triu_indices(3, 1)])
    print(f"\n  in normal space: {found} (the paper has 0.907, 0.655, 0.400)")
    compare_correlations(rv, np.asarray(rv.sample(0, N)), "target")


def seattle_weather() -> None:
    data = local_data.seattle_weather()[["temp_max", "temp_min", "wind"]]
    print(f"\nSeattle, {len(data):,} days of 2012-2015 (NOAA), fitted by PWM: {N:,} new days")
    rv = jp.RandomVector({name: jp.fit_pwm(data[name], 5) for name in data}, data.corr())
    x = np.asarray(rv.sample(0, N))
    compare("mean", "data", list(zip(data, data.mean(), x.mean(axis=0), strict=True)))
    compare("deviation", "data", list(zip(data, data.std(), x.std(axis=0), strict=True)))
    print(f"\n  largest difference in correlation: {compare_correlations(rv, x, 'data'):.4f}")

    start = time.perf_counter()
    for seed in range(1, 11):
        rv.sample(seed, N).block_until_ready()
    rate = 10 * N / (time.perf_counter() - start)
    print(f"  {rate / 1e6:.0f} million float64 vectors a second on {jax.devices()[0].device_kind}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    paper_example()
    seattle_weather()
