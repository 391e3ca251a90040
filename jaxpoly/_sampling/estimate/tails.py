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

from jaxpoly._numerics.sizes import power_of_two_below

_LANES = 512
_LEAST_LANES = 128
_MOST_KEPT = 2**18  # extremes on each side, for one leaf of the result

# The tail is this share of all the values, or of those beyond the mean if that is fewer.
_TAIL_OF_ALL = 1 / 32
_TAIL_OF_HITS = 1 / 8
_LEAST_TAIL = 16  # values

# Indices ξ of a tail that falls as x^(-1/ξ).
_NO_VARIANCE = 0.5
_TOO_HEAVY = 0.7  # below this, the error bar's allowance for skew still serves
_WIDEST_LOGNORMAL = 2.0  # σ; its tail looks as heavy for a long way, and must not be taken for one
_STANDARD_ERRORS = 2.5  # by which an index must exceed that lognormal's
_WIDEST_GAP = 4.0  # between the logs of neighbouring extremes, once it is scaled


def lanes_for(shape: tuple[int, ...]) -> int:
    """How many lanes each entry gets: a power of two, or 0 if there are too many entries."""
    affordable = _MOST_KEPT // max(math.prod(shape), 1)
    if affordable < _LEAST_LANES:
        return 0
    return min(_LANES, power_of_two_below(affordable))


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
        empty_lanes = jnp.full((*shape, lanes - rows), -jnp.inf)
        return jnp.concatenate([signed, empty_lanes], axis=-1)

    peaks = jnp.stack([largest(values), largest(-values)])
    if rows >= lanes and not shuffle:
        return peaks
    # The lanes are rotated by an odd stride, so that each row meets them all in turn.
    stride = rows + 1
    start = ((turn % lanes) * stride) % lanes
    twice = jnp.concatenate([peaks, peaks], axis=-1)
    return jax.lax.dynamic_slice_in_dim(twice, start.astype(jnp.int32), lanes, axis=-1)


def heavy_powers(
    peaks: Float[np.ndarray, "replicates 2 *shape lanes"], mean: np.ndarray, count: int
) -> Float[np.ndarray, "*shape"]:
    """For each entry, the power with which its heavier tail falls; inf unless that is too heavy."""
    powers = np.full(mean.shape, np.inf)
    if not peaks.shape[-1]:
        return powers
    # Side by side, the replicates' lanes are so many more lanes.
    all_lanes = np.concatenate(list(peaks), axis=-1)
    signed_means = np.stack([mean, -mean]).astype(float)
    beyond = all_lanes - signed_means[..., None]
    with np.errstate(all="ignore"):
        return np.fmin(powers, 1 / _heavy_index(beyond, count).max(axis=0))


def _heavy_index(beyond: np.ndarray, count: int) -> np.ndarray:
    """Hill's estimate of ξ from the distances beyond the mean, or 0 unless it is too high."""
    lanes = beyond.shape[-1]
    most = min(lanes, _LANES) // 2
    rank = np.arange(1, most + 1)
    descending = -np.sort(-beyond, axis=-1)
    logs = np.log(descending[..., : most + 1])
    # So scaled, the gaps are exponential with mean ξ. One wide gap is a rare event, not a tail.
    gaps = np.diff(logs) * (lanes - rank) * np.log1p(-rank / lanes)
    gaps = np.minimum(gaps, _WIDEST_GAP)

    def hill_index(size: np.ndarray) -> np.ndarray:
        return np.where(rank <= size[..., None], gaps, 0).sum(axis=-1) / np.floor(size)

    # A payoff that is mostly 0 has only its other values to show a tail. Their number follows
    # from the share of the lanes that they reach.
    hits = -lanes * np.log1p(-(beyond > 0).mean(axis=-1))
    size = np.minimum(np.minimum(_TAIL_OF_ALL * count, _TAIL_OF_HITS * hits), most)

    index = hill_index(size)
    of_lognormal = _lognormal_index(size / count) * (1 + _STANDARD_ERRORS / size**0.5)
    is_heavy = index > np.maximum(_TOO_HEAVY, of_lognormal)
    stays_heavy = hill_index(size / 4) > _NO_VARIANCE  # further out, unlike a smoothed step
    return np.where((size >= _LEAST_TAIL) & is_heavy & stays_heavy, index, 0)


def _lognormal_index(share: np.ndarray) -> np.ndarray:
    """About what Hill's estimate gives for this top share of the widest ordinary lognormal."""
    sigma = _WIDEST_LOGNORMAL
    z = -special.ndtri(share)
    mean_excess = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / share - z
    # Distances are measured from the mean, and not from 0.
    mean_over_threshold = np.exp(sigma**2 / 2 - sigma * z)
    return sigma * mean_excess * (1 + mean_over_threshold)
