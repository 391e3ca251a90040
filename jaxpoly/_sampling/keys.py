"""Keys and row counters as pairs of 32-bit words, which need no 64-bit integers."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxpoly._numerics.arrays import AnyArray

Key = int | np.integer | AnyArray
Words = UInt32[AnyArray, "2"]  # high word, low word

MOST_ROWS = 2**48  # a counter has 48 bits of row and 16 of variable: see `threefry.py`
_WORD = 2**32


def words(number: int) -> Words:
    """The low 64 bits of a number, in two's complement if it is negative."""
    high, low = divmod(number, _WORD)
    return np.array([high % _WORD, low], dtype=np.uint32)


def advance(row: Words, steps: AnyArray) -> tuple[Any, Any]:
    """The high and low words of `row + steps`."""
    high, low = row[0], row[1]
    new_low = low + steps.astype(jnp.uint32)
    carry = (new_low < low).astype(jnp.uint32)  # the sum wrapped round
    return high + carry, new_low


def checked_key(key: object) -> AnyArray:
    """`key` in a form that `jit` takes whole: a seed on the host may not fit its integers."""
    if isinstance(key, jax.Array | np.ndarray):
        if _is_typed_key(key) and key.shape == ():
            return key
        if _holds_integers(key) and key.shape == ():
            return key if isinstance(key, jax.Array) else words(int(key))
        if _holds_integers(key) and _is_raw_key(key):
            return key
    elif isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"A seed must fit in 64 bits; got {key}.")
        return words(int(key))
    raise TypeError(
        f"`key` must be one JAX key or an integer seed, not {key!r}. "
        "Use `jax.vmap` for a batch of keys."
    )


def _is_typed_key(key: AnyArray) -> bool:
    """Whether it is of the type that `jax.random.key` gives."""
    return jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def _holds_integers(key: AnyArray) -> bool:
    return not _is_typed_key(key) and key.dtype.kind in "iu"


def _is_raw_key(key: AnyArray) -> bool:
    """Whether these integers are 32-bit words, as many as `jax.random.PRNGKey` gives."""
    if isinstance(key, np.ndarray) and not all(-(2**31) <= int(word) < 2**32 for word in key.flat):
        return False
    generator = jax.config.values["jax_default_prng_impl"]
    return key.shape == (2,) or (key.shape == (4,) and "rbg" in generator)


def key_words(key: AnyArray) -> Array:
    """The Threefry key of a checked key. A seed's is its 64 bits, whatever type it came in."""
    key = jnp.asarray(key)
    if _is_typed_key(key):
        key = jax.random.key_data(key)
    if key.shape == ():  # a seed
        high = key >> 32  # of a narrow signed seed, this leaves only the sign
        key = jnp.stack([high, key])
    key = key.astype(jnp.uint32)
    return key if key.shape == (2,) else _from_rbg(key)


@jax.custom_batching.sequential_vmap  # JAX's own rule would draw a whole batch from its first key
def _from_rbg(data: UInt32[Array, "4"]) -> UInt32[Array, "2"]:
    """A Threefry key, drawn from a key of JAX's other generator."""
    return jax.random.bits(jax.random.wrap_key_data(data, impl="rbg"), (2,), jnp.uint32)
