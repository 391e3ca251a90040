"""The tables of a whole vector in a few arrays, and the fast lookup through them."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpoly._native.library import fill, native_kernel
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.either import either
from jaxpoly._numerics.fusion import own_loop
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.precision import as_numbers, as_result, if_concrete, namespace
from jaxpoly._numerics.sizes import ceil_div
from jaxpoly._tables.affine import Shift, with_shifted_pieces
from jaxpoly._tables.assemble import padded
from jaxpoly._tables.table import (
    BODY,
    COLUMNS,
    LEFT,
    REACH,
    UNUSED,
    USUAL_SIZE,
    Ends,
    Series,
    Table,
    confine,
    evaluate,
    polynomial_at,
    take,
    to_lattice,
    unwarp,
)

_T = TypeVar("_T")
Block = Float[Array, "d rows"]  # variables first, so that the long axis is the one vectorised

_FEW = 16  # tables
_MOST_PIECES_AT_ONCE = 2**20
_CELLS_PER_UNIT = 32
_CELL_EDGES = np.arange(-BODY * _CELLS_PER_UNIT, BODY * _CELLS_PER_UNIT + 1) / _CELLS_PER_UNIT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """Distinct tables, and which of them each variable has.

    The variables take turns through a draw's entries: a vector has one entry for each, a field has
    one variable for all, and a series goes round its cycle of seasons.

    Indices are held as floats, since `grad` refuses a pytree with integers. A span counts pages of
    `USUAL_SIZE` pieces, which keeps it exact in float32.
    """

    which: Float[Array, " d"]
    pieces: Float[Array, "pool 8"]  # of each table, end to end
    guide: Float[Array, "tables cells"]  # the first piece in each cell of z, within its table
    span: Float[Array, "tables 2"]  # a table's first page, and the one after its last
    depth: Float[Array, " tables"]  # search steps that resolve its most crowded cell in the body
    ends: Ends  # each field is (tables, 2)
    support: Float[Array, "tables 2"]
    lattice: Float[Array, "tables 2"]
    widest: int = dataclasses.field(metadata={"static": True})
    has_atoms: bool = dataclasses.field(metadata={"static": True})
    has_jumps: bool = dataclasses.field(metadata={"static": True})  # atoms, or gaps in a support
    may_turn: bool = dataclasses.field(metadata={"static": True})
    gaps: Float[Array, ""] | None = None  # the number that only a run shows
    shift: Shift | None = None  # in place of a table for each of very many conditioned variables

    def of_entries(self, entries: np.ndarray) -> "Stack":
        """With a variable for each of these entries."""
        chosen = entries % len(self.which)

        def picked(field: AnyArray) -> AnyArray:
            return if_concrete(np.asarray, field, otherwise=field)[chosen]

        which, shift = jax.tree.map(picked, (self.which, self.shift))
        return dataclasses.replace(self, which=which, shift=shift)

    @property
    def passes(self) -> int:
        """How many tables `each_variable` goes through in NumPy."""
        return len(self.span) if self.shift is None else len(self.which)


def stack(tables: Sequence[Table], which: Sequence[int] | np.ndarray | None = None) -> Stack:
    """Gather distinct tables, of which variable i has `tables[which[i]]`; by default the ith."""
    which = np.arange(len(tables)) if which is None else np.asarray(which)
    # Spare slots let vectors of one length share compiled code, however many tables they have.
    slots = max(min(len(which), max(_FEW, 1 << (len(tables) - 1).bit_length())), len(tables))
    in_slot = np.minimum(np.arange(slots), len(tables) - 1)

    def by_slot(*leaves: AnyArray) -> Array:
        return as_result(namespace(leaves).stack(leaves)[in_slot])

    pieces = [padded(as_numbers(table.pieces)) for table in tables]
    pages = np.array([len(rows) // USUAL_SIZE for rows in pieces])
    widest = int(pages.max()) * USUAL_SIZE
    xp = namespace(pieces)
    if xp is np:
        guides, crowding = map(np.stack, zip(*map(_guide, pieces), strict=True))
    else:  # together, so that the code does not grow with their number
        guides, crowding = _guides(jnp.stack([padded(rows, widest) for rows in pieces]))
    ends, support, lattice = jax.tree.map(
        by_slot, *((table.ends, table.support, table.lattice) for table in tables)
    )
    gaps = [table.gap for table in tables if table.gap is not None]
    return Stack(
        which=as_result(which),
        pieces=as_result(padded(xp.concatenate(pieces), USUAL_SIZE * slots)),
        guide=as_result(guides[in_slot]),
        span=as_result(np.c_[pages.cumsum() - pages, pages.cumsum()][in_slot]),
        depth=as_result(xp.sum(crowding[in_slot, None] >> np.arange(24, dtype=np.int32) > 0, 1)),
        ends=ends,
        support=support,
        lattice=lattice,
        widest=widest,
        has_atoms=any(table.has_atoms for table in tables),
        has_jumps=any(map(_jumps, tables)),
        may_turn=any(table.may_turn for table in tables),
        gaps=as_result(sum(gaps)) if gaps else None,
    )


def _jumps(table: Table) -> bool:
    """A constant is one point mass, with no other to jump to."""
    is_constant = namespace(table.support) is np and table.support[0] == table.support[1]
    return not (is_constant or table.smooth) and (table.has_atoms or _has_gap(table))


def _has_gap(table: Table) -> bool:
    """Whether the map leaps at the edge of a piece. One that is being traced is taken as smooth."""
    if namespace(table) is not np:
        return False
    edges = np.asarray(table.pieces[:, LEFT])
    with np.errstate(all="ignore"):
        x = evaluate(table, edges[abs(edges) < 5] + np.array([[-1e-2], [-1e-5], [1e-5], [1e-2]]))
        leap, rise, whole = x[2] - x[1], x[3] - x[0], np.diff(evaluate(table, np.array([-2.0, 2])))
        return bool(np.any((leap > 0.1 * abs(rise)) & (leap > 1e-4 * abs(whole))))


def _guide(pieces: Float[AnyArray, "pieces 8"]) -> tuple[Int[AnyArray, " cells"], Any]:
    """The first piece of each cell, and the most further pieces that start in one cell."""
    xp = namespace(pieces)
    edges = _CELL_EDGES.astype(pieces.dtype)
    # Counting is quicker to compile than a search.
    how = {} if xp is np or len(pieces) > 2 * USUAL_SIZE else {"method": "compare_all"}
    first = xp.maximum(xp.searchsorted(pieces[:, LEFT], edges, side="right", **how) - 1, 0)
    last = xp.searchsorted(pieces[:, LEFT], edges[1:], side="left", **how) - 1
    return xp.concatenate([xp.zeros_like(first[:1]), first]), xp.max(last - first[:-1])


_guides = jax.jit(jax.vmap(_guide))


def for_kernel(tables: Stack) -> tuple[Any, ...]:
    """The arrays that the kernel reads, in the order of `NextTables` in `handlers.cc`."""
    search = tables.which, tables.pieces, tables.guide, tables.span, tables.depth
    return *search, *tables.ends, tables.support, tables.lattice


def map_body(tables: Stack, z: Block) -> Block:
    """The marginal maps for draws, whose z is held within the body."""

    def native(tables: Stack, z: Block) -> Block:
        return fill("scores", (z,), z.shape, tables=for_kernel(tables))

    def plain(tables: Stack, z: Block) -> Block:
        # Beside the kernel a CPU takes only derivatives from here, which compile sooner fused.
        run = operator.call if native_kernel() else own_loop
        held = run(lambda z: _held(z, BODY * (1 - 2.0**-20)), z)
        return _map(tables, held, tables.depth.max(), run)

    return _by_variable(
        tables, lambda tables, z: either(native, plain, tables, _shifted(tables, z)), z
    )


def map_anywhere(tables: Stack, z: Block) -> Block:
    """The marginal maps for any z. Only an input that reaches the far tails pays for them."""

    def mapped(tables: Stack, z: Block) -> Block:
        z = _shifted(tables, z)
        full_depth = (tables.widest - 1).bit_length()
        depth = jnp.where(jnp.all(abs(z) < BODY), tables.depth.max(), full_depth)
        x = _map(tables, _held(z, REACH), depth)
        return confine(_columns(tables, tables.support), z, x)

    return _by_variable(tables, mapped, z)


def _by_variable(tables: Stack, function: Callable[[Stack, Any], _T], block: AnyArray) -> _T:
    """An elementwise `function(tables, block)`, given a block with one row for each variable."""
    count, (size, rows) = len(tables.which), block.shape
    if count >= size:
        return function(tables if count == size else tables.of_entries(np.arange(size)), block)
    turns = ceil_div(size, count)
    if size % count:
        block = namespace(block).pad(block, ((0, turns * count - size), (0, 0)), mode="edge")
    gathered = block.reshape(turns, count, rows).swapaxes(0, 1).reshape(count, turns * rows)

    def by_entry(result: AnyArray) -> AnyArray:
        return result.reshape(count, turns, rows).swapaxes(0, 1).reshape(turns * count, rows)[:size]

    return jax.tree.map(by_entry, function(tables, gathered))


def _shifted(tables: Stack, z: Block) -> Block:
    if tables.shift is None:
        return z
    return z * tables.shift.spread[:, None] + tables.shift.centre[:, None]


def _held(z: Block, limit: float) -> Block:
    return jnp.where(z > limit, limit, jnp.where(z < -limit, -limit, z))


def _columns(tables: Stack, field: Float[Array, "tables 2"]) -> Float[Array, "2 d 1"]:
    """Each variable's own entries, shaped to broadcast against a block."""
    return take(field, tables.which.astype(jnp.int32)).T[..., None]


