"""Keys and row counters as pairs of 32-bit words, which need no 64-bit integers."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

Key = int | Array
Words = UInt32[Array, "2"] | np.ndarray  # high word, low word

MOST_ROWS = 2**48  # a counter is 48 bits of row and 16 of variable


def words(number: int) -> np.ndarray:
    return np.array([number >> 32 & 0xFFFFFFFF, number & 0xFFFFFFFF], dtype=np.uint32)


def advance(row: Words, steps: Array) -> tuple[Array, Array]:
    """The high and low words of `row + steps`."""
    low = row[1] + steps.astype(jnp.uint32)
    return row[0] + (low < row[1]).astype(jnp.uint32), low


def checked_key(key: Key) -> Array | np.ndarray:
    """`key` in a form that `jit` takes whole: a Python seed may not fit its integers."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**63) <= key < 2**64:
            raise ValueError(f"A seed must fit in 64 bits; got {key}.")
        return words(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        is_key = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        is_seed = not is_key and key.dtype.kind in "iu"
        if ((is_key or is_seed) and key.shape == ()) or (is_seed and key.shape == (2,)):
            return key
    raise TypeError(
        f"`key` must be one JAX key or an integer seed, not {key!r}. "
        "Use `jax.vmap` for a batch of keys."
    )


def key_words(key: Array) -> Array:
    """The Threefry key of a checked key. A seed gives that of `jax.random.key(seed)`."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == (2,):
            return key.astype(jnp.uint32)
        key = jax.random.key(key, impl="threefry2x32")
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
