"""The tables of a whole vector in a few arrays, and the fast lookup through them."""

import dataclasses
import functools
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
from jaxpoly._numerics.sizes import ceil_div, power_of_two_above
from jaxpoly._tables import guide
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
    Pieces,
    Series,
    Table,
    confine,
    has_jumps,
    polynomial_at,
    take,
    to_lattice,
    unwarp,
)

_T = TypeVar("_T")
Block = Float[Array, "d rows"]  # variables first, so that the long axis is the one vectorised

_FEWEST_SLOTS = 16  # for tables, unless there are fewer variables
_MOST_PIECES_AT_ONCE = 2**20
_INSIDE_BODY = BODY * (1 - 2.0**-20)  # just short of its end, even in float32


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
    slots = _slot_count(len(tables), len(which))
    in_slot = np.minimum(np.arange(slots), len(tables) - 1)  # spare slots repeat the last table

    def by_slot(*leaves: AnyArray) -> Array:
        return as_result(namespace(leaves).stack(leaves)[in_slot])

    pieces = [padded(as_numbers(table.pieces)) for table in tables]
    pool = padded(namespace(pieces).concatenate(pieces), USUAL_SIZE * slots)
    pages = np.array([len(rows) // USUAL_SIZE for rows in pieces])
    span = np.column_stack([pages.cumsum() - pages, pages.cumsum()])
    widest = int(pages.max()) * USUAL_SIZE
    guides = _guides(pieces, widest)
    gaps = [table.gap for table in tables if table.gap is not None]
    return Stack(
        which=as_result(which),
        pieces=as_result(pool),
        guide=as_result(guides.first[in_slot]),
        span=as_result(span[in_slot]),
        depth=as_result(guide.search_depth(guides.crowding[in_slot])),
        ends=jax.tree.map(by_slot, *(table.ends for table in tables)),
        support=by_slot(*(table.support for table in tables)),
        lattice=by_slot(*(table.lattice for table in tables)),
        widest=widest,
        has_atoms=any(table.has_atoms for table in tables),
        has_jumps=any(map(has_jumps, tables)),
        may_turn=any(table.may_turn for table in tables),
        gaps=as_result(sum(gaps)) if gaps else None,
    )


def _slot_count(tables: int, variables: int) -> int:
    """Spare slots let vectors of one length share compiled code, however many tables they have."""
    generous = max(_FEWEST_SLOTS, power_of_two_above(tables))
    return max(min(generous, variables), tables)


def _guides(pieces: list[Pieces], widest: int) -> Any:
    """A `Guide` with a row for each table."""
    if namespace(pieces) is np:
        return guide.Guide(*map(np.stack, zip(*map(guide.guide_of, pieces), strict=True)))
    # Together, so that the code does not grow with their number.
    return guide.guides_of(jnp.stack([padded(rows, widest) for rows in pieces]))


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
        held = run(lambda z: _clamped(z, _INSIDE_BODY), z)
        return _look_up(tables, held, tables.depth.max(), run)

    def mapped(tables: Stack, z: Block) -> Block:
        return either(native, plain, tables, _shifted(tables, z))

    return _by_variable(tables, mapped, z)


def map_anywhere(tables: Stack, z: Block) -> Block:
    """The marginal maps for any z. Only an input that reaches the far tails pays for them."""

    def mapped(tables: Stack, z: Block) -> Block:
        z = _shifted(tables, z)
        full_depth = (tables.widest - 1).bit_length()  # of a search through a whole table
        depth = jnp.where(jnp.all(abs(z) < BODY), tables.depth.max(), full_depth)
        x = _look_up(tables, _clamped(z, REACH), depth)
        return confine(_per_variable(tables, tables.support), z, x)

    return _by_variable(tables, mapped, z)


def _by_variable(tables: Stack, function: Callable[[Stack, Any], _T], block: AnyArray) -> _T:
    """An elementwise `function(tables, block)`, given a block with one row for each variable."""
    count = len(tables.which)
    size, rows = block.shape
    if count == size:
        return function(tables, block)
    if count > size:
        return function(tables.of_entries(np.arange(size)), block)

    # The variables take turns through the entries, so lay each one's turns end to end.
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


def _clamped(z: Block, limit: float) -> Block:
    return jnp.where(z > limit, limit, jnp.where(z < -limit, -limit, z))


def _per_variable(tables: Stack, field: Float[Array, "tables 2"]) -> Float[Array, "2 d 1"]:
    """Each variable's own entries, shaped to broadcast against a block."""
    return take(field, tables.which.astype(jnp.int32)).T[..., None]


def _look_up(tables: Stack, z: Block, depth: Array, run: Any = own_loop) -> Block:
    """Find each z's piece, evaluate its polynomial, and turn that into x. `run` runs each stage."""
    own = functools.partial(_per_variable, tables)
    ends = jax.tree.map(own, tables.ends)
    support = own(tables.support)
    lattice = own(tables.lattice)

    def to_value(z: Block, polynomial: Block) -> Block:
        x = unwarp(ends, z, polynomial)
        if tables.has_atoms:
            x = to_lattice(lattice, x)
        return confine(support, 0.0, x)

    index = _locate(tables, jax.lax.stop_gradient(z), depth, run)
    polynomial = run(polynomial_at, tables.pieces, index, z)
    return run(to_value, z, polynomial)


def _locate(tables: Stack, z: Block, depth: Array, run: Any) -> Int[Array, "d rows"]:
    """The row of the pool that holds each z."""
    start, stop = _per_variable(tables, tables.span).astype(jnp.int32) * USUAL_SIZE
    cell = run(guide.cell_of, z) + guide.CELLS * tables.which.astype(jnp.int32)[:, None]
    first = start + take(tables.guide.ravel(), cell).astype(jnp.int32)
    pieces = jax.lax.stop_gradient(tables.pieces)
    return guide.search(pieces, z, first, stop, depth.astype(jnp.int32))


def each_variable(
    tables: Stack, function: Callable[[Table, Any], _T], x: Float[AnyArray, "d rows"]
) -> _T:
    """`function(table, values)`, which is elementwise, for each entry's table and row of `x`."""

    def of_variables(tables: Stack, x: AnyArray) -> _T:
        def of_one(variable: tuple[Any, Any, Any]) -> _T:
            slot, shift, values = variable
            table = _table_in(tables, slot, namespace(tables, values))
            if shift is not None:
                table = with_shifted_pieces(table, *shift)
            return function(table, values)

        which = tables.which.astype(np.int32)
        shifts = None if tables.shift is None else tuple(tables.shift)
        variables = which, shifts, x
        if namespace(tables, x) is not np:
            if len(x) * tables.widest <= _MOST_PIECES_AT_ONCE:
                return jax.vmap(of_one)(variables)
            return jax.lax.map(of_one, variables)
        if shifts is not None:
            return scan(lambda _, variable: (None, of_one(variable)), None, variables)[1]
        # NumPy makes one pass for all the variables that share a table.
        by_table = [of_one((slot, None, x[which == slot])) for slot in np.unique(which)]
        original_order = np.argsort(np.argsort(which, kind="stable"))
        return jax.tree.map(lambda *rows: np.concatenate(rows)[original_order], *by_table)

    return _by_variable(tables, of_variables, x)


def _table_in(tables: Stack, slot: Any, xp: Any) -> Table:
    """One table of the stack, padded to the size of the widest, and without its moments."""
    start, stop = take(tables.span, slot).astype(np.int32) * USUAL_SIZE
    index = start + xp.arange(tables.widest, dtype=np.int32)
    pieces = take(tables.pieces, xp.minimum(index, stop - 1))
    is_edge_of_padding = (index >= stop)[:, None] & (np.arange(COLUMNS) == LEFT)
    return Table(
        pieces=xp.where(is_edge_of_padding, UNUSED, pieces),
        ends=jax.tree.map(lambda field: take(field, slot), tables.ends),
        support=take(tables.support, slot),
        lattice=take(tables.lattice, slot),
        series=Series(mean=xp.zeros(()), std=xp.zeros(()), hermite=xp.zeros(0)),
        has_atoms=tables.has_atoms,
        may_turn=tables.may_turn,
    )
