"""Drawing vectors in blocks small enough to stay in cache."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Sharding
from jaxtyping import Array, Float

from jaxpoly._dependence.base import Dependence
from jaxpoly._errors import warn
from jaxpoly._native.either import either
from jaxpoly._native.library import native_kernel, warn_if_missing
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.checks import whole_number
from jaxpoly._numerics.fusion import on_cpu, own_loop
from jaxpoly._numerics.loops import repeat
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.precision import runs_now, standard_promotion
from jaxpoly._sampling.designs import Design, design, normals, through_kernel
from jaxpoly._sampling.devices import Layout, check_memory, check_split, layout_of
from jaxpoly._sampling.gradients import minding_jumps
from jaxpoly._sampling.keys import Key, Words, advance, checked_key, key_words, words
from jaxpoly._tables.stack import Block, Stack, for_kernel, map_body

_T = TypeVar("_T")

CPU_BLOCK = 2**18  # values
ACCELERATOR_BLOCK = 2**24
# Waking a second thread takes longer than a small call does; XLA leaves blocks this small to one.
_SMALL_CALL, _SMALL_BLOCK = 2**12, 640
_WIDE_BLOCK = 2**22  # values; with very many variables, rows give way to this
_STOCK_PART = 2**16  # values
_ALIGNMENT = 16  # rows; whole vector registers, so that no row takes a different code path


class Sampler(NamedTuple):
    tables: Stack
    dependence: Dependence

    @property
    def breadth(self) -> int:
        """The most values that one row needs at once."""
        return max(self.dependence.width, self.dependence.size)

    def block_rows(self, values: int) -> int:
        return block_rows(self.breadth, values, self.dependence.wanted_rows)


def block_rows(d: int, values: int, wanted: int = 256) -> int:
    """A power of two; `wanted` or more where they fit."""
    rows = max(values // d, min(wanted, _WIDE_BLOCK // d), 1)
    return 1 << (rows.bit_length() - 1)


def _alignment(sampler: Sampler) -> int:
    """Blocks hold a multiple of so many rows."""
    return min(_ALIGNMENT, sampler.block_rows(CPU_BLOCK))


def block(
    sampler: Sampler, plan: Design, key: Array, first: Words, rows: int
) -> tuple[Array, Block]:
    """The `latent` scores and the values of rows `first` … `first + rows - 1` of a run."""
    sampler = in_default_type(sampler)
    aligned = rows + -rows % _alignment(sampler)

    def in_steps(sampler: Sampler, key: Array, first: Words) -> Block:
        tables, dependence = sampler
        independent = normals(plan, key, first, aligned, dependence.width)
        return map_body(tables, dependence.mix(independent))

    independent = normals(plan, key, first, aligned, sampler.dependence.width)
    scores = sampler.dependence.mix(independent)
    if _has_one_pass(sampler):
        values = _in_one_pass(in_steps, plan, aligned, sampler, key, first)
    else:
        values = map_body(sampler.tables, scores)
    return sampler.dependence.latent(independent, scores)[:, :rows], values[:, :rows]


def _has_one_pass(sampler: Sampler) -> bool:
    """Whether the kernel can do the mixing too. Other dependences mix between its two parts."""
    known = sampler.dependence.for_kernel() is not None
    return known and len(sampler.tables.which) == sampler.dependence.size and native_kernel()


def _in_one_pass(
    plain: Callable[[Sampler, Array, Words], Array],
    plan: Design,
    rows: int,
    sampler: Sampler,
    *position: AnyArray,
    by_rows: bool = False,
) -> Float[Array, "_ _"]:
    """`plain(sampler, key, first)`, by the kernel where it can run."""

    def native(sampler: Sampler, key: Array, first: Words) -> Array:
        tables, dependence = sampler
        stages = dependence.kernel_stages() | {"tables": for_kernel(tables)}
        width, size = dependence.width, dependence.size
        return through_kernel(plan, key, first, rows, width, size, by_rows=by_rows, **stages)

    # Were its other arrays passed, each call would copy them from the host.
    bare = sampler._replace(dependence=sampler.dependence.for_kernel())
    return either(native, plain, in_default_type(bare), *position)


def in_default_type(tree: _T) -> _T:
    """For a vector that was built before `jax_enable_x64` was changed."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)


