"""Quantiles from a density alone, for where SciPy's `cdf` is slow or has run out of digits."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxpoly._marginals.foreign.law import Function
from jaxpoly._numerics import density, normal
from jaxpoly._numerics.warp import Warp

_POINTS = chebyshev.chebpts2(13)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1)).T
_FARTHEST = 330.0  # in log |x|: further out, formulae that square x overflow into nonsense
_LOG_ZERO = -720.0  # a log density that stands for zero
_TOLERANCE = 1e-11
_NARROWEST = 1e-11  # a panel that is not halved again
_CHANGE_PER_CELL = 3  # of the log density: over this much, a Gauss–Legendre sum is exact
_MOST_MASS_ERROR = 0.05  # a function whose integral is further from 1 is not a density


class Density:
    """A costly density, read once into Chebyshev series of its logarithm on the warped line.

    The series then stand in for it in `_numerics.density`.

    Args:
        log_density: Of x.
        warp: Onto the support.
        bulk: Two values of x, around the quartiles.
        budget: How many values of `log_density` may be asked for.
    """

    def __init__(self, log_density: Function, warp: Warp, bulk: np.ndarray, budget: int):
        def on_line(y: np.ndarray) -> np.ndarray:
            logs = log_density(warp.to_support(y)) + warp.log_stretch(y)
            return np.where(np.isfinite(logs), np.maximum(logs, _LOG_ZERO), _LOG_ZERO)

        self._warp = warp
        with np.errstate(all="ignore"):
            panels = _read_adaptively(on_line, _first_edges(warp, bulk), budget)
            self._left, self._right = panels.left, panels.right
            self._coefficients = panels.coefficients()
            self._trusted = panels.trusted_range()
            cells = panels.cell_edges()
            self._integral = density.integrate(self._log_density, cells, self._log_rests(cells))
        self.mass = float(self._integral.total * np.exp(self._integral.peak))

    def _log_density(self, y: np.ndarray) -> np.ndarray:
        """At y, (points, nodes), each row of which lies in one panel."""
        panel = np.maximum(np.searchsorted(self._left, y.mean(axis=1)) - 1, 0)
        left, right = self._left[panel, None], self._right[panel, None]
        t = (2 * y - left - right) / (right - left)
        return chebyshev.chebval(t, self._coefficients[panel].T[..., None], tensor=False)

    def _log_rests(self, edges: np.ndarray) -> np.ndarray:
        """Past the extent that floats resolve, the density falls as over the outermost cells."""
        end_cells = np.array([[edges[0], edges[1]], [edges[-1], edges[-2]]])
        at_ends, further_in = self._log_density(end_cells).T
        decay = (further_in - at_ends) / np.ptp(end_cells, axis=1)
        return np.where(decay > 0, at_ends - np.log(decay), -np.inf)

    def quantile(self, z: np.ndarray) -> np.ndarray:
        """Of a normalised density; NaN throughout if what was read is plainly not one."""
        if not abs(self.mass - 1) < _MOST_MASS_ERROR:
            return np.full(z.shape, np.nan)
        return self.beyond(normal.ndtr(-abs(z)) * self.mass, z > 0)

    def anchored_quantile(self, z: np.ndarray, cdf: Function) -> np.ndarray:
        """Of a density that loses mass far out. `cdf` tells how much is lost on each side."""
        median = self.beyond(np.array([self.mass / 2]), np.array([False]))
        lost_below = cdf(median).item() - self.mass / 2
        lost_above = 1 - self.mass - lost_below
        lost = np.where(z > 0, lost_above, lost_below)
        tail = normal.ndtr(-abs(z))
        return np.where(tail > 4 * abs(lost), self.beyond(tail - lost, z > 0), np.nan)

    def beyond(self, mass: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The x with this mass below it, or above it where `upper`; NaN where that is not known."""
        integral = self._integral
        with np.errstate(all="ignore"):
            tail = mass / self.mass
            least = np.where(upper, integral.above[-1], integral.below[0]) / integral.total
            most = np.where(upper, integral.above[0], integral.below[-1]) / integral.total
            known = (tail > np.maximum(least, np.finfo(float).tiny)) & (tail <= most)
            log_tail = np.log(np.where(known, tail, 0.5))
            y = np.asarray(density.quantile(self._log_density, integral, log_tail, upper))
        lowest, highest = self._trusted
        known &= (y >= lowest) & (y <= highest)
        return np.where(known, self._warp.to_support(y), np.nan)


