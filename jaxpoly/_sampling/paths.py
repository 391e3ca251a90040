"""Drawing a series' random paths, a tile of paths and steps at a time.

A path's normals come in segments of steps, each with a key of its own. So a key gives a path the
same values however many paths or steps are drawn with it, and a path of any length can be streamed.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._dependence.autoregressive import RUN, Autoregressive, Past
from jaxpoly._dependence.path import Path
from jaxpoly._native.library import warn_if_missing
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.fusion import own_loop
from jaxpoly._numerics.precision import in_default_type, standard_promotion
from jaxpoly._numerics.sizes import ceil_div, power_of_two_below, round_up
from jaxpoly._sampling.blocks import ACCELERATOR_BLOCK, CPU_BLOCK
from jaxpoly._sampling.designs import Design, normals
from jaxpoly._sampling.keys import Key, Words, advance, checked_key, key_words, words
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._sampling.threefry import SEGMENTS, derived_key
from jaxpoly._tables.stack import Block, Stack, map_body

MOST = 2**31 - 2**25  # paths, and steps
_SEGMENT = 128 * RUN  # steps whose normals share a key; key 0 is that of the past before step 0


class PathSampler(Sampler):
    """The sampler of a `Path`. Its tables have the variables of each step of the seasons' cycle."""

    @property
    def path(self) -> Path:
        """The dependence."""
        return cast(Path, self.dependence)

    def normals(self, design: Design, key: Array, first: Words, rows: int) -> Block:
        if design.method != "random":
            return super().normals(design, key, first, rows)
        recursion, steps = self.path.recursion, self.path.steps
        whole = steps if steps <= _SEGMENT else round_up(steps, _SEGMENT)
        of_steps = _step_normals(key, first, 0, Tile(rows, whole), recursion.size)[:steps]
        of_past = _past_normals(key, first, rows, recursion.memory)
        return jnp.concatenate([of_past, of_steps.reshape(-1, rows)])

    def rows(self, design: Design, key: Array, first: Words, n: int) -> Float[Array, "n ..."]:
        if design.method != "random":
            return super().rows(design, key, first, n)
        # A block holds whole paths, and a long one would not stay in cache.
        return _in_tiles(in_default_type(self), key, first, n)


class Tile(NamedTuple):
    """What is drawn at once. It holds whole segments, unless it holds whole paths."""

    paths: int
    steps: int