def _map(tables: Stack, z: Block, depth: Array, run: Any = own_loop) -> Block:
    half = len(_CELL_EDGES) // 2 + 1

    def cell_of(z: Block) -> Array:
        return jnp.floor(jnp.clip(z * _CELLS_PER_UNIT, -half, half - 1)).astype(jnp.int32) + half

    def narrow(step: Array, index: Array) -> Array:
        further = jnp.minimum(index + (1 << (depth - 1 - step)), end - 1)
        return jnp.where(take(pieces, further, LEFT) <= frozen, further, index)

    def finish(z: Block, polynomial: Block) -> Block:
        x = unwarp(ends, z, polynomial)
        return confine(support, 0.0, to_lattice(lattice, x) if tables.has_atoms else x)

    pieces, frozen = jax.lax.stop_gradient((tables.pieces, z))
    ends, support, lattice, span = jax.tree.map(
        lambda field: _columns(tables, field),
        (tables.ends, tables.support, tables.lattice, tables.span),
    )
    (start, end), depth = span.astype(jnp.int32) * USUAL_SIZE, depth.astype(jnp.int32)
    cell = run(cell_of, frozen) + 2 * half * tables.which.astype(jnp.int32)[:, None]
    first = start + take(tables.guide.ravel(), cell).astype(jnp.int32)
    index = jax.lax.fori_loop(jnp.int32(0), depth, narrow, first)
    return run(finish, z, run(polynomial_at, tables.pieces, index, z))


