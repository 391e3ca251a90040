"""Quantiles from a density alone, for where SciPy's `cdf` is slow or has run out of digits."""

import numpy as np
from numpy.polynomial import chebyshev

from jaxpoly._marginals.foreign.law import Function
from jaxpoly._numerics import normal
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.warp import Warp

_POINTS = chebyshev.chebpts2(13)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1)).T
_FARTHEST = 330.0  # in log |x|: further out, formulae that square x overflow into nonsense
_NOTHING = -720.0  # a log density that stands for zero


class Density:
    """A density, read once into Chebyshev panels of its logarithm on the warped line.

    Args:
        log_density: Of x.
        warp: Onto the support.
        bulk: Two values of x, around the quartiles.
        budget: How many values of `log_density` may be asked for.
    """

    def __init__(self, log_density: Function, warp: Warp, bulk: np.ndarray, budget: int):
        self._warp = warp
        with np.errstate(all="ignore"):
            self._read(log_density, bulk, budget)
            self._integrate()

    def _read(self, log_density: Function, bulk: np.ndarray, budget: int) -> None:
        warp, extent = self._warp, np.array(self._warp.extent(np.dtype(float)))
        extent = np.where(warp.bounded, extent, extent.clip(-_FARTHEST, _FARTHEST))

        def read(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            y = (left + right)[:, None] / 2 + (right - left)[:, None] / 2 * _POINTS
            logs = log_density(warp.to_support(y)) + warp.log_stretch(y)
            return np.where(np.isfinite(logs), np.maximum(logs, _NOTHING), _NOTHING)

        quartiles = np.clip(warp.to_line(bulk), *extent)
        steps = max(np.ptp(quartiles), 1e-12) * 3.0 ** np.arange(32)
        edges = np.unique(np.clip(quartiles.mean() + np.r_[-steps, 0, steps], *extent))
        left, right = edges[:-1], edges[1:]
        logs, settled = read(left, right), np.zeros(len(left), bool)
        while True:
            error, mass = _errors(left, right, logs)
            tail = np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1])
            # Relative accuracy is wanted in the tails, but less of it the further out they are.
            need = error * mass / (tail**0.97 + 1e-290) / mass.sum() ** 0.03
            wanted = np.flatnonzero((need > 1e-11) & ~settled & (right - left > 1e-11))
            if not len(wanted) or budget <= 0:
                break
            # A round spends a share of what is left, on the largest errors first.
            wanted = wanted[np.argsort(-(error * mass)[wanted])][
                : 1 + budget // (16 * len(_POINTS))
            ]
            budget -= 2 * len(wanted) * len(_POINTS)
            middle = (left + right)[wanted] / 2
            new_left, new_right = np.r_[left[wanted], middle], np.r_[middle, right[wanted]]
            new_logs = read(new_left, new_right)
            # Halving cures a kink in one half and a curve in both, but noise in neither.
            halves = _errors(new_left, new_right, new_logs)[0].reshape(2, -1)
            noisy = (halves.min(axis=0) > error[wanted] / 8) & (error[wanted] < 1e-3)
            kept = np.delete(np.arange(len(left)), wanted)
            order = np.argsort(np.r_[left[kept], new_left])
            left, right = np.r_[left[kept], new_left][order], np.r_[right[kept], new_right][order]
            logs = np.concatenate([logs[kept], new_logs])[order]
            settled = np.r_[settled[kept], noisy, noisy][order]

        coefficients = logs @ _TO_CHEBYSHEV
        # Where the polynomial would swing wildly, the panel's chord is safer.
        wild = error >= 1
        coefficients[wild] = 0
        coefficients[wild, :2] = logs[wild][:, [0, -1]] @ np.array([[0.5, -0.5], [0.5, 0.5]])
        self._left, self._right, self._coefficients = left, right, coefficients
        self._variation = abs(np.diff(logs)).sum(axis=1)
        # Noise that is large against the tail beyond it ends what is known of that tail.
        peak, doubt = np.argmax(mass), (error * mass > 1e-4 * tail) & (tail < 1e-7 * mass.sum())
        position = np.arange(len(left))
        self._known = (
            right[doubt & (position < peak)].max(initial=left[0]),
            left[doubt & (position > peak)].min(initial=right[-1]),
        )

    def _log_density(self, y: np.ndarray, panel: np.ndarray) -> np.ndarray:
        """At y, (points, nodes), each row of which lies in one panel."""
        left, right = self._left[panel, None], self._right[panel, None]
        t = (2 * y - left - right) / (right - left)
        return chebyshev.chebval(t, self._coefficients[panel].T[..., None], tensor=False)

    def _mass(self, start: np.ndarray, end: np.ndarray, panel: np.ndarray) -> np.ndarray:
        nodes, weights = panel_rule(start, end)
        return abs(np.sum(weights * np.exp(self._log_density(nodes, panel)), axis=1))

    def _integrate(self) -> None:
        """Cut the panels into cells over which the density changes little, and sum their masses."""
        counts = np.ceil(self._variation / 3).astype(int) + 2
        self._panel = np.repeat(np.arange(len(counts)), counts)
        self._edges = np.interp(
            np.arange(counts.sum() + 1),
            np.r_[0, np.cumsum(counts)],
            np.r_[self._left, self._right[-1]],
        )
        masses = self._mass(self._edges[:-1], self._edges[1:], self._panel)
        # Past the extent that floats resolve, the density falls exponentially in y.
        end_cells = np.stack([self._edges[:2], self._edges[:-3:-1]])
        logs = self._log_density(end_cells, self._panel[[0, -1]])
        decay = (logs[:, 1] - logs[:, 0]) / np.ptp(end_cells, axis=1)
        rest = np.where(decay > 0, np.exp(logs[:, 0]) / decay, 0)
        self._below = np.cumsum(np.r_[rest[0], masses])
        self._above = np.cumsum(np.r_[rest[1], masses[::-1]])[::-1]
        self.mass = float(self._below[-1] + rest[1])

    def quantile(self, z: np.ndarray) -> np.ndarray:
        """Of a normalised density; NaN throughout if what was read is plainly not one."""
        x = self.beyond(normal.ndtr(-abs(z)) * self.mass, z > 0)
        return x if abs(self.mass - 1) < 0.05 else np.full(z.shape, np.nan)

    def anchored_quantile(self, z: np.ndarray, cdf: Function) -> np.ndarray:
        """Of a density that loses mass far out. `cdf` tells how much is lost on each side."""
        median = self.beyond(np.array([self.mass / 2]), np.array([False]))
        lost_below = cdf(median).item() - self.mass / 2
        tail, lost = normal.ndtr(-abs(z)), np.where(z > 0, 1 - self.mass - lost_below, lost_below)
        return np.where(tail > 4 * abs(lost), self.beyond(tail - lost, z > 0), np.nan)

    def beyond(self, mass: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The x with this mass below it, or above it where `upper`; NaN where that is not known."""
        cell = np.where(
            upper, np.searchsorted(-self._above, -mass), np.searchsorted(self._below, mass)
        )
        known = (cell > 0) & (cell < len(self._edges))
        cell = np.clip(cell, 1, len(self._edges) - 1) - 1
        panel, low, high = self._panel[cell], self._edges[cell], self._edges[cell + 1]
        start, end = np.where(upper, high, low), np.where(upper, low, high)
        wanted = mass - np.where(upper, self._above[cell + 1], self._below[cell])
        with np.errstate(all="ignore"):
            y = (low + high) / 2
            for _ in range(20):
                density = np.exp(self._log_density(y[:, None], panel)[:, 0])
                step = (wanted - self._mass(start, y, panel)) / density
                y, before = np.clip(y + np.sign(end - start) * step, low, high), y
                if not np.any(abs(y - before) > 1e-8 * (high - low)):
                    break
        known &= (y >= self._known[0]) & (y <= self._known[1])
        return np.where(known, self._warp.to_support(y), np.nan)


def _errors(left: np.ndarray, right: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each panel's relative error, and a generous guess at its mass."""
    error = abs((logs @ _TO_CHEBYSHEV)[:, -2:]).sum(axis=1)
    error = np.where(error < 4e-15 * abs(logs).max(axis=1), 0, np.minimum(error, 1))
    return error, (right - left) * np.exp(logs).mean(axis=1)
