"""The tables of a whole vector in a few arrays, and the fast lookup through them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics.fusion import own_loop
from jaxpoly._numerics.precision import Numbers, as_result, is_traced, namespace
from jaxpoly._tables.assemble import padded
from jaxpoly._tables.table import (
    BODY,
    LEFT,
    REACH,
    UNUSED,
    USUAL_SIZE,
    Ends,
    Series,
    Table,
    confine,
    locate,
    polynomial_at,
    take,
    to_lattice,
    unwarp,
)

_T = TypeVar("_T")
Block = Float[Array, "d rows"]  # variables first, so that the long axis is the one vectorised

_CELLS_PER_UNIT = 32
_CELL_EDGES = np.arange(-BODY * _CELLS_PER_UNIT, BODY * _CELLS_PER_UNIT + 1) / _CELLS_PER_UNIT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """Fields that belong to a variable have it on their last axis.

    Indices are held as floats, exact in float32, since `grad` refuses a pytree with integers.
    """

    pieces: Numbers  # of each distinct table, end to end
    guide: Numbers  # (cells, d): the first piece in each cell of z, within its table
    span: Numbers  # (2, d): a table's first row, and the one after its last
    depth: Numbers  # search steps that resolve the most crowded cell of the body
    ends: Ends
    support: Numbers
    lattice: Numbers
    widest: int = dataclasses.field(metadata={"static": True})
    has_atoms: bool = dataclasses.field(metadata={"static": True})
    may_turn: bool = dataclasses.field(metadata={"static": True})


def stack(tables: Sequence[Table]) -> Stack:
    """Gather tables, one for each variable. One that is given many times is stored once."""
    xp = jnp if is_traced(tables) else np
    distinct = list({id(table): table for table in tables}.values())
    position = {id(table): index for index, table in enumerate(distinct)}
    which = np.array([position[id(table)] for table in tables])
    sizes = np.array([len(table.pieces) for table in distinct])
    firsts = np.cumsum(sizes) - sizes

    def per_variable(*leaves: Numbers) -> Numbers:
        return as_result(xp.stack(leaves)[which].T)

    if xp is np:
        guides, crowding = map(np.stack, zip(*(_guide(t.pieces) for t in distinct), strict=True))
    else:  # together, so that the code does not grow with their number
        guides, crowding = _guides(jnp.stack([padded(t.pieces, sizes.max()) for t in distinct]))
    pool = xp.concatenate([table.pieces for table in distinct])
    ends, support, lattice = jax.tree.map(
        per_variable, *((table.ends, table.support, table.lattice) for table in distinct)
    )
    indices = (
        guides[which].T,
        np.stack([firsts, firsts + sizes])[:, which],
        xp.sum(crowding.max() >> np.arange(20) > 0),
    )
    return Stack(
        as_result(padded(pool, USUAL_SIZE * len(tables))),
        *map(as_result, indices),
        ends=ends,
        support=support,
        lattice=lattice,
        widest=int(sizes.max()),
        has_atoms=any(table.has_atoms for table in distinct),
        may_turn=any(table.may_turn for table in distinct),
    )


def _guide(pieces: Numbers) -> tuple[Numbers, Numbers]:
    """The first piece of each cell, and the most further pieces that start in one cell."""
    xp = namespace(pieces)
    edges = _CELL_EDGES.astype(pieces.dtype)
    first = locate(pieces, edges)
    last = xp.searchsorted(pieces[:, LEFT], edges[1:], side="left") - 1
    return xp.concatenate([xp.zeros_like(first[:1]), first]), xp.max(last - first[:-1])


_guides = jax.jit(jax.vmap(_guide))


def in_body(z: Block) -> Block:
    return _held(z, BODY * (1 - 2.0**-20))


def map_body(tables: Stack, z: Block) -> Block:
    """The marginal maps, for z that has been through `in_body`."""
    return _map(tables, z, tables.depth)


def map_anywhere(tables: Stack, z: Block) -> Block:
    """The marginal maps for any z. Only an input that reaches the far tails pays for them."""
    full_depth = (tables.widest - 1).bit_length()
    x = _map(tables, _held(z, REACH), jnp.where(jnp.all(abs(z) < BODY), tables.depth, full_depth))
    return confine(tables.support[..., None], z, x)


def _held(z: Block, limit: float) -> Block:
    return jnp.where(z > limit, limit, jnp.where(z < -limit, -limit, z))


def _map(tables: Stack, z: Block, depth: Array) -> Block:
    cells = len(_CELL_EDGES) + 1
    half = len(_CELL_EDGES) // 2 + 1

    def cell_of(z: Block) -> Array:
        cell = jnp.floor(jnp.clip(z * _CELLS_PER_UNIT, -half, half - 1)).astype(jnp.int32)
        return cell + half + cells * jax.lax.broadcasted_iota(jnp.int32, z.shape, 0)

    def narrow(step: Array, index: Array) -> Array:
        further = jnp.minimum(index + (1 << (depth - 1 - step)), end - 1)
        return jnp.where(take(pieces, further, LEFT) <= frozen, further, index)

    def finish(z: Block, polynomial: Block) -> Block:
        ends, support, lattice = jax.tree.map(
            lambda field: field[..., None], (tables.ends, tables.support, tables.lattice)
        )
        x = unwarp(ends, z, polynomial)
        return confine(support, 0.0, to_lattice(lattice, x) if tables.has_atoms else x)

    pieces, frozen = jax.lax.stop_gradient((tables.pieces, z))
    (start, end), depth = tables.span.astype(jnp.int32)[..., None], depth.astype(jnp.int32)
    first = take((tables.guide.T.astype(jnp.int32) + start).ravel(), own_loop(cell_of, frozen))
    index = jax.lax.fori_loop(jnp.int32(0), depth, narrow, first)
    return own_loop(finish, z, own_loop(polynomial_at, tables.pieces, index, z))


def each_variable(tables: Stack, function: Callable[[Table, Array], _T], x: Block) -> _T:
    """`function(table, values)` for each variable's table and row of `x`."""

    def apply(arguments: tuple[Array, Ends, Array, Array, Array]) -> _T:
        span, ends, support, lattice, values = arguments
        start, end = span.astype(jnp.int32)
        index = start + jnp.arange(tables.widest)
        pieces = take(tables.pieces, jnp.minimum(index, end - 1))
        pieces = pieces.at[:, LEFT].set(jnp.where(index >= end, UNUSED, pieces[:, LEFT]))
        unused = Series(None, None, None)
        return function(
            Table(pieces, ends, support, lattice, unused, tables.has_atoms, tables.may_turn), values
        )

    fields = jax.tree.map(jnp.transpose, (tables.span, tables.ends, tables.support, tables.lattice))
    if len(x) * tables.widest <= 2**20:
        return jax.vmap(apply)((*fields, x))
    return jax.lax.map(apply, (*fields, x))
