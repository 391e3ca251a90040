"""The paper's example, then Seattle's weather as days and as years. Run it with `make demo`."""

import time
import warnings

import jax
import numpy as np
from scipy import stats
from vega_datasets import local_data

import jaxpoly as jp

N, PATHS = 1_000_000, 200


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


def seattle_years() -> None:
    data = local_data.seattle_weather().set_index("date")[["precipitation", "temp_max", "wind"]]
    print(f"\nSeattle as years with seasons: {PATHS} new runs of the same four years")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JaxpolyWarning)  # of the repair, which is printed below
        weather = jp.fit_series(data, period=365.25)
    both = data.to_numpy()[None], np.asarray(weather.sample(0, PATHS, len(data)))
    months = [(f"{day:%B}", data.index.month == day.month) for day in data.index[:366:31]]
    compare(
        "mean of temp_max", "data", [(m, *(x[:, at, 1].mean() for x in both)) for m, at in months]
    )
    dry = [(m, *((x[:, at, 0] == 0).mean() for x in both)) for m, at in months[::3]]
    compare("share of dry days", "data", dry)
    carried = [
        [np.corrcoef(x[:, 1:, i].ravel(), x[:, :-1, i].ravel())[0, 1] for x in both]
        for i in range(data.shape[1])
    ]
    compare("day-to-day correlation", "data", [(n, *r) for n, r in zip(data, carried, strict=True)])
    print(f"\n  largest repair of a fitted correlation: {weather.report().largest_change:.4f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    paper_example()
    seattle_weather()
    seattle_years()
