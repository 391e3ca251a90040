"""The ways to choose points: each gives independent normals for any rows, from their numbers."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxpoly._native.library import fill
from jaxpoly._numerics.checks import one_of
from jaxpoly._numerics.either import either
from jaxpoly._sampling.keys import MOST_ROWS, Words, advance
from jaxpoly._sampling.normals import normal_of, signed_tail
from jaxpoly._sampling.threefry import SEEDS, Bits, row_bits, threefry

_MOST_ROWS = {"random": MOST_ROWS, "antithetic": MOST_ROWS, "sobol": 2**32, "lhs": 2**31 - 1}
METHODS = (*_MOST_ROWS, "matched")
_MOST_SOBOL_VARIABLES = 21_201  # in Joe and Kuo's table; any further ones are drawn at random


class Design(NamedTuple):
    """What fixes the points, beside the key. Hashable, so that it can be a static argument."""

    method: str
    strata: int = 0  # of a Latin hypercube; the other methods' rows do not depend on n
    digits: int = 0  # binary ones, enough for every row number of Sobol's sequence


def design(method: str, n: int) -> Design:
    if one_of(method, "method", METHODS) == "matched":
        raise ValueError(
            'method="matched" serves only `sample` and `batches`: its rows are chosen '
            "together, so they give no standard error. Average over `sample(key, n, "
            'method="matched")` yourself, or use method="lhs" or "sobol".'
        )
    if n > _MOST_ROWS[method]:
        raise ValueError(
            f"method={method!r} gives at most {_MOST_ROWS[method]:,} rows for one key; {n:,} were "
            "asked for. Split the run over several keys."
        )
    if method == "sobol":
        return Design(method, digits=max((n - 1).bit_length(), 16))
    return Design(method, strata=n if method == "lhs" else 0)


def normals(design: Design, key: Array, first: Words, rows: int, d: int) -> Float[Array, "d rows"]:
    """Rows `first` … `first + rows - 1` of the design."""
    return either(
        lambda key, first: through_kernel(design, key, first, rows, d, d),
        lambda key, first: normal_of(_tails(design, key, first, rows, d)),
        key,
        first,
    )


def through_kernel(
    design: Design, key: Array, first: Words, rows: int, width: int, size: int, **stages: Any
) -> Float[Array, "_ _"]:
    """The kernel's `width` normals, made into `size` variables by any `stages` of `fill`."""
    inputs = key, first
    if design.method == "sobol":
        inputs += (_directions(min(width, _MOST_SOBOL_VARIABLES), design.digits),)
    return fill(design.method, inputs, (size, rows), strata=design.strata, **stages)


def _tails(design: Design, key: Array, first: Words, rows: int, d: int) -> Float[Array, "d rows"]:
    high, low = advance(first, jnp.arange(rows, dtype=jnp.uint32))
    if design.method == "antithetic":
        tail = signed_tail(*row_bits(key, high >> 1, high << 31 | low >> 1, d))
        return jnp.where(low & 1 == 0, tail, -tail)
    bits = row_bits(key, high, low, d)
    if design.method == "sobol":
        points = _scrambled(key, sobol(low, min(d, _MOST_SOBOL_VARIABLES), design.digits))
        bits = jnp.concatenate([points, bits[0][len(points) :]]), bits[1]
    if design.method == "lhs":
        return _latin(key, low, signed_tail(*bits), design.strata)
    return signed_tail(*bits)


def _seeds(key: Array, count: int, d: int) -> Bits:
    """Random words, (count, d, 1); a variable's own do not depend on d."""
    counter = jnp.arange(d, dtype=jnp.uint32) * count + jnp.arange(count, dtype=jnp.uint32)[:, None]
    return threefry(key, jnp.full_like(counter, SEEDS), counter)[0][..., None]


@functools.lru_cache(maxsize=16)
def _directions(d: int, digits: int) -> UInt32[np.ndarray, "digits d"]:
    """Joe and Kuo's direction numbers, from SciPy."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(d, scramble=False, bits=32)

    def stepped(digit: int) -> np.ndarray:
        # Points 2^k - 1 and 2^k differ by the k-th number. To get there takes 2^k steps.
        if digit:
            sequence.fast_forward(2**digit - 1)
        before, after = ((sequence.random(1)[0] * 2**32).astype(np.uint32) for _ in range(2))
        sequence.reset()
        return before ^ after

    # SciPy's own array is private, so it is used only if it is there and starts as it should.
    held = np.transpose(getattr(sequence, "_sv", ()))
    if held.shape == (32, d) and all(np.array_equal(held[k], stepped(k)) for k in range(4)):
        return held[:digits].astype(np.uint32)
    return np.stack([stepped(digit) for digit in range(digits)])


def sobol(row: Bits, d: int, digits: int) -> Bits:
    """Sobol's points in Gray-code order, (d, rows), as fractions of 2^32."""
    gray, directions = (row ^ row >> 1)[None], _directions(d, digits)[..., None]
    terms = (jnp.where(gray >> bit & 1, number, 0) for bit, number in enumerate(directions))
    return functools.reduce(jnp.bitwise_xor, terms)


def _reversed(bits: Bits) -> Bits:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = (bits >> width & mask) | (bits & mask) << width
    return bits >> 16 | bits << 16


def _scrambled(key: Array, points: Bits) -> Bits:
    # Sums and products carry only upwards. On reversed bits, each digit is thus flipped by a
    # random function of the digits before it, which is Owen's nested scrambling.
    bits, d = _reversed(points), len(points)
    for shift, odd, even in _seeds(key, 12, d).reshape(4, 3, d, 1):
        bits = (bits + shift) * (odd | 1)
        bits = bits ^ bits * (even << 1)
    return _reversed(bits)


def _latin(key: Array, row: Bits, jitter: Array, strata: int) -> Array:
    """Signed tail probabilities with one row in each of `strata` equal strata of each variable."""
    *round_keys, shift = _seeds(key, 7, len(jitter))
    side = np.uint32(math.isqrt(strata - 1) + 1)

    def shuffle(index: Bits) -> Bits:
        # A Feistel network permutes side² numbers with no table, so any rows can be made alone.
        left, right = index // side, index % side
        for round_key in round_keys:
            mixed = (right + round_key) * np.uint32(0x9E3779B1)
            mixed = (mixed ^ mixed >> 15) * np.uint32(0x85EBCA6B)
            left, right = right, (left + ((mixed ^ mixed >> 13) >> 1)) % side
        return left * side + right

    count = np.uint32(strata)
    stratum = jax.lax.while_loop(
        lambda index: jnp.any(index >= count),
        lambda index: jnp.where(index >= count, shuffle(index), index),
        shuffle(jnp.broadcast_to(row % count, jitter.shape)),
    )
    stratum = (stratum + shift % count) % count
    upper = stratum >= (count + 1) // 2
    inward = jnp.where(upper, count - 1 - stratum, stratum).astype(float)
    size = (inward + 2 * jnp.abs(jitter)) / float(strata)
    # The middle stratum of an odd count straddles the median.
    return jnp.where(upper ^ (size > 0.5), 1, -1) * jnp.minimum(size, 1 - size)
