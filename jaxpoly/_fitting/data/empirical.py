"""The table of a sample: its point masses, a smooth curve between them, and short tails."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxpoly._fitting.data.curve import PER_UNIT, Knots, Yardstick, cubic_rows, follow
from jaxpoly._fitting.data.ties import Tally
from jaxpoly._numerics import normal
from jaxpoly._tables import pieces, steps
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import LEFT, NO_ENDS, REACH, Ends, Table, evaluate

_TAIL_EDGES = np.array([8.0, 64.0, REACH])
_TAIL_LENGTHS = 0.7 ** np.arange(7)
_STEEPEST_DECAY = 8.0  # any steeper, and float32 draws would land on the bound


class _Tail(NamedTuple):
    """A straight line in z beyond the data: in x, or in the log of the distance to a bound."""

    side: int
    z: float
    x: float
    slope: float
    bound: float


def levels_table(data: Tally) -> Table:
    rows = steps.constant_rows(steps.thresholds(data.counts), data.values)
    origin = 0 if data.is_whole else None
    return assemble(rows, NO_ENDS, data.values[[0, -1]], has_atoms=True, origin=origin)


def smooth_table(data: Tally, masses: np.ndarray, bounds: tuple[float, float]) -> Table:
    """The values at the positions `masses` stay point masses; the rest are smoothed."""
    values, counts, rows, _ = data
    below = np.r_[0, np.cumsum(counts)]

    def score(position: np.ndarray) -> np.ndarray:
        count = below[position]
        return np.clip(normal.score(count / rows, (rows - count) / rows), -REACH, REACH)

    yardstick = _yardstick(data)
    body = [pieces.rows(score(masses), score(masses + 1), values[masses, None])]
    tails, support = [], values[[0, -1]]
    for before, stop in itertools.pairwise([-1, *masses, len(values)]):
        if (start := before + 1) == stop:
            continue
        probs, points, ends = _stretch(data, below, start, stop, score(np.r_[start, stop]), bounds)
        knots = follow(probs, points, ends, yardstick, (stop - start) / len(values))
        body.append(cubic_rows(knots))
        for side in np.flatnonzero([start == 0, stop == len(values)]):
            tails.append(_tail(knots, int(side), bounds[side]))
            support[side] = bounds[side]

    # Tails at full length would inflate the variance where a few outliers make up most of it.
    tables = (_with_tails(body, tails, length, support, data) for length in _TAIL_LENGTHS)
    table = next(tables)
    while tails and table.series.std > 1.01 * yardstick.std:
        if (shorter := next(tables, None)) is None:
            break
        table = shorter
    return table


def _yardstick(data: Tally) -> Yardstick:
    shares, span = data.counts / data.rows, data.values[-1] - data.values[0]
    mean = float(shares @ data.values)
    variance = shares @ ((data.values - mean) / span) ** 2 * data.rows / (data.rows - 1)
    # A sample lies about 0.9 / √n from its own source, so following it closer only adds noise.
    return Yardstick(0.15 / data.rows**0.5, mean, span * variance**0.5)


def _stretch(
    data: Tally,
    below: np.ndarray,
    start: int,
    stop: int,
    edges: np.ndarray,
    bounds: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points to follow from `start` to `stop`, and the scores of the first and the last.

    Each value stands at its middle probability. Beside a point mass, one more point closes the
    stretch; at an end of the data the last value does, and a tail takes over.
    """
    values = data.values
    middles = (below[start:stop] + below[start + 1 : stop + 1]) / (2 * data.rows)
    probs = np.r_[normal.ndtr(edges[0]), middles, normal.ndtr(edges[1])]
    points = np.r_[np.nan, values[start:stop], np.nan]
    ends, is_open = edges.copy(), (start == 0, stop == len(values))
    for side, (outward, position) in enumerate(((-1, start), (1, stop - 1))):
        room = np.diff(values[max(position - 1, 0) : position + 2]).min() / 2
        if not is_open[side]:
            points[-side] = np.nextafter(values[position] + outward * room, outward * np.inf)
            continue
        outermost = 1 if side == 0 else -2
        if points[outermost] == bounds[side]:  # a tail needs some way to go
            points[outermost] -= outward * room / 2
        exact, inner = normal.ndtri(probs[[outermost, outermost - outward]])
        on_grid = np.round(exact * PER_UNIT) / PER_UNIT
        ends[side] = on_grid if outward * (on_grid - inner) > 0.5 / PER_UNIT else exact
        probs[outermost] = normal.ndtr(ends[side])
    used = slice(int(is_open[0]), len(probs) - is_open[1])
    return probs[used], points[used], ends


def _tail(knots: Knots, side: int, bound: float) -> _Tail:
    z, x = knots.z[-side], knots.x[-side]
    # The mean slope over the last unit of z is steadier than the slope at its end.
    inner = np.clip(z + 1 - 2 * side, knots.z[0], knots.z[-1])
    rise = abs(x - np.interp(inner, *knots))
    if np.isfinite(bound):
        with np.errstate(over="ignore"):
            decay = np.log1p(rise / abs(x - bound)) / abs(z - inner)
        return _Tail(side, z, x, min(decay, _STEEPEST_DECAY), bound)
    return _Tail(side, z, x, rise / abs(z - inner), bound)


def _with_tails(
    body: list[np.ndarray], tails: list[_Tail], length: float, support: np.ndarray, data: Tally
) -> Table:
    parts, ends = list(body), Ends(*(field.copy() for field in NO_ENDS))
    for side, z, x, slope, bound in tails:
        outward = 2 * side - 1
        edges = np.sort(np.r_[z, outward * _TAIL_EDGES])
        depth = length * slope * abs(edges - z)
        if np.isfinite(bound):
            ends.switch[side], ends.anchor[side], ends.scale[side] = z, bound, x - bound
            stored = -depth
        else:
            stored = x + outward * depth
        lines = np.stack([stored[:-1], np.diff(stored)], axis=1)
        parts.append(pieces.rows(edges[:-1], edges[1:], lines))
    rows = np.concatenate(parts)
    return assemble(
        rows[np.argsort(rows[:, LEFT])],
        ends,
        support,
        has_atoms=data.is_whole or len(body[0]) > 0,
        origin=0 if data.is_whole else None,
    )


def distance(table: Table, data: Tally) -> np.ndarray:
    """The Kolmogorov distance to the data, to within a fiftieth of a sample's own noise."""
    size = max(2**13, int(64 * data.rows**0.5))
    probs = (np.arange(size) + 0.5) / size
    x, below = evaluate(table, normal.ndtri(probs)), np.r_[0, np.cumsum(data.counts)] / data.rows
    under, up_to = (below[np.searchsorted(data.values, x, side)] for side in ("left", "right"))
    return np.asarray(np.maximum(under - probs, probs - up_to).max().clip(0))
