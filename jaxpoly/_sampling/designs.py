"""The ways to choose points: each gives independent normals for any rows, from their numbers."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics.checks import one_of
from jaxpoly._sampling.keys import MOST_ROWS, Words, advance
from jaxpoly._sampling.normals import normal_of, signed_tail
from jaxpoly._sampling.threefry import Bits, row_bits, threefry

_MOST_ROWS = {"random": MOST_ROWS, "antithetic": MOST_ROWS, "sobol": 2**32, "lhs": 2**31 - 1}
_RESERVED = np.uint32(0xFFFF)  # a variable number that no row uses: counters for seeds


class Design(NamedTuple):
    """What fixes the points, beside the key. Hashable, so that it can be a static argument."""

    method: str
    strata: int  # of a Latin hypercube; 0 for the others, whose rows do not depend on n


def design(method: str, n: int) -> Design:
    one_of(method, "method", tuple(_MOST_ROWS))
    if n > _MOST_ROWS[method]:
        raise ValueError(
            f"method={method!r} gives at most {_MOST_ROWS[method]:,} rows for one key; {n:,} were "
            "asked for. Split the run over several keys."
        )
    return Design(method, n if method == "lhs" else 0)


def normals(design: Design, key: Array, first: Words, rows: int, d: int) -> Float[Array, "d rows"]:
    """Rows `first` … `first + rows - 1` of the design."""
    high, low = advance(first, jnp.arange(rows, dtype=jnp.uint32))
    if design.method == "antithetic":
        tail = signed_tail(*row_bits(key, high >> 1, high << 31 | low >> 1, d))
        return normal_of(jnp.where(low & 1 == 0, tail, -tail))
    bits = row_bits(key, high, low, d)
    if design.method == "sobol":
        return normal_of(signed_tail(_scrambled_sobol(key, low, d), bits[1]))
    if design.method == "lhs":
        return normal_of(_latin(key, low, signed_tail(*bits), design.strata))
    return normal_of(signed_tail(*bits))


def derived_key(key: Array, number: Array) -> Array:
    """The key of an independent replicate."""
    return jnp.stack(threefry(key, jnp.uint32(1 << 16) | _RESERVED, number.astype(jnp.uint32)))


def _seeds(key: Array, count: int, d: int) -> Bits:
    """Random words, (count, d, 1); a variable's own do not depend on d."""
    counter = jnp.arange(d, dtype=jnp.uint32) * count + jnp.arange(count, dtype=jnp.uint32)[:, None]
    return threefry(key, jnp.full_like(counter, _RESERVED), counter)[0][..., None]


@functools.cache
def _directions(d: int) -> np.ndarray:
    """Joe and Kuo's direction numbers, (32, d, 1), as SciPy holds them."""
    from scipy.stats import qmc

    # SciPy has no public way to them; a test compares our points with its public sequence.
    return np.array(vars(qmc.Sobol(d, scramble=False, bits=32))["_sv"], np.uint32).T[..., None]


def sobol(row: Bits, d: int) -> Bits:
    """Sobol's points in Gray-code order, (d, rows), as fractions of 2^32."""
    gray = row ^ row >> 1
    terms = (jnp.where(gray >> bit & 1, number, 0) for bit, number in enumerate(_directions(d)))
    return functools.reduce(jnp.bitwise_xor, terms)


def _reversed(bits: Bits) -> Bits:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = (bits >> width & mask) | (bits & mask) << width
    return bits >> 16 | bits << 16


def _scrambled_sobol(key: Array, row: Bits, d: int) -> Bits:
    # Sums and products carry only upwards. On reversed bits, each digit is thus flipped by a
    # random function of the digits before it, which is Owen's nested scrambling.
    bits = _reversed(sobol(row, d))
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
