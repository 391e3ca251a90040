"""The ways to choose points: each gives independent normals for any rows, from their numbers.

A row's number gives random bits (`threefry.py`). The design makes them into a uniform, which is
held as a signed tail probability, and `normals.py` makes that into a normal. The kernel does the
same in `designs.h`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._native.library import fill
from jaxpoly._numerics.checks import one_of
from jaxpoly._numerics.either import either
from jaxpoly._sampling import sobol
from jaxpoly._sampling.keys import MOST_ROWS, Words, advance
from jaxpoly._sampling.normals import normal_of, signed_tail
from jaxpoly._sampling.threefry import Bits, row_bits, variable_seeds

Tails = Float[Array, "d rows"]  # signed tail probabilities, as `normals.py` defines them

_MOST_ROWS = {"random": MOST_ROWS, "antithetic": MOST_ROWS, "sobol": 2**32, "lhs": 2**31 - 1}
METHODS = (*_MOST_ROWS, "matched")

_LEAST_DIGITS = 16  # so that all short runs of Sobol's points share their compiled code
_FEISTEL_ROUNDS = 6
_HASH_FACTORS = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)


class Design(NamedTuple):
    """What fixes the points, beside the key. Hashable, so that it can be a static argument."""

    method: str
    strata: int = 0  # of a Latin hypercube; the other methods' rows do not depend on n
    digits: int = 0  # binary ones, enough for every row number of Sobol's sequence


def design(method: str, n: int) -> Design:
    """The design for a run of `n` rows. Refuses a method that cannot give them."""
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
        last_row = n - 1
        return Design(method, digits=max(last_row.bit_length(), _LEAST_DIGITS))
    if method == "lhs":
        return Design(method, strata=n)
    return Design(method)


def normals(design: Design, key: Array, first: Words, rows: int, d: int) -> Float[Array, "d rows"]:
    """The independent normals of rows `first` … `first + rows - 1` of the design."""

    def native(key: Array, first: Words) -> Array:
        return through_kernel(design, key, first, rows, width=d, size=d)

    def plain(key: Array, first: Words) -> Array:
        return normal_of(_tails(design, key, first, rows, d))

    return either(native, plain, key, first)


def through_kernel(
    design: Design, key: Array, first: Words, rows: int, width: int, size: int, **stages: Any
) -> Float[Array, "_ _"]:
    """The kernel's `width` normals, made into `size` variables by any `stages` of `fill`."""
    inputs = key, first
    if design.method == "sobol":
        inputs += (sobol.direction_numbers(min(width, sobol.MOST_VARIABLES), design.digits),)
    return fill(design.method, inputs, (size, rows), strata=design.strata, **stages)


def _tails(design: Design, key: Array, first: Words, rows: int, d: int) -> Tails:
    row_high, row_low = advance(first, jnp.arange(rows, dtype=jnp.uint32))
    if design.method == "antithetic":
        return _antithetic_tails(key, row_high, row_low, d)
    if design.method == "sobol":
        return _sobol_tails(key, row_high, row_low, d, design.digits)
    if design.method == "lhs":
        return _latin_tails(key, row_high, row_low, d, design.strata)
    return _random_tails(key, row_high, row_low, d)


def _random_tails(key: Array, row_high: Bits, row_low: Bits, d: int) -> Tails:
    return signed_tail(*row_bits(key, row_high, row_low, d))


def _antithetic_tails(key: Array, row_high: Bits, row_low: Bits, d: int) -> Tails:
    """Row 2k is the random row k, and row 2k + 1 is its mirror image."""
    # Half of the row number: the last bit of the high word moves into the low word.
    pair_high = row_high >> 1
    pair_low = (row_high << 31) | (row_low >> 1)
    tails = _random_tails(key, pair_high, pair_low, d)
    is_even = (row_low & 1) == 0
    return jnp.where(is_even, tails, -tails)


def _sobol_tails(key: Array, row_high: Bits, row_low: Bits, d: int, digits: int) -> Tails:
    """Sobol's points give a uniform's first 32 bits. The others are random.

    So are all the bits of any variables past the end of the table of direction numbers.
    """
    leading, trailing = row_bits(key, row_high, row_low, d)
    count = min(d, sobol.MOST_VARIABLES)
    points = sobol.scrambled(key, sobol.points(row_low, count, digits))
    return signed_tail(jnp.concatenate([points, leading[count:]]), trailing)


def _latin_tails(key: Array, row_high: Bits, row_low: Bits, d: int, strata: int) -> Tails:
    """One row in each of `strata` equal strata of each variable, at a random place within it."""
    jitter = _random_tails(key, row_high, row_low, d)
    stratum = _stratum_of(key, row_low, d, strata)

    # Strata are counted from the nearer end, so that both tails keep their digits.
    count = np.uint32(strata)
    in_upper_half = stratum >= (count + 1) // 2
    from_end = jnp.where(in_upper_half, count - 1 - stratum, stratum).astype(float)
    within_stratum = 2 * jnp.abs(jitter)  # uniform between 0 and 1
    tail = (from_end + within_stratum) / float(strata)

    # The middle stratum of an odd count straddles the median.
    is_past_median = tail > 0.5
    sign = jnp.where(in_upper_half ^ is_past_median, 1, -1)
    return sign * jnp.minimum(tail, 1 - tail)


def _stratum_of(key: Array, row: Bits, d: int, strata: int) -> Bits:
    """For each variable, a random permutation of the row numbers below `strata`.

    It needs no table, so any rows can be made alone.
    """
    *round_keys, rotation = variable_seeds(key, _FEISTEL_ROUNDS + 1, d)
    count = np.uint32(strata)
    side = np.uint32(math.isqrt(strata - 1) + 1)  # of the least square that holds them all

    def shuffled(index: Bits) -> Bits:
        """A Feistel network, which permutes the numbers below side²."""
        left = index // side
        right = index % side
        for round_key in round_keys:
            left, right = right, (left + _hashed(right + round_key)) % side
        return left * side + right

    # Cycle walking: a number that lands past the last stratum is shuffled until it does not.
    stratum = jax.lax.while_loop(
        lambda index: jnp.any(index >= count),
        lambda index: jnp.where(index >= count, shuffled(index), index),
        shuffled(jnp.broadcast_to(row % count, (d, len(row)))),
    )
    # A random rotation makes every stratum equally likely for each row.
    return (stratum + rotation % count) % count


def _hashed(bits: Bits) -> Bits:
    """31 well-mixed bits, which leave room in a word for a sum."""
    bits = bits * _HASH_FACTORS[0]
    bits = (bits ^ (bits >> 15)) * _HASH_FACTORS[1]
    return (bits ^ (bits >> 13)) >> 1
