"""What `jaxpoly fit` and `jaxpoly sample` do differently for a series."""

import argparse
import re
from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxpoly._errors import warn
from jaxpoly._files.read.tables import DataFile
from jaxpoly._files.write.column import Column
from jaxpoly._marginals.discrete import is_count
from jaxpoly._processes.fit import fit_series
from jaxpoly._processes.series import RandomSeries
from jaxpoly._processes.time_index import are_dates, require_even
from jaxpoly._sampling import paths

_TIME = re.compile(r"\d\d?:\d\d(:[\d.]+)?")
_PLACE = ("path", "step")


def fitted(table: DataFile, arguments: argparse.Namespace) -> RandomSeries:
    """The series that `jaxpoly fit --series` makes of a data file."""
    try:
        _check_dates(table.dates)
    except ValueError as error:
        if not arguments.columns:
            raise ValueError(f"{error} `--columns` leaves the times out.") from None
        warn(f"{error} Each row is taken as a step.")
    return fit_series(
        table.columns,
        order=1 if arguments.order is None else arguments.order,
        period=arguments.period,
        seasons=arguments.seasons,
        kind=arguments.kind,
        support=dict(arguments.support),
    )


def _check_dates(dates: dict[str, np.ndarray]) -> None:
    if not dates:
        return
    (name, times), *others = dates.items()
    if times.dtype.kind == "f":
        times = _from_numbers(times)
    if others and times.dtype.kind == "U" and _TIME.fullmatch(str(others[0][1][0])):
        times = np.array([f"{day} {time}" for day, time in zip(times, others[0][1], strict=True)])
    if are_dates(times):
        require_even(times, f"Column {name!r}")
    else:
        warn(
            f"The dates in {name!r} could not all be read, so each row is taken as the next step. "
            "To have their order and gaps checked, write them like 2024-01-31."
        )


def _from_numbers(stamps: np.ndarray) -> np.ndarray:
    """A spreadsheet's count of days, or digits such as 20240131."""
    if np.nanmax(stamps) < 100_000:
        return np.datetime64("1899-12-30") + np.round(stamps * 86_400).astype("m8[s]")
    pairs = ([f"{stamp:.0f}"[k : k + 2] for k in range(0, 14, 2)] for stamp in stamps)
    texts = ("{}{}-{}-{} {}:{}:{}".format(*digits).rstrip("-: ") for digits in pairs)
    return np.array([f"{text}:00" if len(text) == 13 else text for text in texts])


def rows(
    series: RandomSeries, arguments: argparse.Namespace
) -> tuple[list[Column], Iterator[np.ndarray], int]:
    """The columns, the batches of rows and their number: a row for each step of each path."""
    n, steps = 1 if arguments.paths is None else arguments.paths, arguments.n
    if arguments.method != "random":
        raise ValueError(f"A series is drawn at random: leave out `--method {arguments.method}`.")
    if max(n, steps) > paths.MOST:
        raise ValueError(f"`-n` and `--paths` can each be at most {paths.MOST:,} for a series.")
    names = [str(name) for name in series.names]
    columns = [Column(_unused(name, names), is_count=True) for name in _PLACE]
    columns += [
        Column(name, is_count(marginal), marginal.levels)
        for name, marginal in zip(names, series._typical(), strict=True)
    ]

    def batches() -> Iterator[np.ndarray]:
        done, sampler = 0, cast(paths.PathSampler, series._over(steps)._sampler)
        for values in paths.streamed(sampler, arguments.seed, n):
            yield np.column_stack([*np.divmod(done + np.arange(len(values)), steps), values])
            done += len(values)

    return columns, batches(), n * steps


def _unused(name: str, names: list[str]) -> str:
    return _unused(f"{name}_", names) if name in names else name
