"""The sampler of a model with conditions.

Its random rows come from `Tied.drawn`, which is exact where `Conditioned.mix` would need weights.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxpoly._boxes import reduction, rejection
from jaxpoly._boxes.conditioned import Conditioned, Free, confined
from jaxpoly._boxes.reduction import Block
from jaxpoly._boxes.tied import Held
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.dispatch import runs_in_numpy
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    in_default_type,
    namespace,
    runs_now,
    standard_promotion,
)
from jaxpoly._numerics.sizes import ceil_div
from jaxpoly._sampling import designs
from jaxpoly._sampling.blocks import BlockSizes
from jaxpoly._sampling.designs import Design
from jaxpoly._sampling.keys import Words, advance, key_words, words
from jaxpoly._sampling.sampler import Bookmark, Drawn, Request, Sampler
from jaxpoly._tables.stack import Stack, map_anywhere
from jaxpoly._tables.table import evaluate

_BLOCK = 2**15  # values
_WORK_PER_LOOKUP = 1 / 4  # in the units of `runs_in_numpy`


class GivenSampler(Sampler):
    """The sampler of a `Conditioned` dependence."""

    @property
    def conditioned(self) -> Conditioned:
        """The dependence."""
        return cast(Conditioned, self.dependence)

    def require_design(self, method: str, n: int) -> None:
        if method != "random":
            self.require_map(f"method={method!r}")
        elif self.conditioned.tied.rejects and n > rejection.MOST_ACCEPTED:
            raise ValueError(
                f"Under these conditions, one key gives at most {rejection.MOST_ACCEPTED:,} rows; "
                f"{n:,} were asked for. Split the run over several keys."
            )

    def require_map(self, purpose: str) -> None:
        if not self.conditioned.is_map:
            raise ValueError(
                f"{purpose} needs draws that are a fixed map of normals. Given several ranges or "
                "discrete values, or any with `df`, they come by rejection instead. Use "
                'method="random", or give only values of continuous variables.'
            )

    def log_weights(self, normals: Float[Array, "width rows"]) -> Float[Array, " rows"] | None:
        conditioned = self.conditioned
        return None if conditioned.is_map else conditioned.log_weights(normals)

    def first_bookmark(self, design: Design) -> Bookmark:
        counts = design.method == "random" and self.conditioned.tied.rejects
        return rejection.first_bookmark() if counts else None

    def values(self, scores: Array) -> Array:
        return jnp.asarray(self._as_given(super().values(scores)))

    def block(
        self, design: Design, key: Array, first: Words, rows: int, bookmark: Bookmark = None
    ) -> Drawn:
        sampler = in_default_type(self)
        conditioned = sampler.conditioned
        normals = sampler.normals(design, key, first, rows)
        if design.method != "random":
            return Drawn(sampler.values(conditioned.mix(normals)))
        held, bookmark = conditioned.tied.drawn(key, first, rows, bookmark)
        scores = conditioned.moved(conditioned.free(normals), held)
        return Drawn(sampler.values(jnp.asarray(scores)), bookmark)

    @standard_promotion
    def draw(
        self, request: Request, key: AnyArray, first: int, bookmark: Bookmark = None
    ) -> tuple[Float[Array, "n ..."], Bookmark]:
        design, n, shape, layout = request
        if design.method != "random" or not n:
            return super().draw(request, key, first)
        # Known numbers stay in NumPy's float64: nothing large compiles, and far tails keep digits.
        random_rows = _random_rows if runs_now(self, key, bookmark) else _compiled_random_rows
        with np.errstate(all="ignore"), jax.transfer_guard("allow"):
            rows, bookmark = random_rows(self, key, words(first), n, bookmark)
            drawn = as_result(rows.reshape(n, *shape))
            if layout:
                spec = PartitionSpec(layout.axes) if layout.axes else PartitionSpec()
                drawn = jax.device_put(drawn, NamedSharding(layout.mesh, spec))
        return drawn, bookmark

    def _as_given(self, values: Block) -> Block:
        """A given value comes back exactly, though the way to its score and back has rounding."""
        conditioned = self.conditioned
        count = np.count_nonzero(conditioned.entries < conditioned.size)
        ends = as_numbers(conditioned.values)[:count]
        return confined(values, conditioned.entries[:count], ends)


def _random_rows(
    sampler: GivenSampler, key: AnyArray, first: Words, n: int, bookmark: Bookmark
) -> tuple[Float[AnyArray, "n size"], Bookmark]:
    """The tied variables for all the rows, and then the rest a block at a time."""
    tables, conditioned = sampler.tables, sampler.conditioned
    tied = jax.tree.map(as_numbers, conditioned.tied)
    held, bookmark = tied.drawn(key, first, n, bookmark)
    xp, size = namespace(held), conditioned.size
    rows = BlockSizes(conditioned.width).rows_in(_BLOCK)
    if xp is not np:  # NumPy's blocks have one size whatever n is, so that they compile once
        rows = min(rows, n)
    work = _WORK_PER_LOOKUP * n * size * min(tables.passes, size) ** 0.5
    looks_up_in_numpy = xp is np and tables.shift is None and runs_in_numpy(held, work=work)

    def block(_: None, item: tuple[Any, Held]) -> tuple[None, Any]:
        offset, held = item
        free = jax.tree.map(as_numbers, _free(conditioned, key, first, offset, rows))
        scores = conditioned.moved(free, held)
        if looks_up_in_numpy:
            values = reduction.read_tables(evaluate, tables, np.arange(size), scores)
        else:
            values = as_numbers(_looked_up(tables, as_result(scores)))
        return None, sampler._as_given(values).T.astype(jax.dtypes.canonicalize_dtype(float))

    count = ceil_div(n, rows)

    def in_blocks(field: AnyArray) -> AnyArray:
        padding = [(0, 0)] * (field.ndim - 1) + [(0, count * rows - n)]
        padded = xp.pad(field, padding, mode="edge")
        return xp.moveaxis(padded.reshape(*field.shape[:-1], count, rows), -2, 0)

    items = np.arange(0, n, rows, dtype=np.uint32), jax.tree.map(in_blocks, held)
    return scan(block, None, items)[1].reshape(-1, size)[:n], bookmark


@jax.jit(static_argnums=3)
@standard_promotion
def _compiled_random_rows(
    sampler: GivenSampler, key: AnyArray, first: Words, n: int, bookmark: Bookmark
) -> tuple[Float[AnyArray, "n size"], Bookmark]:
    return _random_rows(in_default_type(sampler), key, first, n, bookmark)


@jax.jit(static_argnums=4)
@standard_promotion
def _free(conditioned: Conditioned, key: AnyArray, first: Words, offset: Array, rows: int) -> Free:
    start = jnp.stack(advance(first, offset))
    normals = designs.normals(Design("random"), key_words(key), start, rows, conditioned.width)
    return in_default_type(conditioned).free(normals)


@jax.jit
@standard_promotion
def _looked_up(tables: Stack, scores: Array) -> Array:
    return map_anywhere(in_default_type(tables), scores)
