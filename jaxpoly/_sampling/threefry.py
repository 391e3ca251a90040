"""Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), JAX's own generator, unrolled.

JAX keeps the rounds in a loop on the CPU, where that costs ten times as much.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

Bits = UInt32[Array, "..."]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)

# A counter has 16 bits for the variable. No variable has the last number, which leaves its
# counters free for other purposes.
_VARIABLES_PER_KEY = 0xFFFF
SEEDS, REPLICATES, _FURTHER_VARIABLES, SEGMENTS = (
    np.uint32(purpose << 16 | _VARIABLES_PER_KEY) for purpose in range(4)
)


@jax.jit
def threefry(key: UInt32[Array, "2 ..."], first: Bits, second: Bits) -> tuple[Bits, Bits]:
    """64 random bits for each counter (first, second)."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = ((second << distance) | (second >> (32 - distance))) ^ first
        first = first + schedule[group % 3]
        second = second + (schedule[(group + 1) % 3] + group)
    return first, second


def derived_key(key: Array, purpose: np.uint32, number: Array) -> UInt32[Array, "2 ..."]:
    """An independent key for each number."""
    return jnp.stack(threefry(key, jnp.asarray(purpose), number.astype(jnp.uint32)))


def row_bits(key: Array, high: Bits, low: Bits, d: int) -> tuple[Bits, Bits]:
    """Bits, (d, rows), that depend on the key, the row number and the variable alone."""
    variable = jnp.arange(d, dtype=jnp.uint32)[:, None]
    if d > _VARIABLES_PER_KEY:
        group, variable = jnp.divmod(variable, _VARIABLES_PER_KEY)
        further = derived_key(key, _FURTHER_VARIABLES, group)
        key = jnp.where(group[None] == 0, key[:, None, None], further)
    return threefry(key, *jnp.broadcast_arrays(high[None] << 16 | variable, low[None]))
