"""Cutting a run into blocks that are small enough to stay in cache, and joining them up."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._numerics.fusion import on_cpu, own_loop
from jaxpoly._numerics.loops import repeat
from jaxpoly._numerics.sizes import ceil_div, power_of_two_below, round_up
from jaxpoly._tables.stack import Block

# These sizes are in values.
CPU_BLOCK = 2**18
ACCELERATOR_BLOCK = 2**24
_WIDEST_BLOCK = 2**22  # with very many variables, the wanted rows give way to this
# Waking a second thread takes longer than a small call does. XLA leaves a small block to one.
_SMALL_CALL = 2**12
_SMALL_BLOCK = 640

_VECTOR_ROWS = 16  # fill whole vector registers, so that no row takes a code path of its own

# The values of so many rows, from an offset into the run; None is a known offset of 0.
BlockAt = Callable[[Array | None, int], Block]


class BlockSizes(NamedTuple):
    """What decides how many rows a block has."""

    breadth: int  # the most values that one row needs at once
    wanted_rows: int = 256

    def rows_in(self, values: int) -> int:
        """A power of two: as many rows as fit in `values`, or more if they are wanted."""
        wanted = min(self.wanted_rows, _WIDEST_BLOCK // self.breadth)
        return power_of_two_below(max(values // self.breadth, wanted, 1))

    @property
    def alignment(self) -> int:
        """Blocks hold a multiple of so many rows."""
        return min(_VECTOR_ROWS, self.rows_in(CPU_BLOCK))

    def split(self, n: int, values: int) -> tuple[int, int]:
        """The fewest equal blocks that cover `n` rows: their number, and the rows in each."""
        is_small = n * self.breadth <= _SMALL_CALL
        if is_small:
            most_rows = max(_SMALL_BLOCK // self.breadth, self.alignment)
        else:
            most_rows = self.rows_in(values)
        count = ceil_div(n, most_rows)
        rows = round_up(ceil_div(n, count), self.alignment)
        if not is_small and rows > 4 * _VECTOR_ROWS and rows // _VECTOR_ROWS % 2 == 0:
            # At an even stride, the variables of one row would share a cache set.
            rows += _VECTOR_ROWS
        return count, rows


def joined(block_at: BlockAt, n: int, size: int, sizes: BlockSizes) -> Float[Array, "n size"]:
    """`n` rows of `size` values, drawn a block at a time."""

    def with_blocks_of(values: int) -> Array:
        return _joined(block_at, n, size, *sizes.split(n, values))

    if n <= sizes.rows_in(CPU_BLOCK):
        return with_blocks_of(CPU_BLOCK)
    return on_cpu(lambda: with_blocks_of(CPU_BLOCK), lambda: with_blocks_of(ACCELERATOR_BLOCK))


def _joined(block_at: BlockAt, n: int, size: int, count: int, rows: int) -> Array:
    if count == 1 or rows >= n:
        return block_at(None, n).T

    # A backward pass draws each block again, which is quicker than storing all that went into it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def from_row(offset: Array) -> Block:
        return block_at(offset, rows)

    def write(index: Array, output: Array) -> Array:
        # The last block overlaps the one before it, so the output is never padded or copied.
        offset = jnp.minimum(index * rows, n - rows)
        # Flattening makes XLA really transpose here, and not in the write, which has one thread.
        flat = own_loop(lambda block: block.T.ravel(), from_row(offset))
        return jax.lax.dynamic_update_slice_in_dim(output, flat.reshape(rows, size), offset, axis=0)

    return repeat(count, write, jnp.zeros((n, size)))
