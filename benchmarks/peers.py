"""The same job in each tool: set-up, sampling, and the correlation that comes out."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxpoly as jp
from benchmarks import scipy_peers
from benchmarks.common import RESULTS, Row, best, dense_target, mixed_marginals, once, use_float64

D, N = 10, 10**6
DISTS, TARGET = mixed_marginals(D), dense_target(D)

# Each takes the job and gives a function that draws, and the R_Z that it uses.
Setup = tuple[Callable[[], Any], Any]


def with_jaxpoly() -> Setup:
    rv = jp.RandomVector(DISTS, TARGET)
    return lambda: rv.sample(0, N), rv.normal_corr


def with_ppf() -> Setup:
    return scipy_peers.through_quantiles(DISTS, TARGET, N), TARGET


def with_pinv() -> Setup:
    return scipy_peers.through_quantiles(scipy_peers.pinv(DISTS), TARGET, N), TARGET


def with_openturns() -> Setup:
    import openturns as ot

    native = {
        "gamma": lambda a: ot.Gamma(a, 1),
        "beta": lambda a, b: ot.Beta(a, b, 0, 1),
        "lognorm": lambda s: ot.LogNormal(0, s),
        "weibull_min": lambda c: ot.WeibullMin(1, c),
        "t": ot.Student,
    }
    marginals = [native[dist.dist.name](*dist.args) for dist in DISTS]
    joint = ot.JointDistribution(marginals, ot.NormalCopula(ot.CorrelationMatrix(TARGET)))
    return lambda: joint.getSample(N), TARGET


def with_pystra() -> Setup:
    from benchmarks import pystra_peer

    normal, marginals = pystra_peer.normal_corr(DISTS, TARGET)
    normals = scipy_peers.correlated_normals(normal, N)
    # Whole columns through its marginal maps, which is far quicker than its row-by-row sampler.
    return lambda: np.stack(
        [m.u_to_x(z) for m, z in zip(marginals, normals().T, strict=True)], 1
    ), normal


TOOLS = {
    "jaxpoly": with_jaxpoly,
    "SciPy PINV": with_pinv,
    "SciPy ppf": with_ppf,
    "OpenTURNS": with_openturns,
    "Pystra": with_pystra,
}


def measure(name: str) -> tuple[float, float, float, float]:
    """Set-up seconds, ns a value, and the largest miss of the target: in law and in the sample."""
    setup, (draw, normal) = once(TOOLS[name])
    seconds, x = once(draw)
    if seconds < 2:
        warm = best(draw, 3)
        setup, seconds = setup + max(seconds - warm, 0), warm  # compiling counts as set-up
    in_law = abs(jp.implied_corr(DISTS, normal) - TARGET).max()
    return (
        setup,
        seconds / (N * D) * 1e9,
        float(in_law),
        abs(np.corrcoef(np.asarray(x).T) - TARGET).max(),
    )


def plot(results: dict[str, tuple[float, ...]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 2.6), layout="constrained")
    titles = {
        1: "Sampling, ns a value",
        0: "Set-up, s",
        3: "Largest miss in correlation",
    }
    for axes, (column, title) in zip(
        figure.subplots(1, 3, sharey=True), titles.items(), strict=True
    ):
        colours = ["C0"] + ["0.7"] * (len(results) - 1)
        bars = axes.barh(list(results), [row[column] for row in results.values()], color=colours)
        axes.bar_label(bars, fmt=lambda value: f"{float(f'{value:.2g}'):g}", padding=3)
        axes.set(title=title, xticks=[], xmargin=0.25, ylim=(len(results) - 0.5, -0.5))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(RESULTS / "peers.png", dpi=110)


def run() -> list[Row]:
    use_float64()
    results, rows = {}, []
    for name in TOOLS:
        try:
            setup, ns, in_law, in_sample = results[name] = measure(name)
        except ModuleNotFoundError as error:
            rows.append((name, f"skipped: {error.name} is not installed", ""))
            continue
        measured = (
            f"{ns:.0f} ns a value ({ns / results['jaxpoly'][1]:.1f}× ours); set-up {setup:.2g} s; "
            f"misses the target by {in_law:.0e} in law, {in_sample:.3f} in the sample"
        )
        rows.append((name, measured, ""))
    try:
        plot(results)
    except ModuleNotFoundError:
        rows.append(("plot", "skipped: matplotlib is not installed", ""))
    return rows
