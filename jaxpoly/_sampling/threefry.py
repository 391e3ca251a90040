"""Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), JAX's own generator, unrolled.

JAX keeps the rounds in a loop on the CPU, where that costs ten times as much.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

Bits = UInt32[Array, "..."]

# The cipher's own constants. Its twenty rounds come in five groups of four.
_GROUPS = 5
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))  # for the groups in turn
_PARITY = np.uint32(0x1BD11BDA)

# The 64 bits of a draw's counter are: the top 16 of the row number, 16 for the variable, and the
# low 32 of the row number.
_VARIABLE_BITS = 16
_VARIABLES_PER_KEY = 2**_VARIABLE_BITS - 1


def _reserved_word(purpose: int) -> np.uint32:
    """A first word that no draw's counter has, since no variable has the last number."""
    return np.uint32((purpose << _VARIABLE_BITS) | _VARIABLES_PER_KEY)


_SEEDS = _reserved_word(0)  # for scrambling and shuffling
REPLICATES = _reserved_word(1)  # for the keys of an estimate's independent runs
_FURTHER_VARIABLES = _reserved_word(2)  # for the keys of variables past `_VARIABLES_PER_KEY`
SEGMENTS = _reserved_word(3)  # for the keys of the parts of a long series


@jax.jit
def threefry(key: UInt32[Array, "2 ..."], first: Bits, second: Bits) -> tuple[Bits, Bits]:
    """Two random words for each counter, which is the pair of words (first, second)."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first = first + schedule[0]
    second = second + schedule[1]
    for group in range(1, _GROUPS + 1):
        for distance in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = _rotated_left(second, distance) ^ first
        first = first + schedule[group % 3]
        second = second + (schedule[(group + 1) % 3] + group)
    return first, second


def _rotated_left(bits: Bits, distance: int) -> Bits:
    return (bits << distance) | (bits >> (32 - distance))


def row_bits(key: Array, high: Bits, low: Bits, d: int) -> tuple[Bits, Bits]:
    """Two random words, each (d, rows), that depend on the key, the row and the variable alone.

    `high` and `low` are the words of the row numbers.
    """
    variable = jnp.arange(d, dtype=jnp.uint32)[:, None]
    if d > _VARIABLES_PER_KEY:
        group, variable = jnp.divmod(variable, _VARIABLES_PER_KEY)
        further_key = derived_key(key, _FURTHER_VARIABLES, group)
        key = jnp.where(group[None] == 0, key[:, None, None], further_key)
    first_word = (high[None] << _VARIABLE_BITS) | variable
    return threefry(key, *jnp.broadcast_arrays(first_word, low[None]))


def variable_seeds(key: Array, count: int, d: int) -> UInt32[Array, "count d 1"]:
    """`count` random words for each variable, the same in every row and for any d."""
    start = jnp.arange(d, dtype=jnp.uint32) * count
    counter = start + jnp.arange(count, dtype=jnp.uint32)[:, None]
    seeds, _ = threefry(key, jnp.full_like(counter, _SEEDS), counter)
    return seeds[..., None]


def derived_key(key: Array, purpose: np.uint32, number: Array) -> UInt32[Array, "2 ..."]:
    """An independent key for each number. `purpose` is one of the reserved words above."""
    return jnp.stack(threefry(key, jnp.asarray(purpose), number.astype(jnp.uint32)))