class _Panels(NamedTuple):
    """Stretches of the line, with the log density at the Chebyshev points of each."""

    left: np.ndarray
    right: np.ndarray
    logs: np.ndarray
    is_noisy: np.ndarray  # halving it has been tried, and did not help

    def errors(self) -> np.ndarray:
        """Each series' relative error in the density, from its last two terms; at most 1."""
        error = abs((self.logs @ _TO_CHEBYSHEV)[:, -2:]).sum(axis=1)
        rounding = 4e-15 * abs(self.logs).max(axis=1)
        return np.where(error < rounding, 0, np.minimum(error, 1))

    def masses(self) -> np.ndarray:
        """A generous guess at each panel's mass."""
        return (self.right - self.left) * np.exp(self.logs).mean(axis=1)

    def coefficients(self) -> np.ndarray:
        """The Chebyshev series. Where one would swing wildly, the panel's chord is safer."""
        coefficients = self.logs @ _TO_CHEBYSHEV
        wild = self.errors() >= 1
        first, last = self.logs[wild, 0], self.logs[wild, -1]
        coefficients[wild] = 0
        coefficients[wild, 0] = (first + last) / 2
        coefficients[wild, 1] = (last - first) / 2
        return coefficients

    def trusted_range(self) -> tuple[float, float]:
        """Noise that is large against the tail beyond it ends what is known of that tail."""
        masses = self.masses()
        tails = _tail_masses(masses)
        doubtful = (self.errors() * masses > 1e-4 * tails) & (tails < 1e-7 * masses.sum())
        from_peak = np.arange(len(masses)) - np.argmax(masses)
        lowest = self.right[doubtful & (from_peak < 0)].max(initial=self.left[0])
        highest = self.left[doubtful & (from_peak > 0)].min(initial=self.right[-1])
        return lowest, highest

    def cell_edges(self) -> np.ndarray:
        """The panels, cut into equal cells over which the density changes little."""
        change = abs(np.diff(self.logs)).sum(axis=1)
        counts = np.ceil(change / _CHANGE_PER_CELL).astype(int) + 2
        first_cells = np.r_[0, np.cumsum(counts)]
        return np.interp(np.arange(counts.sum() + 1), first_cells, np.r_[self.left, self.right[-1]])


def _tail_masses(masses: np.ndarray) -> np.ndarray:
    """The mass of each panel and of those beyond it, on the side that has less."""
    return np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])


def _first_edges(warp: Warp, bulk: np.ndarray) -> np.ndarray:
    """Edges that spread geometrically from the bulk."""
    extent = np.array(warp.extent(np.dtype(float)))
    extent = np.where(warp.bounded, extent, extent.clip(-_FARTHEST, _FARTHEST))
    quartiles = np.clip(warp.to_line(bulk), *extent)
    steps = max(np.ptp(quartiles), 1e-12) * 3.0 ** np.arange(32)
    return np.unique(np.clip(quartiles.mean() + np.r_[-steps, 0, steps], *extent))


def _read(log_density: Function, left: np.ndarray, right: np.ndarray) -> _Panels:
    y = (left + right)[:, None] / 2 + (right - left)[:, None] / 2 * _POINTS
    return _Panels(left, right, log_density(y), is_noisy=np.zeros(len(left), bool))


def _read_adaptively(log_density: Function, edges: np.ndarray, budget: int) -> _Panels:
    """Halve panels until their series are accurate, or the budget is spent."""
    panels = _read(log_density, edges[:-1], edges[1:])
    while budget > 0 and len(inaccurate := _inaccurate(panels)):
        # A round spends an eighth of what is left.
        cost_of_halving = 2 * len(_POINTS)
        chosen = inaccurate[: 1 + budget // (8 * cost_of_halving)]
        budget -= cost_of_halving * len(chosen)
        panels = _halved(log_density, panels, chosen)
    return panels


def _inaccurate(panels: _Panels) -> np.ndarray:
    """The panels that are worth halving, those with the largest error in mass first."""
    masses = panels.masses()
    errors = panels.errors() * masses
    # Relative accuracy is wanted in the tails, but less of it the further out they are.
    relative = errors / (_tail_masses(masses) ** 0.97 + 1e-290) / masses.sum() ** 0.03
    can_halve = ~panels.is_noisy & (panels.right - panels.left > _NARROWEST)
    wanted = np.flatnonzero((relative > _TOLERANCE) & can_halve)
    return wanted[np.argsort(-errors[wanted])]


def _halved(log_density: Function, panels: _Panels, chosen: np.ndarray) -> _Panels:
    left, right = panels.left[chosen], panels.right[chosen]
    middle = (left + right) / 2
    halves = _read(log_density, np.r_[left, middle], np.r_[middle, right])
    # Halving cures a kink in one half and a curve in both, but noise in neither.
    error_before = panels.errors()[chosen]
    better_half = halves.errors().reshape(2, -1).min(axis=0)
    is_noisy = (better_half > error_before / 8) & (error_before < 1e-3)
    halves = halves._replace(is_noisy=np.tile(is_noisy, 2))

    kept = (np.delete(field, chosen, axis=0) for field in panels)
    joined = _Panels(*map(np.concatenate, zip(kept, halves, strict=True)))
    order = np.argsort(joined.left)
    return _Panels(*(field[order] for field in joined))
