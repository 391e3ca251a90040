"""A continuous law's quantile function, with every value checked against its `cdf` or `sf`."""

import functools

import numpy as np
from scipy.optimize import elementwise

from jaxpoly._marginals.scipy_laws.density import Density
from jaxpoly._marginals.scipy_laws.law import Law
from jaxpoly._numerics import normal
from jaxpoly._numerics.warp import warp_onto

_PROBES = np.concatenate([np.arange(3.0, 8.5, 0.5), [9.5, 11, 13.5, 16, 19, 22, 26, 32, 36]])
_FAR = 40.0  # a finite stand-in for an infinite score


class CheckedQuantile:
    """x at z: from `ppf` and `isf` where the probabilities bear them out; failing that, from a
    root search on the probabilities; and where those fail too, from the density."""

    def __init__(self, law: Law):
        self._law = law
        self._bulk = law.ppf(np.array([0.25, 0.75]))
        if not np.isfinite(self._bulk).all():
            raise ValueError(f"{law.name} has no finite quartiles: check its parameters.")
        self._warp = warp_onto(law.support, self._bulk.mean(), np.ptp(self._bulk) / 2)
        self._range = np.array([np.inf, -np.inf])  # of z in which the probabilities are sound
        self._guess_range = np.array([-np.inf, np.inf]) if law.quick_ppf else self._range
        if law.quick_cdf:
            z = np.stack([-_PROBES, _PROBES])
            x = self._guess(z)
            right = self._is_right(x, z)
            self._guess_range = _sound_range(right) if law.quick_ppf else self._range
            x[~right] = self._search(z[~right])
            self._range = _sound_range(right if right.all() else self._is_right(x, z))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = np.empty(z.shape)
        direct = (z >= self._range[0]) & (z <= self._range[1])
        found = self._guess(z[direct])
        wrong = ~self._is_right(found, z[direct])
        found[wrong] = self._search(z[direct][wrong])
        x[direct] = found
        if not direct.all():
            x[~direct] = self._density.quantile(z[~direct])
        return x

    def score(self, x: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Φ⁻¹(F(x)), from `sf` where `upper`."""
        z = np.empty(x.shape)
        z[~upper] = normal.ndtri(np.clip(self._law.cdf(x[~upper]), 0, 1))
        z[upper] = -normal.ndtri(np.clip(self._law.sf(x[upper]), 0, 1))
        return np.clip(z, -_FAR, _FAR)

    def _guess(self, z: np.ndarray) -> np.ndarray:
        x = np.full(z.shape, np.nan)
        usable = (z >= self._guess_range[0]) & (z <= self._guess_range[1])
        lower, upper = usable & (z <= 0), usable & (z > 0)
        x[lower] = self._law.ppf(normal.ndtr(z[lower]))
        x[upper] = self._law.isf(normal.ndtr(-z[upper]))
        return x

    def _is_right(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Whether x has the score z, as nearly as floats allow."""
        miss = np.full(z.shape, np.nan)
        given = np.isfinite(x)
        miss[given] = abs(self.score(x[given], z[given] > 0) - z[given])
        right = miss <= 2e-11 * (1 + z * z / 2)
        doubtful = given & ~right
        if doubtful.any():
            value, score = x[doubtful], z[doubtful]
            slope = np.exp(self._law.log_density(value) - normal.log_density(score))
            rounding = 16 * np.spacing(abs(value))
            gap = abs(value[:, None] - self._law.support).min(axis=1)
            at_bound = gap <= np.maximum(64 * rounding, 1e-290)
            right[doubtful] = at_bound | (miss[doubtful] <= slope * rounding)
        return right

    @functools.cached_property
    def _ladder(self) -> tuple[np.ndarray, np.ndarray]:
        """Points on the warped line, with scores made monotone, between which roots are sought."""
        extent = self._warp.extent(np.dtype(float))
        quartiles = np.clip(self._warp.to_line(self._bulk), *extent)
        steps = max(np.ptp(quartiles), 1e-12) * np.sinh(np.arange(-280, 281) / 8)
        y = np.unique(np.clip(quartiles.mean() + steps, *extent))
        upper = y > quartiles.mean()
        z = self.score(self._warp.to_support(y), upper)
        below = np.minimum.accumulate(np.nan_to_num(z[~upper], nan=-_FAR)[::-1])[::-1]
        return y, np.r_[below, np.maximum.accumulate(np.nan_to_num(z[upper], nan=_FAR))]

    def _search(self, z: np.ndarray) -> np.ndarray:
        """Invert the score. A root past what floats hold comes back as the support's end."""
        if not z.size:
            return z
        y, scores = self._ladder
        rung = np.searchsorted(scores, z)
        inner = np.clip(rung, 1, len(y) - 1)

        def excess(y: np.ndarray, z: np.ndarray) -> np.ndarray:
            found = self.score(self._warp.to_support(y), z > 0)
            return np.where(np.isnan(found), np.sign(z) * _FAR, found) - z

        bracket = (y[np.maximum(inner - 2, 0)], y[np.minimum(inner + 1, len(y) - 1)])
        tolerances = {"fatol": 2e-12, "xatol": 1e-16}
        root = elementwise.find_root(excess, bracket, args=(z,), tolerances=tolerances, maxiter=60)
        outside = self._law.support[(rung > 0).astype(int)]
        return np.where(rung == inner, self._warp.to_support(root.x), outside)

    @functools.cached_property
    def _density(self) -> Density:
        return Density(self._law.log_density, self._warp, self._bulk, self._law.budget)


def _sound_range(right: np.ndarray) -> np.ndarray:
    """The z up to which all probes passed, less a margin, from their results on each side."""
    passed = np.cumprod(right, axis=1).sum(axis=1)
    reach = np.where(passed == len(_PROBES), np.inf, _PROBES[np.maximum(passed - 2, 0)])
    return reach * [-1, 1]
