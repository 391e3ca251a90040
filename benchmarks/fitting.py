"""How likely new data are under `fit_data`, and under SciPy's kernel density estimate."""

from typing import Any

import numpy as np
from scipy import stats

import jaxpoly as jp
from benchmarks.common import size, table, use_float64

# Each law, and the step to which its samples are rounded.
LAWS = {
    "normal": (stats.norm(), 0),
    "Student's t(5)": (stats.t(5), 0),
    "Gumbel": (stats.gumbel_r(), 0),
    "two humps, `dgamma(4)`": (stats.dgamma(4), 0),
    "gamma(2)": (stats.gamma(2), 0),
    "lognormal(1)": (stats.lognorm(1), 0),
    "uniform on (20, 21)": (stats.uniform(20, 1), 0),
    "beta(2, 5)": (stats.beta(2, 5), 0),
    "normal, rounded to 0.1": (stats.norm(), 0.1),
    "exponential, rounded to 0.1": (stats.expon(), 0.1),
}


def shortfalls(law: Any, step: float, rows: int, repeats: int) -> list[str]:
    """The mean log density of new values under the true law, less that under each estimate."""
    new = law.ppf((np.arange(1000) + 0.5) / 1000)
    scores = []
    for x in law.rvs((repeats, rows), random_state=0):
        x = (x / step).round() * step if step else x
        scores.append([jp.fit_data(x).log_prob(new), stats.gaussian_kde(x).logpdf(new)])
    return [f"{gap:.3f}" for gap in law.logpdf(new).mean() - np.mean(scores, axis=(0, 2))]


def run() -> dict[str, str]:
    use_float64()
    many, few = size((30, 8), (1, 1))
    header = [f"{who}, n = {n}" for n in (200, 2000) for who in ("`fit_data`", "`gaussian_kde`")]
    rows = [
        [name, *shortfalls(law, step, 200, many), *shortfalls(law, step, 2000, few)]
        for name, (law, step) in LAWS.items()
    ]
    return {"fitting": table(["log density lost on new data", *header], rows)}
