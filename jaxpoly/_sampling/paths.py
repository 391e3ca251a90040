"""Drawing a series' paths, many runs of steps side by side.

A recursion takes one step at a time, which is slow on any device. So time is cut into runs. Each is
taken once from a past of zeros; since the recursion is linear, a short loop over the runs then
gives each its true past; and each is taken again from that. Runs always begin at the same steps,
so no value depends on how many paths or steps are drawn with it.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpoly._dependence.autoregressive import Autoregressive, Past, weighted_sum
from jaxpoly._errors import warn
from jaxpoly._native.library import warn_if_missing
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.fusion import own_loop
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._sampling.designs import Design, normals
from jaxpoly._sampling.devices import host_memory
from jaxpoly._sampling.engine import ACCELERATOR_BLOCK, CPU_BLOCK, in_default_type
from jaxpoly._sampling.gradients import minding_jumps
from jaxpoly._sampling.keys import Key, checked_key, key_words
from jaxpoly._sampling.threefry import SEGMENTS, derived_key
from jaxpoly._tables.stack import Stack, map_body

MOST = 2**31 - 2**25  # paths, and steps
_RUN = 128  # steps
_SEGMENT = 128 * _RUN  # steps whose normals share a key; key 0 is that of the opening


class PathSampler(NamedTuple):
    tables: Stack  # of each season's variables in turn
    dependence: Autoregressive
    seasons: Float[Array, " cycle"]


class Tile(NamedTuple):
    """What is drawn at once. It holds whole segments, unless it holds whole paths."""

    paths: int
    steps: int


def _tile(n: int, steps: int, d: int) -> Tile:
    values = 2 * CPU_BLOCK if jax.default_backend() == "cpu" else ACCELERATOR_BLOCK
    paths = min(n, max(values // (d * min(steps, _SEGMENT)), 1))
    paths = n if paths == n else 1 << (paths.bit_length() - 1)
    segments = max(values // (d * paths * _SEGMENT), 1)
    count = -(-steps // (segments * _SEGMENT))
    if count == 1 and steps <= _SEGMENT:
        return Tile(paths, steps if steps <= _RUN else steps + -steps % _RUN)
    return Tile(paths, -(-steps // (count * _SEGMENT)) * _SEGMENT)


def _normals(key: Array, segment: Array, path: Array, paths: int, count: int) -> Array:
    first = jnp.stack([jnp.zeros_like(path), path]).astype(jnp.uint32)
    return normals(Design("random"), derived_key(key, SEGMENTS, segment), first, paths, count)


def _opening(sampler: PathSampler, key: Array, path: Array, paths: int) -> Past:
    if not (count := len(sampler.dependence.opening)):
        return jnp.zeros((0, paths))
    return sampler.dependence.first_past(_normals(key, jnp.uint32(0), path, paths, count))


def _drawn(
    sampler: PathSampler, key: Array, path: Array, step: Array, past: Past, tile: Tile
) -> tuple[Past, Float[Array, "paths steps d"]]:
    """The tile that begins at this path and step, and the past that it leaves."""
    tables, dependence, seasons = sampler
    d, length = dependence.size, min(tile.steps, _RUN)
    runs, segments = tile.steps // length, -(-tile.steps // _SEGMENT)
    noise = jax.lax.map(
        lambda segment: _normals(key, segment, path, tile.paths, tile.steps // segments * d),
        1 + step // _SEGMENT + jnp.arange(segments),
    )
    noise = noise.reshape(runs, length, d, tile.paths).transpose(1, 2, 0, 3)
    # Without seasons, one run's phases serve for all.
    begins = step + length * jnp.arange(runs if len(seasons) > 1 else 1)
    phase = (jnp.arange(length)[:, None] + begins) % len(seasons)

    pasts = past[:, None]
    if tile.steps > _RUN:
        past, pasts = _pasts(dependence, past, noise, phase)
    scores = dependence.run(pasts, noise, phase)[1]

    which = tables.which.reshape(-1, d)[seasons[phase].astype(jnp.int32)].swapaxes(1, 2).ravel()
    values = map_body(dataclasses.replace(tables, which=which), scores.reshape(len(which), -1))
    by_path = own_loop(lambda x: x.reshape(scores.shape).transpose(3, 2, 0, 1).ravel(), values)
    return past, by_path.reshape(tile.paths, tile.steps, d)


def _pasts(
    dependence: Autoregressive, past: Past, noise: Array, phase: Int[Array, "steps _"]
) -> tuple[Past, Past]:
    """The past after the last run, and that before each."""
    (length, d, runs, paths), size, distinct = noise.shape, len(past), phase.shape[1]
    added = dependence.run(jnp.zeros((size, runs, paths)), noise, phase)[0]
    units = jnp.broadcast_to(jnp.eye(size)[:, None], (size, distinct, size))
    carried = dependence.run(units, jnp.zeros((length, d, distinct, size)), phase)[0]

    def across(past: Past, run: Array) -> tuple[Past, Past]:
        return weighted_sum(carried[:, run % distinct, :, None], past) + added[:, run], past

    last, pasts = jax.lax.scan(across, past, jnp.arange(runs))
    return last, pasts.swapaxes(0, 1)


@functools.partial(jax.jit, static_argnames=("n", "steps"))
@standard_promotion
def _draw(sampler: PathSampler, key: AnyArray, n: int, steps: int) -> Float[Array, "n steps d"]:
    sampler, key, d = in_default_type(sampler), key_words(key), sampler.dependence.size
    if n * steps == 0:
        return jnp.zeros((n, steps, d))
    tile = _tile(n, steps, d)
    along = -(-steps // tile.steps)
    last = (along - 1) * tile.steps
    # A backward pass draws each tile again, which is quicker than storing all that went into it.
    drawn = jax.checkpoint(functools.partial(_drawn, sampler, key, tile=tile), prevent_cse=False)

    def written(output: Array, values: Array, path: Array, step: Array | int) -> Array:
        corner = (jnp.asarray(place, jnp.int32) for place in (path, step, 0))
        return jax.lax.dynamic_update_slice(output, values, tuple(corner))

    def some_paths(group: Array, output: Array) -> Array:
        # The last group overlaps the one before it, so the output is never padded or copied.
        path = jnp.minimum(group * tile.paths, n - tile.paths)

        def advance(index: Array, state: tuple[Past, Array, Array]) -> tuple[Past, Array, Array]:
            # Each tile is written one turn late, which leaves the last to be cut to length.
            past, values, output = state
            if along > 1:
                output = written(output, values, path, jnp.maximum(index - 1, 0) * tile.steps)
            return *drawn(path, index * tile.steps, past), output

        start = _opening(sampler, key, path, tile.paths), jnp.zeros((*tile, d)), output
        _, values, output = jax.lax.fori_loop(0, along, advance, start)
        return written(output, values[:, : steps - last], path, last)

    return jax.lax.fori_loop(0, -(-n // tile.paths), some_paths, jnp.zeros((n, steps, d)))


def sample(sampler: PathSampler, key: Key, n: int, steps: int) -> Float[Array, "n steps d"]:
    d = sampler.dependence.size
    size = n * steps * d * jax.dtypes.canonicalize_dtype(float).itemsize
    if size > 2**28 and size > (room := host_memory()):
        raise ValueError(
            f"{n:,} paths of {steps:,} steps of {d} variables take {size / 1e9:,.1f} GB, too much "
            f"for {room / 1e9:,.1f} GB of memory. Draw fewer at a time with several keys, or "
            "stream them to a file with `jaxpoly sample`."
        )
    warn_if_missing(n * steps * d)
    dependence = minding_jumps(sampler.tables, sampler.dependence, _warn_of_jumps)
    sampler = sampler._replace(dependence=dependence)
    with jax.transfer_guard_host_to_device("allow"):  # a seed comes from the host
        return _draw(sampler, checked_key(key), n, steps)


def _warn_of_jumps(_: list[bool]) -> None:
    warn(
        "The paths are being differentiated in the correlation, but some variables are discrete, "
        "or have point masses or gaps. Their values jump as it changes, and this gradient leaves "
        "the jumps out. Use finite differences with one key, or continuous marginals."
    )


@functools.partial(jax.jit, static_argnames="tile")
@standard_promotion
def _piece(
    sampler: PathSampler, key: AnyArray, path: Array, step: Array, past: AnyArray, tile: Tile
) -> tuple[Past, Array]:
    sampler, key = in_default_type(sampler), key_words(key)
    past = jnp.where(step == 0, _opening(sampler, key, path, tile.paths), past)
    return _drawn(sampler, key, path, step, past, tile)


def streamed(
    sampler: PathSampler, key: Key, n: int, steps: int
) -> Iterator[Float[np.ndarray, "_ d"]]:
    """The rows of `sample(...).reshape(-1, d)`, a tile at a time."""
    if n * steps == 0:
        return
    d, checked = sampler.dependence.size, checked_key(key)
    warn_if_missing(n * steps * d)
    tile = _tile(n if steps <= _SEGMENT else 1, steps, d)
    past = np.zeros((len(sampler.dependence.opening), tile.paths))
    for path in range(0, n, tile.paths):
        for step in range(0, steps, tile.steps):
            past, values = _piece(sampler, checked, path, step, past, tile)
            yield np.asarray(values)[: n - path, : steps - step].reshape(-1, d)
