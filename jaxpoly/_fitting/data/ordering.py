"""An order between two columns that the data always keep, and that a fit's draws break."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from jaxpoly._errors import listed, warn
from jaxpoly._fitting.data.columns import Column
from jaxpoly._marginals.base import Marginal, table_of
from jaxpoly._numerics import normal
from jaxpoly._tables.table import evaluate

_NEAREST = 5  # of the columns above each one, so that the work grows only with their number
_LEAST_SHARE = 1e-3  # of the draws
_BY_CHANCE = 0.005
_POINTS = 2**14
_STRIDES = 1.2207440846057596 ** -np.arange(1, 4)  # a Kronecker sequence that fills a cube evenly


class Joint(NamedTuple):
    """The fitted distribution of a share of the rows."""

    marginals: Sequence[Marginal]
    normal_corr: Float[np.ndarray, "d d"]
    df: float | None = None
    share: float = 1.0


def warn_of_broken_order(
    columns: Mapping[Hashable, Column], joints: Sequence[Joint], *, in_time: bool = False
) -> None:
    """Warn where the draws cross so often that the data could not have avoided it by chance."""
    names, values = list(columns), np.stack(list(columns.values()))
    amounts = [i for i, marginal in enumerate(joints[0].marginals) if marginal.levels is None]
    pairs, broken = list(_ordered_pairs(values, np.array(amounts, int))), []
    for low, high in pairs:
        share = sum(joint.share * _crossing(joint, low, high) for joint in joints)
        rows = _independent_rows(values[high] - values[low], in_time)
        if share > _LEAST_SHARE and len(pairs) * (1 - share) ** rows < _BY_CHANCE:
            broken.append((share, names[low], names[high]))
    if broken:
        broken.sort(key=lambda found: -found[0])
        cases = [f"{high!r} is below {low!r} in {share:.1%}" for share, low, high in broken]
        _, low, high = broken[0]
        warn(
            f"The draws break an order that the data always keep: {listed(cases, 3, str)} of them. "
            f"To keep it, fit the difference, {high!r} - {low!r}, in place of one of the two, and "
            "work that one out from the draws."
        )


def _ordered_pairs(
    values: Float[np.ndarray, "d rows"], among: np.ndarray
) -> Iterator[tuple[int, int]]:
    """Each (low, high) in which `high` is never below `low`, nor always equal to it."""
    mean, spread = np.nanmean(values, axis=1), np.nanmean(abs(_centred(values)), axis=1)
    for low in among:
        above, start = among[among != low], 0
        while len(above) and start < values.shape[1]:  # most pairs cross within a few rows
            rows = slice(start, start := 2 * start + 16)
            above = above[~(values[above, rows] < values[low, rows]).any(axis=1)]
        above = above[(values[above] > values[low]).any(axis=1) & (spread[above] + spread[low] > 0)]
        apart = (mean[above] - mean[low]) / (spread[above] + spread[low])
        yield from ((int(low), int(high)) for high in above[np.argsort(apart)[:_NEAREST]])


def _centred(values: np.ndarray) -> np.ndarray:
    return values - np.nanmean(values, axis=-1, keepdims=True)


def _crossing(joint: Joint, low: int, high: int) -> float:
    """The share of the draws in which `high` is below `low`."""
    cube = (0.5 + _STRIDES[:, None] * np.arange(_POINTS)) % 1
    rho, (first, other) = joint.normal_corr[low, high], normal.ndtri(cube[:2])
    z = np.stack([first, rho * first + max(1 - rho**2, 0) ** 0.5 * other])
    if (df := joint.df) is not None:
        t = z / np.sqrt(scipy.special.chdtri(df, cube[2]) / df)
        z = -np.sign(t) * normal.ndtri(scipy.special.stdtr(df, -abs(t)))
    lower, higher = (
        evaluate(table_of(joint.marginals[i]), z[k]) for k, i in enumerate((low, high))
    )
    return float(np.mean(higher < lower))


def _independent_rows(difference: Column, in_time: bool) -> float:
    """A series that changes slowly has had fewer chances to cross than it has rows."""
    rows, centred = np.count_nonzero(~np.isnan(difference)), _centred(difference)
    if not in_time or not (size := np.nanmax(abs(centred))):
        return float(rows)
    unit = centred / size
    memory = np.nansum(unit[1:] * unit[:-1]) / np.nansum(unit**2)
    return float(rows * (1 - max(memory, 0)))