def _fill(sampler: Sampler, plan: Design, key: Array, first: Words, n: int, values: int) -> Array:
    d, breadth = sampler.dependence.size, sampler.breadth
    one_thread, step = n * breadth <= _SMALL_CALL, _alignment(sampler)
    most = max(_SMALL_BLOCK // breadth, step) if one_thread else sampler.block_rows(values)
    count = -(-n // most)
    rows = -(-n // (count * step)) * step
    if rows > 4 * _ALIGNMENT and not one_thread:
        rows |= _ALIGNMENT  # at an even stride, the variables of one row would share a cache set
    if count == 1 or rows >= n:
        return block(sampler, plan, key, first, n)[1].T

    # A backward pass draws each block again, which is quicker than storing all that went into it.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def from_row(offset: Array) -> Block:
        return block(sampler, plan, key, jnp.stack(advance(first, offset)), rows)[1]

    def write(index: Array, output: Array) -> Array:
        # The last block overlaps the one before it, so the output is never padded or copied.
        offset = jnp.minimum(index * rows, n - rows)
        drawn = from_row(offset)
        # Flattening makes XLA really transpose here, and not in the write, which has one thread.
        by_rows = own_loop(lambda drawn: drawn.T.ravel(), drawn).reshape(rows, d)
        return jax.lax.dynamic_update_slice_in_dim(output, by_rows, offset, axis=0)

    return repeat(count, write, jnp.zeros((n, d)))


def _in_blocks(plan: Design, n: int, sampler: Sampler, key: Array, first: Words) -> Array:
    fill = functools.partial(_fill, sampler, plan, key, first, n)
    if n <= sampler.block_rows(CPU_BLOCK):
        return fill(CPU_BLOCK)
    return on_cpu(lambda: fill(CPU_BLOCK), lambda: fill(ACCELERATOR_BLOCK))


@functools.partial(jax.jit, static_argnames=("plan", "n", "layout"))
@standard_promotion
def draw(
    sampler: Sampler, key: AnyArray, first: Words, *, plan: Design, n: int, layout: Layout | None
) -> Float[Array, "n d"]:
    """`n` rows from row `first` on."""
    if n == 0:
        return jnp.zeros((0, sampler.dependence.size))

    def share(sampler: Sampler, key: Array, first: Words) -> Array:
        key, rows = key_words(key), n // layout.shares if layout else n
        if layout:
            first = jnp.stack(advance(first, layout.position() * rows))
        plain = functools.partial(_in_blocks, plan, rows)
        if _has_one_pass(sampler):
            return _in_one_pass(plain, plan, rows, sampler, key, first, by_rows=True)
        return plain(sampler, key, first)

    run = layout.spread(share, by_rows=True) if layout else on_any_mesh(share)
    return run(sampler, key, first)


def sample(
    sampler: Sampler, key: Key, n: int, method: str = "random", sharding: Sharding | None = None
) -> Float[Array, "n d"]:
    layout = layout_of(sharding)
    check_split(n, layout)
    check_memory(n, sampler.dependence.size, layout)
    warn_if_missing(n * sampler.dependence.size)
    return _rows(sampler, checked_key(key), 0, design(method, n), n, layout)


def _rows(
    sampler: Sampler, key: AnyArray, first: int, plan: Design, n: int, layout: Layout | None
) -> Float[Array, "n d"]:
    dependence = minding_jumps(sampler.tables, sampler.dependence, _warn_of_jumps)
    sampler = sampler._replace(dependence=dependence)
    slow_to_compile = not native_kernel() and jax.default_backend() == "cpu" and layout is None
    middling = _SMALL_CALL < n * sampler.breadth <= _WIDE_BLOCK  # the host's share stays small
    with jax.transfer_guard("allow"):  # a seed and a row number come from the host
        if slow_to_compile and middling and runs_now(sampler, key):
            return _from_stock_sizes(sampler, key, first, plan, n)
        return draw(sampler, key, words(first), plan=plan, n=n, layout=layout)


def _from_stock_sizes(
    sampler: Sampler, key: AnyArray, first: int, plan: Design, n: int
) -> Float[Array, "n d"]:
    """Join parts of one of two sizes on the host, so that a new `n` compiles nothing."""
    values = _SMALL_CALL if n * sampler.breadth <= _STOCK_PART // 2 else _STOCK_PART
    rows = max(values // sampler.breadth, _alignment(sampler))
    parts = [
        draw(sampler, key, words(at), plan=plan, n=rows, layout=None)
        for at in range(first, first + n, rows)
    ]
    place = parts[0].sharding if parts[0].committed else None
    return jax.device_put(np.concatenate(parts)[:n], place)


@jax.jit(static_argnames="n")
@standard_promotion
def scores(dependence: Dependence, key: AnyArray, n: int) -> Float[Array, "n d"]:
    """The normal scores behind the first `n` random rows."""
    drawn = normals(Design("random"), key_words(key), jnp.zeros(2, jnp.uint32), n, dependence.width)
    return in_default_type(dependence).mix(drawn).T


def _warn_of_jumps(_: list[bool]) -> None:
    warn(
        "The draws are being differentiated in the correlation, but some variables are discrete, "
        "or have point masses or gaps. Their draws jump as it changes, and this gradient leaves "
        "the jumps out. Differentiate `expect`, which accounts for them."
    )


def batch_counts(n: Any, batch_size: Any, start: Any) -> tuple[int, int, int]:
    size = whole_number(batch_size, "batch_size", least=1)
    return whole_number(n, "n"), size, whole_number(start, "start")


def batches(
    sampler: Sampler, key: Key, n: int, batch_size: int, method: str, start: int
) -> Iterator[Float[Array, "rows d"]]:
    n, batch_size, start = batch_counts(n, batch_size, start)
    size = min(batch_size, max(n - start, 1))
    check_memory(size, sampler.dependence.size, None)
    checked, plan = checked_key(key), design(method, n)
    warn_if_missing((n - start) * sampler.dependence.size)

    def batch(first: int) -> Array:
        # A short last batch is cut from a whole one, which is compiled already.
        drawn = _rows(sampler, checked, first, plan, size, None)
        return drawn if first + size <= n else jax.lax.slice_in_dim(drawn, 0, n - first)

    return map(batch, range(start, n, size))
