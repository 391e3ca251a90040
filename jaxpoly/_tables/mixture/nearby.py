"""A concrete mixture's scores, with each component asked only about the values near it.

The table of k components may need k times the pieces. Asking all about each would cost k².
"""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals
from jaxpoly._tables.mixture import blend as blends
from jaxpoly._tables.mixture.blend import Blend, Scores
from jaxpoly._tables.table import evaluate

_WINDOW = np.array([-10.0, 10.0])  # in z; outside it, a component's cdf is 0 or 1 to 1e-23
_TAIL = 1e-7  # in a tail of the mixture this thin, 1e-23 is more than rounding
_FEW = 12  # so few components are quicker to ask all at once


class Nearby:
    """`blends.scores`, but for the density that components have outside their windows."""

    def __init__(self, blend: Blend):
        self._blend = blend
        self._lows, self._highs = np.transpose([evaluate(t, _WINDOW) for t in blend.tables])

    def scores(self, x: np.ndarray) -> Scores:
        """The mixture's normal scores at x."""
        if len(self._lows) <= _FEW:
            return blends.scores(self._blend, x)
        x, back = np.unique(x, return_inverse=True)
        below, above, log_density = self._sums(x)
        found = np.vstack([normal.score(below, above), log_density])
        in_tail = np.minimum(below, above).min(axis=0) < _TAIL
        if in_tail.any():
            found[:, in_tail] = blends.scores(self._blend, x[in_tail])
        return Scores(*found[:, back])

    def _sums(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probabilities on either side of increasing x, with and without x; and the density."""
        tables, weights = self._blend
        below = np.tile(_weight_under(x, self._highs, weights), (2, 1))
        above = np.tile(_weight_under(-x, -self._lows, weights), (2, 1))
        log_density = np.full(len(x), -np.inf)
        starts = np.searchsorted(x, self._lows)
        stops = np.searchsorted(x, self._highs, side="right")
        for k in np.flatnonzero(stops > starts):
            near = slice(starts[k], stops[k])
            z, own = blends.own_scores(tables[k], x[near])
            below[:, near] += weights[k] * normal.ndtr(z)
            above[:, near] += weights[k] * normal.ndtr(-z)
            log_density[near] = np.logaddexp(log_density[near], np.log(weights[k]) + own)
        return below, above, log_density


def _weight_under(x: np.ndarray, ends: np.ndarray, weights: Reals) -> np.ndarray:
    """The weight of the components that end below each x."""
    order = np.argsort(ends)
    running_total = np.r_[0, np.cumsum(weights[order])]
    return running_total[np.searchsorted(ends[order], x)]
