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
    return (*torus[:-1], torus[-1] // 2 + 1)


def _fft(array: Reals) -> Any:
    return scipy.fft if namespace(array) is np else jnp.fft


def to_lags(spectrum: Reals, torus: Shape) -> Reals:
    return _fft(spectrum).irfftn(spectrum, torus)[..., : spectrum.shape[-1]]


def to_spectrum(corr: Reals, torus: Shape) -> Reals:
    return to_lags(corr, torus) * float(math.prod(torus))


def _copies(torus: Shape) -> Float[np.ndarray, " half"]:
    """How many entries of the whole torus each one along the halved axis stands for."""
    return np.where(2 * np.arange(torus[-1] // 2 + 1) % torus[-1] == 0, 1.0, 2.0)


def torus_mean(half: Reals, torus: Shape) -> Reals:
    return (half * _copies(torus)).sum() / float(math.prod(torus))


class Circulant(Linear):
    """A field's copula. Entries are the points of the grid, with the last axis running fastest."""

    # Of each wave. The axes are reversed, so that the first to be transformed comes last.
    amplitude: Float[Array, "..."]
    shape: Shape = eqx.field(static=True)
    torus: Shape = eqx.field(static=True)

    @staticmethod
    def of(spectrum: Reals, shape: Shape, torus: Shape) -> "Circulant":
        # The root of an eigenvalue that is lost in rounding must still have a finite slope.
        least = 4 * np.finfo(spectrum.dtype).eps
        power = spectrum + stop_gradient(namespace(spectrum).maximum(least - spectrum, 0))
        power = power / (torus_mean(power, torus) * float(math.prod(torus)) * _copies(torus))
        return Circulant(as_result(power.T**0.5), shape, torus)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        return 2 * math.prod(half_of(self.torus))

    @property
    def wanted_rows(self) -> int:
        return 1

    @property
    def spectrum(self) -> Reals:
        """The eigenvalues of the correlation that `mix` really gives."""
        points = float(math.prod(self.torus))
        return as_numbers(self.amplitude).T ** 2 * _copies(self.torus) * points

    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "size rows"]:
        parts = self.latent(normals, normals).T.reshape(-1, 2, *self.amplitude.shape)
        waves = jax.lax.complex(parts[:, 0], parts[:, 1])
        # Each axis is cut to the grid as soon as it is transformed, which spares the later ones.
        for axis, points in enumerate(self.shape[:-1]):
            waves = jnp.fft.ifft(waves, norm="forward")[..., :points]
            waves = jnp.moveaxis(waves, -1, axis + 1)
        # Some FFTs give nonsense unless the waves that are their own mirror images are real.
        waves = jnp.where(_copies(self.torus) == 1, waves.real, waves)
        scores = jnp.fft.irfft(waves, self.torus[-1], norm="forward")[..., : self.shape[-1]]
        return scores.reshape(-1, self.size).T

    def normal_corr(self, first: Indices, second: Indices) -> Reals:
        spectrum = self.spectrum
        xp = namespace(spectrum, first, second)
        by_lag = xp.asarray(_fft(spectrum).irfftn(spectrum, self.torus))
        coordinates = (xp.unravel_index(entries, self.shape) for entries in (first, second))
        # On a torus a negative lag counts from the far end, as a negative index does.
        lags = tuple(
            here.astype(np.int32) - there.astype(np.int32)
            for here, there in zip(*coordinates, strict=True)
        )
        return (by_lag / by_lag.ravel()[0])[lags]

    def latent(self, normals: Float[Array, "width rows"], scores: Array) -> Array:
        """The waves' coefficients. The grid's own density would need a dense matrix."""
        both = normals.reshape(2, self.amplitude.size, -1) * self.amplitude.reshape(-1, 1)
        return both.reshape(normals.shape)

    def latent_log_density(self, latent: Array) -> Float[AnyArray, " rows"]:
        amplitude = self.amplitude.reshape(-1, 1)
        eigenvalue = amplitude.min() ** 2 * float(math.prod(self.torus))
        amplitude = require(amplitude, eigenvalue > 16 * jnp.finfo(float).eps, _SINGULAR)
        normals = latent.reshape(2, len(amplitude), -1) / amplitude
        return -jnp.sum(normals**2 / 2 + jnp.log(amplitude), axis=(0, 1))
