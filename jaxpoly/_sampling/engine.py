"""Drawing vectors in blocks small enough to stay in cache."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Sharding
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Dependence
from jaxpoly._numerics.fusion import on_cpu, own_loop
from jaxpoly._sampling.designs import Design, design, normals
from jaxpoly._sampling.devices import Layout, check_memory, layout_of
from jaxpoly._sampling.keys import Key, Words, advance, checked_key, key_words, words
from jaxpoly._tables.stack import Block, Stack, in_body, map_body

CPU_BLOCK = 2**18  # values
ACCELERATOR_BLOCK = 2**24
# Waking a second thread takes longer than a small call does; XLA leaves blocks this small to one.
_SMALL_CALL, _SMALL_BLOCK = 2**12, 640
_ALIGNMENT = 16  # rows; whole vector registers, so that no row takes a different code path


class Sampler(NamedTuple):
    tables: Stack
    dependence: Dependence


def block_rows(d: int, values: int) -> int:
    """A power of two; never so few rows that the matrix product is bound by memory."""
    return max(256, 1 << (max(values // d, 1).bit_length() - 1))


def block(sampler: Sampler, plan: Design, key: Array, first: Words, rows: int) -> Block:
    """Rows `first` … `first + rows - 1` of the run that `key` and `plan` define."""
    sampler = in_default_type(sampler)
    aligned = -(-rows // _ALIGNMENT) * _ALIGNMENT
    independent = normals(plan, key, first, aligned, sampler.dependence.width)
    return map_body(sampler.tables, own_loop(in_body, sampler.dependence.mix(independent)))[
        :, :rows
    ]


def in_default_type(sampler: Sampler) -> Sampler:
    """For a vector that was built before `jax_enable_x64` was changed."""
    return jax.tree.map(
        lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, sampler
    )


def _fill(sampler: Sampler, plan: Design, key: Array, first: Words, n: int, values: int) -> Array:
    d = sampler.dependence.size
    one_thread = n * d <= _SMALL_CALL
    count = -(-n // (max(_SMALL_BLOCK // d, _ALIGNMENT) if one_thread else block_rows(d, values)))
    rows = -(-n // (count * _ALIGNMENT)) * _ALIGNMENT
    if not one_thread:
        rows |= _ALIGNMENT  # at an even stride, the variables of one row would share a cache set
    if count == 1 or rows >= n:
        return block(sampler, plan, key, first, n).T

    # A backward pass draws each block again, which is quicker than storing all that went into it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def from_row(offset: Array) -> Block:
        return block(sampler, plan, key, jnp.stack(advance(first, offset)), rows)

    def write(index: Array, output: Array) -> Array:
        # The last block overlaps the one before it, so the output is never padded or copied.
        offset = jnp.minimum(index * rows, n - rows)
        drawn = from_row(offset)
        # Flattening makes XLA really transpose here, and not in the write, which has one thread.
        by_rows = own_loop(lambda drawn: drawn.T.ravel(), drawn).reshape(rows, d)
        return jax.lax.dynamic_update_slice_in_dim(output, by_rows, offset, axis=0)

    return jax.lax.fori_loop(0, count, write, jnp.zeros((n, d)))


@functools.partial(jax.jit, static_argnames=("plan", "n", "layout"))
def draw(
    sampler: Sampler, key: Array, first: Words, *, plan: Design, n: int, layout: Layout | None
) -> Float[Array, "n d"]:
    """`n` rows from row `first` on."""
    if n == 0:
        return jnp.zeros((0, sampler.dependence.size))

    def share(sampler: Sampler, key: Array, first: Words) -> Array:
        rows = n // layout.shares if layout else n
        if layout:
            first = jnp.stack(advance(first, layout.position() * rows))
        fill = functools.partial(_fill, sampler, plan, key, first, rows)
        if rows <= block_rows(sampler.dependence.size, CPU_BLOCK):
            return fill(CPU_BLOCK)
        return on_cpu(lambda: fill(CPU_BLOCK), lambda: fill(ACCELERATOR_BLOCK))

    run = layout.spread(share, by_rows=True) if layout else share
    return run(sampler, key_words(key), first)


def sample(
    sampler: Sampler, key: Key, n: int, method: str = "random", sharding: Sharding | None = None
) -> Float[Array, "n d"]:
    layout = layout_of(sharding)
    if layout and n % layout.shares:
        raise ValueError(
            f"n = {n:,} rows cannot be split evenly over {layout.shares} devices. Ask for "
            f"{n + -n % layout.shares:,}: a longer run starts with the shorter one."
        )
    check_memory(n, sampler.dependence.size, layout)
    return draw(sampler, checked_key(key), words(0), plan=design(method, n), n=n, layout=layout)


def batches(
    sampler: Sampler, key: Key, n: int, batch_size: int, method: str, start: int
) -> Iterator[Float[Array, "rows d"]]:
    size = min(batch_size, max(n - start, 1))
    check_memory(size, sampler.dependence.size, None)
    checked, plan = checked_key(key), design(method, n)

    def batch(first: int) -> Array:
        # A short last batch is cut from a whole one, which is compiled already.
        drawn = draw(sampler, checked, words(first), plan=plan, n=size, layout=None)
        return drawn if first + size <= n else drawn[: n - first]

    return map(batch, range(start, n, size))
