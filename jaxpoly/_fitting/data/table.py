"""The table of a sample: its point masses, a smooth curve between them, and short tails."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._fitting.data.smooth import Density, Points
from jaxpoly._numerics import normal
from jaxpoly._tables import pieces, steps
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import BODY, NO_ENDS, REACH, USUAL_SIZE, Ends, Table

Rows = Float[np.ndarray, "_pieces 8"]

TAIL_ROWS = 0.03  # a tail takes over where a sample would have this many values beyond
_OUTERMOST = (0, -1)  # the index of the outermost entry on the lower side, and on the upper
_EVENLY = (np.arange(128) + 0.5) / 128
_DEEPEST = 40.0  # in logs; any nearer to a bound, and float32 draws would land on it


class Tail(NamedTuple):
    """Where a tail sets off, and how steeply."""

    z: float
    x: float
    slope: float


def levels_table(values: Points, masses: Points, is_whole: bool) -> Table:
    """The table of these increasing values, with probabilities in proportion to `masses`."""
    rows = steps.constant_rows(steps.thresholds(masses), values)
    return assemble(rows, NO_ENDS, values[[0, -1]], has_atoms=True, origin=0 if is_whole else None)


def mixed_table(
    density: Density,
    atoms: Points,
    shares: Points,
    size: int,
    bounds: tuple[float, float],
    is_whole: bool,
) -> Table:
    """Point masses with these `shares`, and the density for the rest of `size` observations."""
    # Between whole numbers, the curve must skip all that would be rounded to a point mass.
    room = 0.5 if is_whole else 0.0
    first = np.r_[0, density.cdf(atoms + room)]
    last = np.r_[density.cdf(atoms - room), density.below[-1]]
    between = np.where(last - first > 1e-9, last - first, 0)
    weight = (1 - shares.sum()) / between.sum()
    edges = steps.thresholds(np.insert(weight * between, np.arange(len(atoms)) + 1, shares))
    body = [
        steps.constant_rows(edges[i : i + 2], atoms[[i // 2]]) for i in range(1, len(edges) - 1, 2)
    ]
    tails: dict[int, Tail] = {}
    reach = np.ceil(-4 * normal.ndtri(TAIL_ROWS / size)) / 4
    limits = np.c_[np.r_[-np.inf, atoms + room], np.r_[atoms - room, np.inf]]
    for index in np.flatnonzero(between):
        low, high = edges[2 * index : 2 * index + 2]
        start = min(-reach, high - 0.25) if index == 0 else low
        stop = max(reach, low + 0.25) if index == len(atoms) else high
        # On this stretch, Φ(z) = weight · (the density's own probability - offset).
        offset = first[index] - normal.ndtr(low) / weight
        most = (USUAL_SIZE - 50) * (between[index] / between.sum() + 1 / len(between)) / 2
        z, x, slopes = _knots(density, offset, weight, (start, stop), size, most)
        x = np.clip(x, *np.nextafter(limits[index], limits[index][::-1]))
        body.append(_cubic_rows(z, x, slopes))
        for side in np.flatnonzero([index == 0, index == len(atoms)]).tolist():
            end = _OUTERMOST[side]
            last_knot = Tail(z[end], x[end], slopes[end])
            tails[side] = _tail_from(last_knot, side, density, offset, weight, bounds[side])
    return with_tails(body, tails, atoms, bounds, is_whole)


def _tail_from(
    knot: Tail, side: int, density: Density, offset: float, weight: float, bound: float
) -> Tail:
    """An exponential with the density's own spread past `knot`, unless the data suggest more."""
    depth = abs(knot.z)
    beyond = normal.ndtri(normal.ndtr(np.asarray(-depth)) * _EVENLY) * (1 - 2 * side)
    x, _ = density.quantile(offset + normal.ndtr(beyond) / weight)
    excess = x - knot.x
    unit = abs(excess).max() + density.tail_lengths[side]  # keeps the squares in range
    by_spread = unit * np.sqrt(np.mean((excess / unit) ** 2) / 2) * depth
    by_data = min(density.tail_lengths[side] / depth, abs(knot.x - bound))
    by_knot = min(knot.slope, 4 * by_spread)
    return knot._replace(slope=max(by_knot, by_spread, by_data))


def _knots(
    density: Density,
    offset: float,
    weight: float,
    ends: tuple[float, float],
    size: int,
    most: float,
) -> tuple[Points, Points, Points]:
    """Scores, values and slopes, with pieces halved until a cubic follows the density."""

    def at(z: Points) -> tuple[Points, Points]:
        x, height = density.quantile(offset + normal.ndtr(z) / weight)
        return x, np.exp(normal.log_density(z)) / (weight * height)

    z = np.r_[ends[0], np.arange(np.floor(4 * ends[0]) + 1, np.ceil(4 * ends[1])) / 4, ends[1]]
    for _ in range(16):
        x, slopes = at(z)
        middle = (z[:-1] + z[1:]) / 2
        cubic = _cubic_rows(z, x, slopes)[:, 2:6] @ 0.5 ** np.arange(4)
        # The miss as a share of the piece bounds the density's error; rare pieces may miss more.
        miss = np.nan_to_num(abs(cubic - at(middle)[0]) / np.diff(x))
        miss *= np.sqrt(size * np.diff(normal.ndtr(z))).clip(max=1)
        miss[np.diff(z) < 1 / 20] /= 30  # knots on 32nds of z need no search when sampling
        worst = np.argsort(-miss)[: max(int(most) - len(z), 0)]
        if not len(wanted := worst[miss[worst] > 1e-3]):
            break
        z = np.union1d(z, middle[wanted])
    return z, *at(z)


def _cubic_rows(z: Points, x: Points, slopes: Points) -> Rows:
    width, rise = np.diff(z), np.diff(x)
    # A cubic rises throughout if neither end is over three times as steep as its chord.
    start, end = (np.minimum(ends * width, 2.9 * rise) for ends in (slopes[:-1], slopes[1:]))
    cubics = [x[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise]
    return pieces.rows(z[:-1], z[1:], np.stack(cubics, axis=1))


def with_tails(
    body: list[Rows],
    tails: dict[int, Tail],
    atoms: Points,
    bounds: tuple[float, float],
    is_whole: bool,
) -> Table:
    """Each tail is exponential: in x, or in the log of the distance to a bound."""
    parts = list(body)
    ends = Ends(*(field.copy() for field in NO_ENDS))
    support = np.array(
        [bounds[s] if s in tails else atoms[_OUTERMOST[s]] for s in range(2)], dtype=float
    )
    for side, (z, x, slope) in tails.items():
        outward = 2 * side - 1
        bound = bounds[side]
        edges = np.sort(np.r_[z, outward * np.array([BODY, 64.0, REACH])])
        points = pieces.points(edges[:-1], edges[1:])
        depth = (points**2 - z**2) / (2 * abs(z))
        if np.isfinite(bound):
            ends.switch[side] = z
            ends.anchor[side] = bound
            ends.scale[side] = x - bound
            decay = slope / abs(x - bound)
            fastest = _DEEPEST * 2 * abs(z) / (BODY**2 - z**2)
            stored = -min(decay, fastest) * depth
        else:
            stored = x + outward * slope * depth
        parts.append(np.asarray(pieces.rows(edges[:-1], edges[1:], pieces.interpolate(stored))))
    rows = np.concatenate(parts)
    if is_whole:
        support = np.array([np.ceil(support[0]), np.floor(support[1])])
    return assemble(
        pieces.in_order(rows),
        ends,
        support,
        has_atoms=is_whole or len(atoms) > 0,
        origin=0 if is_whole else None,
    )
