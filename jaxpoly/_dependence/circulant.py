"""Normals on a grid, as a corner of a stationary field on a larger torus (Wood and Chan, 1994).

On the torus the correlation matrix is circulant, so an FFT gives its eigenvalues. Correlations and
eigenvalues are both even, and are held for the lags 0 … m // 2 of the last axis alone.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

from jaxpoly._dependence.linear import Linear
from jaxpoly._numerics.arrays import AnyArray, Indices, Reals
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.precision import as_numbers, as_result, namespace, stop_gradient

Shape = tuple[int, ...]

_SINGULAR = (
    "The field is so smooth that its normal-space correlation is singular, and the jumps in `f` or "
    "in the marginal have no bounded derivative in it. Add a small nugget: multiply `corr` by "
    "0.999 at every lag but 0."
)


def half_of(torus: Shape) -> Shape:
    """The shape in which a torus's correlations and eigenvalues are held."""
    return (*torus[:-1], torus[-1] // 2 + 1)


def to_lags(spectrum: Reals, torus: Shape) -> Reals:
    """The correlation at each lag, from the eigenvalues."""
    return _fft_module(spectrum).irfftn(spectrum, torus)[..., : spectrum.shape[-1]]


def to_spectrum(corr: Reals, torus: Shape) -> Reals:
    """The eigenvalues. For an even array the FFT is its own inverse, up to a factor."""
    return to_lags(corr, torus) * _point_count(torus)


def torus_mean(half: Reals, torus: Shape) -> Reals:
    """The mean over the whole torus of an even array, of which half is given."""
    return (half * _multiplicity(torus)).sum() / _point_count(torus)


def _fft_module(array: Reals) -> Any:
    return scipy.fft if namespace(array) is np else jnp.fft


def _point_count(torus: Shape) -> float:
    return float(math.prod(torus))


def _multiplicity(torus: Shape) -> Float[np.ndarray, " half"]:
    """How many entries of the whole torus each one along the halved axis stands for."""
    length = torus[-1]
    lags = np.arange(length // 2 + 1)
    is_own_mirror = (lags == 0) | (2 * lags == length)
    return np.where(is_own_mirror, 1.0, 2.0)


class Circulant(Linear):
    """A field's copula. Entries are the points of the grid, with the last axis running fastest."""

    # Of each wave. The axes are reversed, so that the first to be transformed comes last.
    amplitude: Float[Array, "..."]
    shape: Shape = eqx.field(static=True)
    torus: Shape = eqx.field(static=True)

    @staticmethod
    def of(spectrum: Reals, shape: Shape, torus: Shape) -> "Circulant":
        """From the eigenvalues on the torus, scaled so that each score has the variance 1."""
        # The root of an eigenvalue that is lost in rounding must still have a finite slope.
        least = 4 * np.finfo(spectrum.dtype).eps
        spectrum = spectrum + stop_gradient(namespace(spectrum).maximum(least - spectrum, 0))
        total = torus_mean(spectrum, torus) * _point_count(torus)
        power = spectrum / (total * _multiplicity(torus))
        return Circulant(as_result(power.T**0.5), shape, torus)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        return 2 * math.prod(half_of(self.torus))  # a real and an imaginary part for each wave

    @property
    def wanted_rows(self) -> int:
        return 1

    @property
    def spectrum(self) -> Reals:
        """The eigenvalues of the correlation that `mix` really gives."""
        power = as_numbers(self.amplitude).T ** 2
        return power * _multiplicity(self.torus) * _point_count(self.torus)

    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "size rows"]:
        parts = self._coefficients(normals).T.reshape(-1, 2, *self.amplitude.shape)
        waves = jax.lax.complex(parts[:, 0], parts[:, 1])
        # Each axis is cut to the grid as soon as it is transformed, which spares the later ones.
        for axis, points in enumerate(self.shape[:-1]):
            waves = jnp.fft.ifft(waves, norm="forward")[..., :points]
            waves = jnp.moveaxis(waves, -1, axis + 1)
        # Some FFTs give nonsense unless the waves that are their own mirror images are real.
        waves = jnp.where(_multiplicity(self.torus) == 1, waves.real, waves)
        scores = jnp.fft.irfft(waves, self.torus[-1], norm="forward")[..., : self.shape[-1]]
        return scores.reshape(-1, self.size).T

    def normal_corr(self, first: Indices, second: Indices) -> Reals:
        spectrum = self.spectrum
        xp = namespace(spectrum, first, second)
        by_lag = xp.asarray(_fft_module(spectrum).irfftn(spectrum, self.torus))
        by_lag = by_lag / by_lag.ravel()[0]
        here = xp.unravel_index(first, self.shape)
        there = xp.unravel_index(second, self.shape)
        # On a torus a negative lag counts from the far end, as a negative index does.
        lags = [a.astype(np.int32) - b.astype(np.int32) for a, b in zip(here, there, strict=True)]
        return by_lag[tuple(lags)]

    def latent(self, normals: Float[Array, "width rows"], scores: Array) -> Array:
        """The waves' coefficients. The grid's own density would need a dense matrix."""
        return self._coefficients(normals)

    def latent_log_density(self, latent: Array) -> Float[AnyArray, " rows"]:
        amplitude = self.amplitude.reshape(-1, 1)
        least_eigenvalue = amplitude.min() ** 2 * _point_count(self.torus)
        amplitude = require(amplitude, least_eigenvalue > 16 * jnp.finfo(float).eps, _SINGULAR)
        normals = latent.reshape(2, len(amplitude), -1) / amplitude
        return -jnp.sum(normals**2 / 2 + jnp.log(amplitude), axis=(0, 1))

    def _coefficients(self, normals: Float[Array, "width rows"]) -> Float[Array, "width rows"]:
        """The real parts of all the waves, and then their imaginary parts."""
        parts = normals.reshape(2, self.amplitude.size, -1) * self.amplitude.reshape(-1, 1)
        return parts.reshape(normals.shape)