def _tile(n: int, steps: int, d: int) -> Tile:
    values = 2 * CPU_BLOCK if jax.default_backend() == "cpu" else ACCELERATOR_BLOCK
    most_paths = max(values // (d * min(steps, _SEGMENT)), 1)
    paths = n if n <= most_paths else power_of_two_below(most_paths)
    if steps <= RUN:
        return Tile(paths, steps)
    if steps <= _SEGMENT:
        return Tile(paths, round_up(steps, RUN))
    most_segments = max(values // (d * paths * _SEGMENT), 1)
    tiles_along = ceil_div(steps, most_segments * _SEGMENT)
    return Tile(paths, round_up(ceil_div(steps, tiles_along), _SEGMENT))


def _segment_normals(key: Array, segment: Array, first: Words, paths: int, count: int) -> Block:
    return normals(Design("random"), derived_key(key, SEGMENTS, segment), first, paths, count)


def _past_normals(key: Array, first: Words, paths: int, memory: int) -> Block:
    if not memory:
        return jnp.zeros((0, paths))
    return _segment_normals(key, jnp.uint32(0), first, paths, memory)


def _step_normals(
    key: Array, first: Words, step: Array | int, tile: Tile, d: int
) -> Float[Array, "steps d paths"]:
    count = ceil_div(tile.steps, _SEGMENT)
    per_segment = tile.steps // count * d
    segments = 1 + step // _SEGMENT + jnp.arange(count)
    drawn = jax.lax.map(
        lambda segment: _segment_normals(key, segment, first, tile.paths, per_segment), segments
    )
    return drawn.reshape(tile.steps, d, tile.paths)


def _first_past(recursion: Autoregressive, key: Array, first: Words, paths: int) -> Past:
    return recursion.first_past(_past_normals(key, first, paths, recursion.memory))


def _drawn(
    tables: Stack,
    recursion: Autoregressive,
    key: Array,
    first: Words,
    step: Array,
    past: Past,
    tile: Tile,
) -> tuple[Past, Float[Array, "paths steps d"]]:
    """The tile that begins at this path and step, and the past that it leaves."""
    d = recursion.size
    past, scores = recursion.advance(past, _step_normals(key, first, step, tile, d), step)

    # The scores are still in runs, as (step in the run, variable, run, path). So are their tables.
    which = tables.which.reshape(-1, d)[recursion.phases(step, tile.steps)].swapaxes(1, 2).ravel()
    values = map_body(dataclasses.replace(tables, which=which), scores.reshape(len(which), -1))
    by_path = own_loop(lambda x: x.reshape(scores.shape).transpose(3, 2, 0, 1).ravel(), values)
    return past, by_path.reshape(tile.paths, tile.steps, d)


def _in_tiles(sampler: PathSampler, key: Array, first: Words, n: int) -> Float[Array, "n steps d"]:
    recursion, steps = sampler.path.recursion, sampler.path.steps
    d = recursion.size
    tile = _tile(n, steps, d)
    tiles_along = ceil_div(steps, tile.steps)
    last_tile_step = (tiles_along - 1) * tile.steps
    # A backward pass draws each tile again, which is quicker than storing all that went into it.
    drawn = functools.partial(_drawn, sampler.tables, recursion, key, tile=tile)
    drawn = jax.checkpoint(drawn, prevent_cse=False)

    def written(output: Array, values: Array, path: Array, step: Array | int) -> Array:
        corner = (jnp.asarray(place, jnp.int32) for place in (path, step, 0))
        return jax.lax.dynamic_update_slice(output, values, tuple(corner))

    def some_paths(group: Array, output: Array) -> Array:
        # The last group overlaps the one before it, so the output is never padded or copied.
        path = jnp.minimum(group * tile.paths, n - tile.paths)
        row = jnp.stack(advance(first, path))

        def next_tile(index: Array, state: tuple[Past, Array, Array]) -> tuple[Past, Array, Array]:
            # Each tile is written one turn late, which leaves the last to be cut to length.
            past, values, output = state
            if tiles_along > 1:
                output = written(output, values, path, jnp.maximum(index - 1, 0) * tile.steps)
            past, values = drawn(row, index * tile.steps, past)
            return past, values, output

        start = _first_past(recursion, key, row, tile.paths), jnp.zeros((*tile, d)), output
        _, values, output = jax.lax.fori_loop(0, tiles_along, next_tile, start)
        return written(output, values[:, : steps - last_tile_step], path, last_tile_step)

    return jax.lax.fori_loop(0, ceil_div(n, tile.paths), some_paths, jnp.zeros((n, steps, d)))


def streamed(sampler: PathSampler, key: Key, n: int) -> Iterator[Float[np.ndarray, "_ d"]]:
    """The rows of `sample(key, n).reshape(-1, d)`, a tile at a time."""
    recursion, steps = sampler.path.recursion, sampler.path.steps
    if n * steps == 0:
        return
    d, checked = recursion.size, checked_key(key)
    warn_if_missing(n * steps * d)
    tile = _tile(n if steps <= _SEGMENT else 1, steps, d)
    past = np.zeros((recursion.memory, tile.paths))
    for path in range(0, n, tile.paths):
        for step in range(0, steps, tile.steps):
            past, values = _piece(sampler.tables, recursion, checked, words(path), step, past, tile)
            yield np.asarray(values)[: n - path, : steps - step].reshape(-1, d)


@jax.jit(static_argnames="tile")
@standard_promotion
def _piece(
    tables: Stack,
    recursion: Autoregressive,
    key: AnyArray,
    first: Words,
    step: Array,
    past: AnyArray,
    tile: Tile,
) -> tuple[Past, Array]:
    tables, recursion = in_default_type((tables, recursion))
    key = key_words(key)
    past = jnp.where(step == 0, _first_past(recursion, key, first, tile.paths), past)
    return _drawn(tables, recursion, key, first, step, past, tile)
