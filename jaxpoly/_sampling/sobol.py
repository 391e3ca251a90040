"""Sobol's sequence with Owen's scrambling. A point is 32 bits: a fraction of 2^32."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxpoly._sampling.threefry import Bits, variable_seeds

MOST_VARIABLES = 21_201  # in Joe and Kuo's table

_SCRAMBLING_ROUNDS = 4
_SEEDS_PER_ROUND = 3
_CHECKED_DIGITS = 4  # of SciPy's private array


def points(row: Bits, d: int, digits: int) -> UInt32[Array, "d rows"]:
    """The points with these row numbers, of so many binary digits, in Gray-code order."""
    gray_code = (row ^ (row >> 1))[None]
    directions = direction_numbers(d, digits)[..., None]
    # Each digit that is set in the code brings in its direction number.
    terms = (
        jnp.where((gray_code >> digit) & 1, direction, 0)
        for digit, direction in enumerate(directions)
    )
    return functools.reduce(jnp.bitwise_xor, terms)


def scrambled(key: Array, points: UInt32[Array, "d rows"]) -> UInt32[Array, "d rows"]:
    """Owen's nested scrambling: each digit is flipped by a random function of those before it.

    Sums and products carry only towards the higher bits, so on reversed bits they do just that.
    """
    d = len(points)
    bits = _reversed_bits(points)
    seeds = variable_seeds(key, _SCRAMBLING_ROUNDS * _SEEDS_PER_ROUND, d)
    for shift, first, second in seeds.reshape(_SCRAMBLING_ROUNDS, _SEEDS_PER_ROUND, d, 1):
        # An odd factor, and an even one under an exclusive or, each map the words one to one.
        bits = (bits + shift) * (first | 1)
        bits = bits ^ (bits * (second << 1))
    return _reversed_bits(bits)


@functools.lru_cache(maxsize=16)
def direction_numbers(d: int, digits: int) -> UInt32[np.ndarray, "digits d"]:
    """Joe and Kuo's direction numbers, from SciPy."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(d, scramble=False, bits=32)

    def next_point() -> np.ndarray:
        return (sequence.random(1)[0] * 2**32).astype(np.uint32)

    def by_stepping(digit: int) -> np.ndarray:
        # Points 2^k - 1 and 2^k differ by the k-th number. To get there takes 2^k steps.
        if digit:
            sequence.fast_forward(2**digit - 1)
        before = next_point()
        after = next_point()
        sequence.reset()
        return before ^ after

    # SciPy's own array is private, so it is used only if it is there and starts as it should.
    private = np.transpose(getattr(sequence, "_sv", ()))
    is_usable = private.shape == (32, d) and all(
        np.array_equal(private[digit], by_stepping(digit)) for digit in range(_CHECKED_DIGITS)
    )
    if is_usable:
        return private[:digits].astype(np.uint32)
    return np.stack([by_stepping(digit) for digit in range(digits)])


def _reversed_bits(bits: Bits) -> Bits:
    """Swap neighbouring bits, then neighbouring pairs, and so on up to the two halves."""
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = ((bits >> width) & mask) | ((bits & mask) << width)
    return (bits >> 16) | (bits << 16)
