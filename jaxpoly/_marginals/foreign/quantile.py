"""A continuous law's quantile function, with every value checked against its `cdf` or `sf`."""

import functools

import numpy as np
from scipy.optimize import elementwise

from jaxpoly._marginals.foreign.density import Density
from jaxpoly._marginals.foreign.law import Law, unknown
from jaxpoly._numerics import normal
from jaxpoly._numerics.warp import warp_onto
from jaxpoly._tables import tails

_PROBES = np.concatenate([np.arange(3.0, 8.5, 0.5), [9.5, 11, 13.5, 16, 19, 22, 26, 32, 36]])
# A tail known this far is continued, not searched; next to a bound it is a pure power sooner.
_ENOUGH = 16.0
_ENOUGH_BY_A_BOUND = 9.5
_LAST_DIGITS = 6.5  # beyond this score, 1 - p has too few digits left
_FAR = 40.0  # a finite stand-in for an infinite score
_EPSILON = 2.0**-53  # the step between floats just below 1
_NOWHERE = np.array([np.inf, -np.inf])
_EVERYWHERE = np.array([-np.inf, np.inf])


class CheckedQuantile:
    """x at z: from `ppf` and `isf` where the probabilities bear them out; failing that, from a
    root search on the probabilities; and where those fail too, from the density."""

    def __init__(self, law: Law, bulk: np.ndarray):
        self._law = law
        self._bulk = bulk
        if not np.isfinite(self._bulk).all():
            raise ValueError(f"{law.name} has no finite quartiles: check its parameters.")
        self._warp = warp_onto(law.support, self._bulk.mean(), np.ptp(self._bulk) / 2)
        # Three ranges of z: where `ppf` and `isf` are sound, where `cdf` and `sf` are, and where
        # an answer is needed at all.
        self._guess_range = _EVERYWHERE if law.quick_ppf else _NOWHERE
        self._cdf_range = _NOWHERE
        self._needed_range = _EVERYWHERE
        if law.quick_cdf:
            self._probe_tails()

    def _probe_tails(self) -> None:
        """Set the three ranges, by trying the law's functions ever further out."""
        z = np.stack([-_PROBES, _PROBES])
        x = self._guess(z)
        passed = self._is_right(x, z)
        if self._law.quick_ppf:
            self._guess_range = _sound_range(passed)
            enough = np.where(self._warp.bounded, _ENOUGH_BY_A_BOUND, _ENOUGH)
            goes_far_enough = abs(self._guess_range) >= enough
            self._needed_range = np.where(goes_far_enough, self._guess_range, _EVERYWHERE)
            passed |= ~_within(z, self._needed_range)

        sought = ~passed
        upper_tails = self._law.sf(x[1, sought[1]])
        if np.all(upper_tails / _EPSILON % 1 == 0):
            sought[1] = False  # `sf` is only 1 - cdf, so a search on it could do no better
        passed[sought] = self._is_right(self._search(z[sought]), z[sought])
        self._cdf_range = _sound_range(passed)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = np.full(z.shape, np.nan)
        needed = _within(z, self._needed_range)
        checkable = needed & _within(z, self._cdf_range)
        x[checkable] = self._checked(z[checkable])
        rest = needed & ~checkable
        if rest.any():
            has_density = self._law.log_density is not unknown
            x[rest] = self._from_density(z[rest]) if has_density else self._roughly(z[rest])
        return x

    def _checked(self, z: np.ndarray) -> np.ndarray:
        x = self._guess(z)
        wrong = ~self._is_right(x, z)
        x[wrong] = self._search(z[wrong])
        return x

    def _from_density(self, z: np.ndarray) -> np.ndarray:
        law, density = self._law, self._density
        loses_mass = 1e-5 < abs(density.mass - 1) < 0.01
        if law.is_stock and not law.quick_cdf and loses_mass:
            return density.anchored_quantile(z, law.cdf)
        return density.quantile(z)

    def _roughly(self, z: np.ndarray) -> np.ndarray:
        """With no density to turn to: as far out as probabilities close to 1 have digits."""
        x = np.full(z.shape, np.nan)
        near = abs(z) <= _LAST_DIGITS
        x[near] = self._search(z[near])
        return x

    def _score(self, x: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Φ⁻¹(F(x)), from `sf` where `upper`."""
        z = np.empty(x.shape)
        z[~upper] = normal.ndtri(np.clip(self._law.cdf(x[~upper]), 0, 1))
        z[upper] = -normal.ndtri(np.clip(self._law.sf(x[upper]), 0, 1))
        return np.clip(z, -_FAR, _FAR)

    def _guess(self, z: np.ndarray) -> np.ndarray:
        """The law's own quantiles; NaN where they are known to be unsound."""
        x = np.full(z.shape, np.nan)
        usable = _within(z, self._guess_range)
        lower, upper = usable & (z <= 0), usable & (z > 0)
        x[lower] = self._law.ppf(normal.ndtr(z[lower]))
        x[upper] = self._law.isf(normal.ndtr(-z[upper]))
        return x

    def _is_right(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Whether x has the score z, as nearly as floats allow."""
        miss = np.full(z.shape, np.nan)
        given = np.isfinite(x)
        miss[given] = abs(self._score(x[given], z[given] > 0) - z[given])
        right = miss <= 2e-11 * (1 + z * z / 2)
        doubtful = given & ~right
        if doubtful.any():
            value, score = x[doubtful], z[doubtful]
            slope = np.exp(self._law.log_density(value) - normal.log_density(score))
            rounding = 64 * np.spacing(abs(value))
            gap = abs(value[:, None] - self._law.support).min(axis=1)
            at_bound = gap <= tails.resolution(value)  # and so not used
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
        z = self._score(self._warp.to_support(y), upper)
        below = np.minimum.accumulate(np.nan_to_num(z[~upper], nan=-_FAR)[::-1])[::-1]
        above = np.maximum.accumulate(np.nan_to_num(z[upper], nan=_FAR))
        return y, np.r_[below, above]

    def _search(self, z: np.ndarray) -> np.ndarray:
        """Invert the score. A root past what floats hold comes back as the support's end."""
        if not z.size:
            return z
        y, scores = self._ladder
        rung = np.searchsorted(scores, z)
        inner = np.clip(rung, 1, len(y) - 1)

        def excess(y: np.ndarray, z: np.ndarray) -> np.ndarray:
            x = self._warp.to_support(y)
            found = self._score(x, z > 0)
            miss = np.where(np.isnan(found), np.sign(z) * _FAR, found) - z
            # Next to a bound, a few steps between floats move the score by about this much.
            to_bound = abs(x[..., None] - self._law.support).min(axis=-1)
            rounding = 8 * np.spacing(abs(x)) / to_bound
            return np.where(abs(miss) < np.minimum(rounding, 1e-4), 0, miss / (1 + z * z / 2))

        bracket = (y[np.maximum(inner - 2, 0)], y[np.minimum(inner + 1, len(y) - 1)])
        tolerances = {"fatol": 4e-12, "xatol": 1e-16}
        root = elementwise.find_root(excess, bracket, args=(z,), tolerances=tolerances, maxiter=40)
        outside = self._law.support[(rung > 0).astype(int)]
        return np.where(rung == inner, self._warp.to_support(root.x), outside)

    @functools.cached_property
    def _density(self) -> Density:
        return Density(self._law.log_density, self._warp, self._bulk, self._law.budget)


def given_quantile(law: Law) -> tuple[tails.Quantile, np.ndarray]:
    """The quantile function, and the support, of a law that is given by nothing else."""

    def quantile(z: np.ndarray) -> np.ndarray:
        x = np.full(z.shape, np.nan)
        lower = z <= 0
        x[lower] = law.ppf(normal.ndtr(z[lower]))
        # 1 - q is rounded, so interpolate between the two q for which it is exact.
        upper = ~lower & (z <= _LAST_DIGITS + 0.5)
        steps, fraction = np.divmod(normal.ndtr(-z[upper]) / _EPSILON, 1)
        outer = law.isf(steps * _EPSILON)
        inner = law.isf((steps + 1) * _EPSILON)
        x[upper] = outer + fraction * (inner - outer)
        return x

    return quantile, np.array([law.support[0], _upper_bound(law)])


def _upper_bound(law: Law) -> float:
    """Quantiles whose steps outward shrink quickly are closing in on a bound."""
    near, far, farthest = law.isf(_EPSILON * np.array([2**20, 2**10, 1]))
    step, last_step = far - near, farthest - far
    if not last_step <= 0.2 * step:
        return law.support[1]
    # The steps still to come are taken to be a geometric series.
    remainder = last_step * last_step / (step - last_step) if last_step > 0 else 0
    return min(farthest + remainder, law.support[1])


def _within(z: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return (z >= limits[0]) & (z <= limits[1])


def _sound_range(right: np.ndarray) -> np.ndarray:
    """The z up to which all probes passed, less a margin, from their results on each side."""
    passed = np.cumprod(right, axis=1).sum(axis=1)
    reach = np.where(passed == len(_PROBES), np.inf, _PROBES[np.maximum(passed - 2, 0)])
    return reach * [-1, 1]
