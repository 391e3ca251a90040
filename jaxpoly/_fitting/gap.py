"""How far a fitted marginal lies from its sample, and when that is plainly too far."""

import numpy as np
import scipy.special

from jaxpoly._fitting.data import ties
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.tabulation import tabulation_of
from jaxpoly._numerics import normal
from jaxpoly._tables.table import Table, evaluate

_MOST_ROUNDING = 0.1  # of a gap; values that are tied more than this are not merely rounded
_FAR = 0.005  # the probability beyond the quantiles at which the tails are compared
_FEWEST_BEYOND = 5  # values
_BY_CHANCE = 1e-4


def distance(table: Table, data: ties.Tally, slack: ties.Distinct | float = 0.0) -> float:
    """The Kolmogorov distance to the data, to within a fiftieth of a sample's own noise.

    Each value may stand anywhere within its `slack`.
    """
    size = max(2**13, int(64 * data.rows**0.5))
    probs = (np.arange(size) + 0.5) / size
    x = evaluate(table, normal.ndtri(probs))
    below = np.r_[0, np.cumsum(data.counts)] / data.rows
    under = below[np.searchsorted(data.values + slack, x, "left")]
    up_to = below[np.searchsorted(data.values - slack, x, "right")]
    return float(np.maximum(under - probs, probs - up_to).max().clip(0))


def tolerated(rows: int) -> float:
    """The gap of a rough but usable model, and a sample's own noise on top."""
    return 0.05 + 2 / rows**0.5


def misfit(table: Table, data: ties.Tally, gap: float) -> str:
    """How a continuous map, at this `distance` from the data, plainly misses them, if it does."""
    slack = ties.steps(data) / 2 * (data.counts > 1)
    unrounded = max(distance(table, data, slack), gap - _MOST_ROUNDING)
    tail = _wrong_tail(table, data, slack.max())
    if unrounded <= tolerated(data.rows) and not tail:
        return ""
    return f"they differ by up to {gap:.2g} in probability{tail}"


def _wrong_tail(table: Table, data: ties.Tally, slack: float) -> str:
    """A far quantile that lies over twice, or under half, as far out as the data's."""
    far = max(_FAR, round(_FEWEST_BEYOND / data.rows, 2))
    if far > 0.1:
        return ""
    probs = np.array([far, 0.5, 1 - far])
    seen = np.quantile(data.values, probs, weights=data.counts, method="inverted_cdf")
    fitted = evaluate(table, normal.ndtri(probs))
    for side, outward in ((2, 1), (0, -1)):
        reach = min(abs(fitted[side] - seen[1]), abs(seen[side] - seen[1]))
        beyond = data.counts[outward * (data.values - fitted[side]) > 0].sum()
        so_few = scipy.special.bdtr(beyond, data.rows, far)
        so_many = scipy.special.bdtr(data.rows - beyond, data.rows, 1 - far)
        if abs(fitted[side] - seen[side]) > reach + slack and min(so_few, so_many) < _BY_CHANCE:
            return (
                f", and its {100 * probs[side]:g}% quantile is {fitted[side]:.3g} where the data's "
                f"is {seen[side]:.3g}"
            )
    return ""


def record(family: Marginal, gap: float) -> None:
    """Keep the gap beside a family's table: its leaves are its parameters, which may be moved."""
    object.__setattr__(family, "_tabulation", tabulation_of(family)._replace(error=gap))
