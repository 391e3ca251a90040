"""A concrete mixture's table, from its exact quantile function."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.roots import bracketed_newton
from jaxpoly._tables import adaptive, mixed, steps
from jaxpoly._tables.mixture import blend as blends
from jaxpoly._tables.mixture.blend import Blend
from jaxpoly._tables.mixture.nearby import Nearby
from jaxpoly._tables.table import Table, evaluate, point_masses
from jaxpoly._tables.tails import NEAR_UNDERFLOW

_PROBES = np.linspace(-6, 6, 601) + 0.0037  # off the round numbers, where edges lie
_NEVER_DRAWN = 1e-18  # a probability
_MOST_KNOTS = 2048  # of those that only narrow the search
_LANDMARKS = np.array([-8.0, -3.0, 0.0, 3.0, 8.0])  # in z
_SETTLED = 1e-9  # a Newton step, as a share of its bracket
_EPS = np.finfo(float).eps


def tabulate_concrete_mixture(blend: Blend) -> tuple[Table, float]:
    """The table, and its largest error in probability against the components' tables."""
    drawn = np.flatnonzero(blend.weights > 0)
    blend = Blend([blend.tables[k] for k in drawn], blend.weights[drawn])
    if len(drawn) == 1:
        return blend.tables[0], 0.0
    values, masses = _point_masses(blend)
    if all(map(_is_discrete, blend.tables)):
        return steps.listed(values, masses), 0.0
    quantile = _Quantile(blend)
    support = np.asarray(blends.support(blend))
    bounds = np.concatenate([table.support for table in blend.tables])
    kinks = np.asarray(quantile.scores(bounds).high)
    gaps = quantile.gaps()
    values = values[masses > _NEVER_DRAWN]
    if len(values):
        starts, stops, _ = quantile.scores(values)
        table = mixed.tabulate_with_atoms(quantile, support, np.stack([starts, stops]), gaps, kinks)
    else:
        table = adaptive.tabulate_concrete_quantile(quantile, support, kinks, gaps)
    return table, _error(blend, table)


def _is_discrete(table: Table) -> bool:
    _, masses = point_masses(table)
    return masses.sum() > 1 - 1e-14


def _point_masses(blend: Blend) -> tuple[np.ndarray, np.ndarray]:
    values, masses = zip(*map(point_masses, blend.tables), strict=True)
    distinct, index = np.unique(np.concatenate(values), return_inverse=True)
    shares = [weight * own for weight, own in zip(blend.weights, masses, strict=True)]
    return distinct, np.bincount(index, np.concatenate(shares))


def _knots(blend: Blend) -> np.ndarray:
    """The components' knots. Of very many, a spread, and those that each component needs."""
    x = np.unique(blends.knots(blend))
    if len(x) <= 2 * _MOST_KNOTS:
        return x
    by_rank = x[np.linspace(0, len(x) - 1, _MOST_KNOTS).astype(int)]
    # One for each factor of e. The offset makes every logarithm positive, so that signs differ.
    magnitude = np.sign(x) * np.floor(np.log(abs(x)) + 1e3)
    by_size = x[np.diff(magnitude, prepend=np.nan) != 0]
    needed = np.concatenate([_needed_knots(table) for table in blend.tables])
    return np.unique(np.r_[by_rank, by_size, needed[(needed > x[0]) & (needed < x[-1])]])


def _needed_knots(table: Table) -> np.ndarray:
    """Its bounds, its point masses, the sides of its gaps, and a few values across its range."""
    x = np.unique(blends.knots(Blend([table], np.ones(1))))
    _, log_density = blends.own_scores(table, x[:-1] / 2 + x[1:] / 2)
    empty = log_density == -np.inf
    landmarks = evaluate(table, _LANDMARKS)
    atoms, _ = point_masses(table)
    return np.r_[table.support, atoms, x[:-1][empty], x[1:][empty], landmarks]


class _Quantile:
    """x at z, by Newton's method between the two knots on either side."""

    def __init__(self, blend: Blend):
        self._blend = blend
        self._knots = _knots(blend)
        self.scores = Nearby(blend).scores
        at_knots = self.scores(self._knots)
        # The z just below each knot and at it: in order, despite rounding.
        self._low = np.maximum.accumulate(at_knots.low)
        self._high = np.maximum.accumulate(at_knots.high)

    def gaps(self) -> np.ndarray:
        """The z at which the quantile jumps over a stretch with no probability."""
        left, right = self._knots[:-1], self._knots[1:]
        middles = left / 2 + right / 2
        empty = self.scores(middles).log_density == -np.inf
        if empty.any():  # the far tail of some component may yet reach there
            empty[empty] = blends.scores(self._blend, middles[empty]).log_density == -np.inf
        is_more_than_rounding = right - left > 1e-9 * abs(right) + NEAR_UNDERFLOW
        return self._high[:-1][empty & is_more_than_rounding]

    def __call__(self, z: np.ndarray) -> np.ndarray:
        above = np.searchsorted(self._high, z).clip(max=len(self._knots) - 1)
        x = np.where(z <= self._high[above], self._knots[above], np.inf)
        is_short_of_knot = z < self._low[above]
        x[is_short_of_knot & (above == 0)] = -np.inf
        between = is_short_of_knot & (above > 0)
        if between.any():
            x[between] = self._solve(z[between], above[between])
        return x

    def _solve(self, z: np.ndarray, above: np.ndarray) -> np.ndarray:
        """For t, the share of the way from the knot below to the one `above`."""
        left, right = self._knots[above - 1], self._knots[above]
        # In a tail, neighbouring knots may be many powers of ten apart.
        in_logs = (abs(np.log(right / left)) > 1) & (left != 0) & (right != 0)
        rise = np.where(in_logs, np.log(right / left), right - left)

        def value(t: np.ndarray) -> np.ndarray:
            return np.where(in_logs, left * np.exp(t * rise), left + t * rise)

        last_tried = np.full(len(z), np.inf)

        def miss_and_slope(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A root that has settled costs nothing more while the others are sought.
            moving = abs(t - last_tried) > _SETTLED
            last_tried[:] = t
            x = value(t)
            found = z.copy()
            log_density = np.zeros(len(z))
            _, found[moving], log_density[moving] = self.scores(x[moving])
            z_per_x = np.exp(log_density - normal.log_density(found))
            rounding = np.minimum(4 * _EPS * (1 + abs(z) + z_per_x * abs(x)), 1e-3)
            miss = np.where(abs(found - z) < rounding, 0, found - z)
            return miss, z_per_x * rise * np.where(in_logs, x, 1)

        z_left, z_right = self._high[above - 1], self._low[above]
        on_chord = (z - z_left) / (z_right - z_left)
        t = bracketed_newton(miss_and_slope, np.zeros_like(z), np.ones_like(z), on_chord, _SETTLED)
        return value(t)


def _error(blend: Blend, table: Table) -> float:
    """How far, in probability, each probe is from the scores that its value may stand for."""
    x = evaluate(table, _PROBES)
    rounding = 8 * np.spacing(abs(x)) + NEAR_UNDERFLOW
    least = blends.scores(blend, x - rounding).low
    most = blends.scores(blend, x + rounding).high
    return float(abs(normal.ndtr(_PROBES.clip(least, most)) - normal.ndtr(_PROBES)).max())
