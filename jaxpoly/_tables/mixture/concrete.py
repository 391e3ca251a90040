"""A concrete mixture's table, from its exact quantile function."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.roots import bracketed_newton
from jaxpoly._tables import adaptive, mixed, steps
from jaxpoly._tables.mixture import blend as blends
from jaxpoly._tables.mixture.blend import Blend
from jaxpoly._tables.table import Table, evaluate, point_masses

_PROBES = np.linspace(-6, 6, 601) + 0.0037
_NEVER_DRAWN = 1e-18  # a probability
_EPS = np.finfo(float).eps


def tabulate(blend: Blend) -> tuple[Table, float]:
    """The table, and its largest error in probability against the components' tables."""
    drawn = np.flatnonzero(blend.weights > 0)
    blend = Blend([blend.tables[k] for k in drawn], blend.weights[drawn])
    if len(drawn) == 1:
        return blend.tables[0], 0.0
    values, masses = _point_masses(blend)
    if all(point_masses(table)[1].sum() > 1 - 1e-14 for table in blend.tables):
        return steps.listed(values, masses), 0.0
    quantile, support = _Quantile(blend), np.asarray(blends.support(blend))
    bounds = np.concatenate([table.support for table in blend.tables])
    kinks = np.asarray(blends.scores(blend, bounds)[1])
    if len(values := values[masses > _NEVER_DRAWN]):
        starts, stops, _ = blends.scores(blend, values)
        table = mixed.tabulate(quantile, support, np.stack([starts, stops]), quantile.gaps(), kinks)
    else:
        table = adaptive.tabulate(quantile, support, kinks, quantile.gaps())
    return table, _error(blend, table)


def _point_masses(blend: Blend) -> tuple[np.ndarray, np.ndarray]:
    values, masses = zip(*map(point_masses, blend.tables), strict=True)
    distinct, index = np.unique(np.concatenate(values), return_inverse=True)
    shares = [weight * own for weight, own in zip(blend.weights, masses, strict=True)]
    return distinct, np.bincount(index, np.concatenate(shares))


class _Quantile:
    """x at z, by Newton's method between the two knots on either side."""

    def __init__(self, blend: Blend):
        self._blend, self._x = blend, np.unique(blends.knots(blend))
        low, high, _ = blends.scores(blend, self._x)
        self._low, self._high = np.maximum.accumulate(low), np.maximum.accumulate(high)

    def gaps(self) -> np.ndarray:
        """The z at which the quantile jumps over a stretch with no probability."""
        left, right = self._x[:-1], self._x[1:]
        empty = blends.scores(self._blend, left / 2 + right / 2)[2] == -np.inf
        return self._high[:-1][empty & (right - left > 1e-9 * abs(right) + 1e-280)]

    def __call__(self, z: np.ndarray) -> np.ndarray:
        above = np.searchsorted(self._high, z).clip(max=len(self._x) - 1)
        x = np.where(z <= self._high[above], self._x[above], np.inf)
        between = z < self._low[above]
        x[between & (above == 0)] = -np.inf
        if np.any(between := between & (above > 0)):
            x[between] = self._solve(z[between], above[between])
        return x

    def _solve(self, z: np.ndarray, above: np.ndarray) -> np.ndarray:
        left, right = self._x[above - 1], self._x[above]
        # In a tail, neighbouring knots may be many powers of ten apart.
        in_logs = (abs(np.log(right / left)) > 1) & (left != 0) & (right != 0)
        rise = np.where(in_logs, np.log(right / left), right - left)

        def value(t: np.ndarray) -> np.ndarray:
            return np.where(in_logs, left * np.exp(t * rise), left + t * rise)

        def miss_and_slope(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = value(t)
            _, found, log_density = blends.scores(self._blend, x)
            slope = np.exp(log_density - normal.log_density(found))
            rounding = 4 * _EPS * (1 + abs(z) + slope * abs(x))
            miss = np.where(abs(found - z) < np.minimum(rounding, 1e-3), 0, found - z)
            return miss, slope * rise * np.where(in_logs, x, 1)

        start = (z - self._high[above - 1]) / (self._low[above] - self._high[above - 1])
        return value(bracketed_newton(miss_and_slope, 0 * z, 0 * z + 1, start, 1e-9))


def _error(blend: Blend, table: Table) -> float:
    x = evaluate(table, _PROBES)
    rounding = 8 * np.spacing(abs(x)) + 1e-280
    least, most = blends.scores(blend, x - rounding)[0], blends.scores(blend, x + rounding)[1]
    return float(abs(normal.ndtr(_PROBES.clip(least, most)) - normal.ndtr(_PROBES)).max())
