"""Whether a function's values have too heavy a tail for a standard error to mean anything.

The values are dealt into lanes, and each lane keeps its extremes. That costs next to nothing, and
the largest of them are nearly the largest of all.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

_LANES, _LEAST_LANES = 512, 128
_MOST_KEPT = 2**18  # extremes on each side, for one leaf of the result
_TAIL, _LEAST_TAIL = 1 / 32, 16  # of the values: a share, and a number
# Indices ξ of a tail that falls as x^(-1/ξ). From ½ there is no variance, but at first the error
# bar's allowance for skew still serves.
_NO_VARIANCE, _TOO_HEAVY = 0.5, 0.7
_WIDEST_LOGNORMAL = 2.0  # σ; its tail looks as heavy for a long way, and must not be taken for one
_WIDEST_GAP = 4.0


def lanes_for(shape: tuple[int, ...]) -> int:
    """A power of two; or 0, for a result with too many entries to watch."""
    lanes = min(_LANES, 1 << (_MOST_KEPT // max(math.prod(shape), 1)).bit_length() >> 1)
    return lanes if lanes >= _LEAST_LANES else 0


def peaks_of(
    values: Float[Array, "*shape rows"], counted: Array, lanes: int, turn: Array, shuffle: bool
) -> Float[Array, "2 *shape lanes"]:
    """The largest value in each lane, and the largest of their negatives.

    Args:
        values: For a power of two of rows.
        counted: Which rows count.
        lanes: How many.
        turn: Differs from call to call, so that the same rows do not always meet.
        shuffle: For Sobol's points, whose extremes recur at a fixed stride.
    """
    *shape, rows = values.shape

    def largest(signed: Array) -> Array:
        signed = jnp.where(counted, signed, -jnp.inf)
        if shuffle:
            signed = signed[..., np.random.default_rng(0).permutation(rows)]
        if rows >= lanes:
            return signed.reshape(*shape, rows // lanes, lanes).max(axis=-2)
        return jnp.concatenate([signed, jnp.full((*shape, lanes - rows), -jnp.inf)], axis=-1)

    peaks = jnp.stack([largest(values), largest(-values)])
    if rows >= lanes and not shuffle:
        return peaks
    start = (turn % lanes * (rows + 1) % lanes).astype(jnp.int32)
    return jax.lax.dynamic_slice_in_dim(jnp.concatenate([peaks, peaks], -1), start, lanes, -1)


def heavy_powers(
    peaks: Float[np.ndarray, "replicates 2 *shape lanes"], mean: np.ndarray, count: int
) -> Float[np.ndarray, "*shape"]:
    """For each entry, the power with which its heavier tail falls; inf unless that is too heavy."""
    powers = np.full(mean.shape, np.inf)
    if not peaks.shape[-1]:
        return powers
    # Side by side, the replicates' lanes are so many more lanes.
    beyond = np.concatenate(list(peaks), axis=-1) - np.stack([mean, -mean])[..., None].astype(float)
    with np.errstate(all="ignore"):
        return np.fmin(powers, 1 / _heavy_index(beyond, count).max(axis=0))


def _heavy_index(beyond: np.ndarray, count: int) -> np.ndarray:
    """Hill's estimate of ξ from the distances beyond the mean, or 0 unless it is too high."""
    lanes, most = beyond.shape[-1], min(beyond.shape[-1], _LANES) // 2
    rank = np.arange(1, most + 1)
    logs = np.log(-np.sort(-beyond, axis=-1)[..., : most + 1])
    # So scaled, the gaps are exponential with mean ξ. One wide gap is a rare event, not a tail.
    gaps = np.minimum(np.diff(logs) * (lanes - rank) * np.log1p(-rank / lanes), _WIDEST_GAP)
    # A payoff that is mostly 0 has only its other values to show a tail.
    hits = -lanes * np.log1p(-(beyond > 0).mean(axis=-1))
    size = np.minimum(np.minimum(_TAIL * count, hits / 8), most)

    def index_of(number: np.ndarray) -> np.ndarray:
        return np.where(rank <= number[..., None], gaps, 0).sum(axis=-1) / np.floor(number)

    index = index_of(size)
    clear = index > np.maximum(_TOO_HEAVY, _lognormal_index(size / count) * (1 + 2.5 / size**0.5))
    lasting = index_of(size / 4) > _NO_VARIANCE  # unlike that of a smoothed step
    return np.where((size >= _LEAST_TAIL) & clear & lasting, index, 0)


def _lognormal_index(share: np.ndarray) -> np.ndarray:
    """About what Hill's estimate gives for this top share of the widest ordinary lognormal."""
    z, sigma = -special.ndtri(share), _WIDEST_LOGNORMAL
    mean_excess = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / share - z
    return sigma * mean_excess * (1 + np.exp(sigma**2 / 2 - sigma * z))  # measured from its mean
