"""The three steps of a draw, for any rows of a run: normals, a dependence, then marginals."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Dependence
from jaxpoly._native.library import native_kernel
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.either import either
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import in_default_type, standard_promotion
from jaxpoly._numerics.sizes import round_up
from jaxpoly._sampling import designs
from jaxpoly._sampling.blocks import BlockSizes, joined
from jaxpoly._sampling.designs import Design
from jaxpoly._sampling.devices import Layout
from jaxpoly._sampling.keys import Words, advance, key_words, words
from jaxpoly._tables.stack import Block, Stack, for_kernel, map_anywhere, map_body

# Where rows come by rejection, a place in the run from which to count on. Otherwise None.
Bookmark = Any


class Request(NamedTuple):
    """All that the compiled code of a draw depends on, beside the sampler's own shapes."""

    design: Design
    n: int
    shape: tuple[int, ...]  # of one draw
    layout: Layout | None


class Drawn(NamedTuple):
    """A block of rows."""

    values: Block
    bookmark: Bookmark = None


class Sampler(NamedTuple):
    """Draws any rows of a key's run, from their numbers.

    A series and a model with conditions have subclasses, which find their random rows otherwise.
    """

    tables: Stack
    dependence: Dependence

    @property
    def sizes(self) -> BlockSizes:
        """How many rows to draw at once."""
        dependence = self.dependence
        return BlockSizes(max(dependence.width, dependence.size), dependence.wanted_rows)

    def require_design(self, method: str, n: int) -> None:
        """Refuse a run that this sampler cannot give."""

    def require_map(self, purpose: str) -> None:
        """Refuse `purpose` if the draws are no fixed map of independent normals."""

    def log_weights(self, normals: Float[Array, "width rows"]) -> Float[Array, " rows"] | None:
        """Where they are no such map, the weights that give the mapped normals the right law."""

    def first_bookmark(self, design: Design) -> Bookmark:
        """The bookmark at the start of a run."""

    def normals(self, design: Design, key: Array, first: Words, rows: int) -> Block:
        """The independent normals of rows `first` … `first + rows - 1`."""
        return designs.normals(design, key, first, rows, self.dependence.width)

    def values(self, scores: Block) -> Block:
        """The marginals' values at any scores, however far out."""
        return map_anywhere(self.tables, scores)

    def block(
        self, design: Design, key: Array, first: Words, rows: int, bookmark: Bookmark = None
    ) -> Drawn:
        """Rows `first` … `first + rows - 1`, all at once. A bookmark must not lie after `first`."""
        sampler = in_default_type(self)
        aligned = round_up(rows, self.sizes.alignment)

        def in_steps(sampler: Sampler, key: Array, first: Words) -> Block:
            normals = sampler.normals(design, key, first, aligned)
            return map_body(sampler.tables, sampler.dependence.mix(normals))

        values = _in_one_pass(in_steps, design, aligned, sampler, key, first)
        return Drawn(values[:, :rows])

    def rows(self, design: Design, key: Array, first: Words, n: int) -> Float[Array, "n ..."]:
        """`n` rows from row `first` on, in blocks that stay in cache."""

        def in_blocks(sampler: Sampler, key: Array, first: Words) -> Array:
            def block_at(offset: Array | None, rows: int) -> Block:
                start = first if offset is None else jnp.stack(advance(first, offset))
                return sampler.block(design, key, start, rows).values

            return joined(block_at, n, sampler.dependence.size, sampler.sizes)

        return _in_one_pass(in_blocks, design, n, self, key, first, by_rows=True)

    def draw(
        self, request: Request, key: AnyArray, first: int, bookmark: Bookmark = None
    ) -> tuple[Float[Array, "n ..."], Bookmark]:
        """The finished array of a request from row `first` on, and a bookmark for later rows."""
        # A seed and a row number come from the host. Under a sharding, the tables travel too.
        allow = jax.transfer_guard if request.layout else jax.transfer_guard_host_to_device
        with allow("allow"):
            return _draw(self, key, words(first), request), None


@jax.jit(static_argnums=3)
@standard_promotion
def _draw(sampler: Sampler, key: AnyArray, first: Words, request: Request) -> Float[Array, "n ..."]:
    design, n, shape, layout = request
    if n * math.prod(shape) == 0:
        return jnp.zeros((n, *shape))
    rows = n // layout.shares if layout else n

    def own_rows(sampler: Sampler, key: Array, first: Words) -> Array:
        if layout:
            first = jnp.stack(advance(first, layout.position() * rows))
        return sampler.rows(design, key_words(key), first, rows).reshape(rows, *shape)

    on_each_device = layout.spread(own_rows, by_rows=True) if layout else on_any_mesh(own_rows)
    return on_each_device(sampler, key, first)


def _in_one_pass(
    plain: Callable[[Sampler, Array, Words], Array],
    design: Design,
    rows: int,
    sampler: Sampler,
    key: Array,
    first: Words,
    by_rows: bool = False,
) -> Float[Array, "_ _"]:
    """`plain(sampler, key, first)`; or the same from the kernel, where it knows all three steps."""
    tables, dependence = sampler
    # Were the dependence's other arrays passed, each call would copy them from the host.
    bare = dependence.for_kernel()
    one_table_each = len(tables.which) == dependence.size and tables.shift is None
    if bare is None or not one_table_each or not native_kernel():
        return plain(sampler, key, first)

    def native(sampler: Sampler, key: Array, first: Words) -> Array:
        tables, dependence = sampler
        stages = dependence.kernel_stages() | {"tables": for_kernel(tables)}
        kernel = functools.partial(designs.through_kernel, by_rows=by_rows, **stages)
        return kernel(design, key, first, rows, dependence.width, dependence.size)

    return either(native, plain, in_default_type(Sampler(tables, bare)), key, first)
