"""A series' dependence in the saved format."""

from typing import Any

import numpy as np

from jaxpoly._dependence.base import Correlations
from jaxpoly._dependence.yule_walker import least_eigenvalue
from jaxpoly._matrices.factor import tolerance
from jaxpoly._models.fields import Fields, fields, items, located, number, numbers, wrong
from jaxpoly._processes.calendar import LONGEST_CYCLE, Calendar
from jaxpoly._processes.windows import Plan

TYPE = "autoregressive"
_PLACE = ("season", "lag", "earlier_season")


def write_links(plan: Plan, held: Correlations) -> Fields:
    """The calendar, and the correlation matrices of each link."""
    target, normal, achieved = (np.asarray(matrices, np.float64) for matrices in held)
    if not all(np.isfinite(matrices).all() for matrices in (target, normal, achieved)):
        raise ValueError("This series holds NaN. Build it with `throw=True` to see the cause.")
    links = [
        {
            **dict(zip(_PLACE, place, strict=True)),
            "target": target[k],
            "achieved": None if np.array_equal(achieved[k], target[k]) else achieved[k],
            "normal": normal[k],
        }
        for k, place in enumerate(_places(plan))
    ]
    period, seasons = plan.calendar.period, plan.calendar.seasons
    return {"type": TYPE, "period": period, "seasons": seasons, "order": plan.order, "links": links}


def read_plan(value: Any) -> Plan:
    """As yet without names."""
    saved = fields(value, ("type", "period", "seasons", "order", "links"))
    period, seasons, order = number(saved["period"], "period"), saved["seasons"], saved["order"]
    count = len(items(saved["links"], "links"))
    if not 1 <= period <= LONGEST_CYCLE:
        raise wrong("period", f"from 1 to {LONGEST_CYCLE:,}", period)
    if type(seasons) is not int or not 1 <= seasons <= period:
        raise wrong("seasons", "a whole number from 1 to `period`", seasons)
    if type(order) is not int or not 0 < seasons * (order + 1) <= count:
        raise wrong("order", "the last lag, with a link for each lag and season", order)
    return Plan((), Calendar(period, seasons), order)


def read_links(value: Fields, plan: Plan) -> Correlations:
    """The correlations of the plan's links, if some series can have them."""
    places, d, read = _places(plan), len(plan.names), []

    def matrix(link: Fields, key: str) -> np.ndarray:
        result = np.array([numbers(row, f"{key}[i]", d) for row in items(link[key], key, d)])
        if (largest := abs(result).max()) > 1 + 1e-5:
            raise wrong(key, "made of numbers from -1 to 1", float(largest))
        strays = abs(result - result.T).max(), abs(result.diagonal() - 1).max()
        if link["lag"] == 0 and max(strays) > 1e-5:
            raise ValueError(f"`{key}` must be symmetric at lag 0, with a diagonal of 1.")
        return result

    for k, link in enumerate(items(value["links"], "links", len(places))):
        with located(f"`links[{k}]`"):
            fields(link, (*_PLACE, *Correlations._fields))
            for key, expected in zip(_PLACE, places[k], strict=True):
                if link[key] != expected:
                    raise wrong(key, f"{expected} here", link[key])
            achieved = "target" if link["achieved"] is None else "achieved"
            read.append([matrix(link, key) for key in ("target", "normal", achieved)])
    held = Correlations(*map(np.stack, zip(*read, strict=True)))
    windows = plan.links.windows(held.normal)
    # A series that was built under `jit` in float32 met only that type's tolerance.
    if least_eigenvalue(windows) < -tolerance(windows[0].astype(np.float32)):
        raise ValueError("`normal` is not positive semidefinite, so no series has it.")
    return held


def _places(plan: Plan) -> list[list[int]]:
    return np.column_stack([plan.links.now, plan.links.lag, plan.links.then]).tolist()
