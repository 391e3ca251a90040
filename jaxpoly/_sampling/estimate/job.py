"""The compiled part of a streamed estimate: draw blocks, apply the function, update a statistic."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpoly._dependence.base import Copula
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.loops import repeat
from jaxpoly._numerics.meshes import loop_state, on_any_mesh
from jaxpoly._numerics.precision import in_default_type
from jaxpoly._numerics.sizes import ceil_div
from jaxpoly._sampling.designs import Design
from jaxpoly._sampling.devices import Layout
from jaxpoly._sampling.estimate.statistic import State, Statistic, Stream
from jaxpoly._sampling.gradients import log_weights
from jaxpoly._sampling.keys import key_words
from jaxpoly._sampling.sampler import Bookmark, Drawn, Sampler
from jaxpoly._sampling.threefry import REPLICATES, derived_key
from jaxpoly._tables.stack import Block


class Job(NamedTuple):
    """All that the compiled code depends on, beside the shapes of its `Inputs`."""

    stream: Stream
    design: Design
    replicates: int
    rows: int  # in a block; a power of two
    part: int  # rows that the function is given at once; a power of two, at most a block
    layout: Layout | None
    weighted: bool = False  # whether the gradient in the dependence comes from weights, not paths

    @property
    def devices(self) -> int:
        """How many share the rows."""
        return self.layout.shares if self.layout else 1

    def calls(self, length: int, most_blocks: int) -> tuple[int, range]:
        """Equal calls that cover `length` rows: a device's blocks in each, and each one's first."""
        blocks = ceil_div(length, self.rows * self.devices)
        count = ceil_div(blocks, max(most_blocks, 1))
        each = ceil_div(blocks, count)
        return each, range(0, blocks * self.devices, each * self.devices)


class Inputs(NamedTuple):
    """The arrays of a run."""

    sampler: Sampler
    statistic: Statistic
    constants: list[Any]  # that the function closes over
    key: AnyArray
    extent: Int[AnyArray, "2"]  # a replicate's whole blocks, and its rows beyond them


class Progress(NamedTuple):
    """How far a replicate has come."""

    state: State
    bookmark: Bookmark


def at_start(job: Job, inputs: Inputs) -> Progress:
    """The progress before any row."""
    return Progress(inputs.statistic.empty(job.stream), inputs.sampler.first_bookmark(job.design))


def advanced(
    job: Job,
    inputs: Inputs,
    replicate: Array,
    first_block: Array,
    blocks: int | Array,
    progress: Progress,
) -> Progress:
    """After `blocks` more blocks for each device. Only a fixed number of them has a gradient."""
    layout = job.layout

    def on_one_device(inputs: Inputs, first_block: Array, bookmark: Bookmark) -> Progress:
        statistic = inputs.statistic
        start = first_block + (layout.position() * blocks if layout else 0)
        # Drawing a block again in the backward pass is what keeps a gradient's memory bounded.
        of_block = jax.checkpoint(functools.partial(_of_block, job, inputs), prevent_cse=False)

        def step(index: Array, so_far: Progress) -> Progress:
            state, bookmark = of_block(start + index, so_far.bookmark)
            return Progress(statistic.merge(so_far.state, state), bookmark)

        own = repeat(blocks, step, Progress(statistic.empty(job.stream), bookmark))
        if layout and layout.axes:
            return jax.lax.all_gather(own, layout.axes)
        return jax.tree.map(lambda leaf: leaf[None], own)

    key = key_words(inputs.key)
    if job.replicates > 1:
        key = derived_key(key, REPLICATES, replicate)
    run = layout.spread(on_one_device, by_rows=False) if layout else on_one_device
    by_device = run(inputs._replace(key=key), first_block, progress.bookmark)
    for device in range(job.devices):
        state, bookmark = jax.tree.map(lambda leaf, at=device: leaf[at], by_device)
        progress = Progress(inputs.statistic.merge(progress.state, state), bookmark)
    return progress


def _of_block(job: Job, inputs: Inputs, index: Array, bookmark: Bookmark) -> Progress:
    """The state of one block alone."""
    whole_blocks, rows_beyond = inputs.extent
    counted = jnp.where(index == whole_blocks, rows_beyond, 0)
    counted = jnp.where(index < whole_blocks, job.rows, counted)
    values, weights, bookmark = _weighted_draws(job, inputs, index, bookmark)
    weights *= jnp.arange(job.rows) < counted

    statistic, parts = inputs.statistic, job.rows // job.part

    def updated(state: State, values: Block, weights: Array, turn: Array) -> State:
        results = job.stream.function(inputs.constants, values)
        return statistic.update(job.stream, state, results, weights, turn)

    def with_part(number: Array, state: State) -> State:
        start = number * job.part

        def with_it(state: State) -> State:
            cut = (jax.lax.dynamic_slice_in_dim(a, start, job.part, -1) for a in (values, weights))
            return updated(state, *cut, turn=index * parts + number)

        return jax.lax.cond(start < counted, with_it, lambda same: same, loop_state(state, with_it))

    empty = statistic.empty(job.stream)
    if parts == 1:
        return Progress(updated(empty, values, weights, index), bookmark)
    return Progress(repeat(parts, with_part, empty), bookmark)


def _weighted_draws(
    job: Job, inputs: Inputs, index: Array, bookmark: Bookmark
) -> tuple[Block, Float[Array, " rows"], Bookmark]:
    """A block's values, and weights of 1 that may carry the gradient in the dependence."""
    number, bits = index.astype(jnp.uint32), job.rows.bit_length() - 1
    first = jnp.stack([number >> (32 - bits), number << bits])  # index · rows, in two words

    @on_any_mesh
    def draw(sampler: Sampler, bookmark: Bookmark, key: Array, first: Array) -> tuple[Drawn, Any]:
        drawn = sampler.block(job.design, key, first, job.rows, bookmark)
        if not job.weighted:
            return drawn, None
        copula = cast(Copula, in_default_type(sampler.dependence))
        normals = sampler.normals(job.design, key, first, job.rows)
        return drawn, copula.latent(normals, copula.mix(normals))

    sampler = inputs.sampler
    if job.weighted:  # the paths stay still, and the weights move in their place
        sampler = sampler._replace(dependence=jax.lax.stop_gradient(sampler.dependence))
    drawn, latent = draw(sampler, bookmark, jnp.asarray(inputs.key), first)
    weights = jnp.ones(job.rows)
    if job.weighted:
        weights = jnp.exp(log_weights(in_default_type(inputs.sampler.dependence), latent))
    return drawn.values, weights, drawn.bookmark
