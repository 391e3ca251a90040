"""`fit` on two public tables that statsmodels ships, each in a fresh process."""

import warnings

from statsmodels.datasets import fertility, randhie

from benchmarks.common import duration, in_fresh_process, once, size, table, use_float64
from jaxpoly import JaxpolyWarning, fit

TABLES = {
    "World Bank fertility, with gaps": lambda: (
        fertility.load_pandas().data.select_dtypes("number").dropna(axis=1, how="all")
    ),
    "RAND health, with ties": lambda: randhie.load_pandas().data,
}
JOBS = [(name, "pearson") for name in TABLES] + [("RAND health, with ties", "kendall")]


def fitted(name: str, kind: str) -> list[str]:
    use_float64()
    warnings.simplefilter("ignore", JaxpolyWarning)  # of the gaps, and of a repair
    data = TABLES[name]().iloc[: size(None, 200), : size(None, 2)]
    seconds = once(lambda: fit(data, kind=kind))[0]
    return [name, "{:,} × {}".format(*data.shape), f"`{kind}`", duration(seconds)]


def run() -> dict[str, str]:
    rows = [in_fresh_process(fitted, *job) for job in JOBS]
    return {"tables": table(["Table", "Size", "`kind`", "Cold `fit`"], rows)}
