"""A guide table, which finds the piece that holds a z without searching all the pieces.

The body is cut into even cells, with one more for each tail. The guide gives the first piece of
each cell, and a few steps of a binary search go on from there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpoly._numerics.arrays import AnyArray, Indices
from jaxpoly._numerics.precision import namespace
from jaxpoly._tables.table import BODY, LEFT, USUAL_SIZE, Pieces, take

_CELLS_PER_UNIT = 32
_CELL_EDGES = np.arange(-BODY * _CELLS_PER_UNIT, BODY * _CELLS_PER_UNIT + 1) / _CELLS_PER_UNIT
CELLS = len(_CELL_EDGES) + 1

_POWERS_OF_TWO = 2 ** np.arange(24, dtype=np.int32)  # as far as float32 counts
_MOST_COMPARED = 2 * USUAL_SIZE  # pieces; up to here, comparing all compiles sooner than a search


class Guide(NamedTuple):
    """For one table, or with a leading axis for several."""

    first: Indices  # the first piece of each cell
    crowding: Indices | np.integer  # the most further pieces that start in one cell of the body


def guide_of(pieces: Pieces) -> Guide:
    """The guide to one table's pieces."""
    xp = namespace(pieces)
    lefts = pieces[:, LEFT]
    edges = _CELL_EDGES.astype(pieces.dtype)
    options = {}
    if xp is not np and len(pieces) <= _MOST_COMPARED:
        options["method"] = "compare_all"
    first = xp.maximum(xp.searchsorted(lefts, edges, side="right", **options) - 1, 0)
    last = xp.searchsorted(lefts, edges[1:], side="left", **options) - 1
    lower_tail = xp.zeros_like(first[:1])
    return Guide(xp.concatenate([lower_tail, first]), xp.max(last - first[:-1]))


guides_of = jax.jit(jax.vmap(guide_of))


def search_depth(crowding: Int[AnyArray, " tables"]) -> Int[AnyArray, " tables"]:
    """The steps that a binary search of so many further pieces needs: the count's bit length."""
    return namespace(crowding).sum(crowding[:, None] >= _POWERS_OF_TWO, axis=1)


def cell_of(z: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The cell that holds each z."""
    half = CELLS // 2
    return jnp.floor(jnp.clip(z * _CELLS_PER_UNIT, -half, half - 1)).astype(jnp.int32) + half


def search(pieces: Pieces, z: Array, first: Array, stop: Array, depth: Array) -> Array:
    """The last piece from `first` and before `stop` that starts at or below each z."""

    def narrow(step: Array, index: Array) -> Array:
        stride = 1 << (depth - 1 - step)  # halves at each step, down to 1
        further = jnp.minimum(index + stride, stop - 1)
        return jnp.where(take(pieces, further, LEFT) <= z, further, index)

    return jax.lax.fori_loop(jnp.int32(0), depth, narrow, first)