def each_variable(
    tables: Stack, function: Callable[[Table, Any], _T], x: Float[AnyArray, "d rows"]
) -> _T:
    """`function(table, values)`, which is elementwise, for each entry's table and row of `x`."""

    def of_variables(tables: Stack, x: AnyArray) -> _T:
        def apply(variable: tuple[Any, Any, Any]) -> _T:
            slot, shift, values = variable
            table = _table_in(tables, slot, namespace(tables, values))
            return function(table if shift is None else with_shifted_pieces(table, *shift), values)

        which = tables.which.astype(np.int32)
        variables = which, None if tables.shift is None else tuple(tables.shift), x
        if namespace(tables, x) is not np:
            if len(x) * tables.widest <= _MOST_PIECES_AT_ONCE:
                return jax.vmap(apply)(variables)
            return jax.lax.map(apply, variables)
        if tables.shift is not None:
            return scan(lambda _, variable: (None, apply(variable)), None, variables)[1]
        parts = [apply((slot, None, x[which == slot])) for slot in np.unique(which)]
        back = np.argsort(np.argsort(which, kind="stable"))
        return jax.tree.map(lambda *rows: np.concatenate(rows)[back], *parts)

    return _by_variable(tables, of_variables, x)


def _table_in(tables: Stack, slot: Any, xp: Any) -> Table:
    """One table of the stack, padded to the size of the widest, and without its moments."""
    span, ends, support, lattice = jax.tree.map(
        lambda field: take(field, slot),
        (tables.span, tables.ends, tables.support, tables.lattice),
    )
    start, end = span.astype(np.int32) * USUAL_SIZE
    index = start + xp.arange(tables.widest, dtype=np.int32)
    pieces = take(tables.pieces, xp.minimum(index, end - 1))
    pieces = xp.where((index >= end)[:, None] & (np.arange(COLUMNS) == LEFT), UNUSED, pieces)
    unused = Series(*(xp.zeros(shape) for shape in ((), (), (0,))))
    return Table(pieces, ends, support, lattice, unused, tables.has_atoms, tables.may_turn)
