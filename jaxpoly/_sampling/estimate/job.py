"""The compiled part of `expect`: draw blocks, apply the function, and gather its moments."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.loops import repeat
from jaxpoly._numerics.meshes import loop_state, on_any_mesh
from jaxpoly._sampling import engine
from jaxpoly._sampling.designs import Design
from jaxpoly._sampling.devices import Layout
from jaxpoly._sampling.estimate.integrand import Integrand
from jaxpoly._sampling.estimate.moments import Moments, merge, moments_of, no_moments
from jaxpoly._sampling.estimate.tails import lanes_for, peaks_of
from jaxpoly._sampling.gradients import log_weights
from jaxpoly._sampling.keys import key_words
from jaxpoly._sampling.threefry import REPLICATES, derived_key
from jaxpoly._tables.stack import Block


class Job(NamedTuple):
    """All that the compiled code depends on, beside the shapes of its `Inputs`."""

    function: Integrand
    plan: Design
    replicates: int
    rows: int  # in a block; a power of two
    part: int  # rows that the function is given at once; a power of two, at most a block
    layout: Layout | None
    weighted: bool = False  # whether the gradient in the dependence comes from weights, not paths
    watches_tails: bool = False

    @property
    def devices(self) -> int:
        return self.layout.shares if self.layout else 1

    @property
    def lanes(self) -> list[int]:
        """In which each leaf of the result keeps its extremes."""
        return [lanes_for(leaf.shape) * self.watches_tails for leaf in self.function.shapes]

    def split(self, length: int, most: int) -> tuple[int, range]:
        """Calls that cover `length` rows: the blocks for each device, and each call's first."""
        blocks = -(-length // (self.rows * self.devices))
        calls = -(-blocks // max(most, 1))
        each = -(-blocks // calls)
        return each, range(0, blocks * self.devices, each * self.devices)

    def count(self, length: int) -> int:
        """The values that are averaged; a mirrored pair gives one."""
        return length // 2 if self.plan.method == "antithetic" else length * self.replicates


class Inputs(NamedTuple):
    sampler: engine.Sampler
    constants: list[Any]  # that the function closes over
    key: AnyArray
    extent: Int[AnyArray, "2"]  # a replicate's whole blocks, and its rows beyond them


def nothing(job: Job) -> list[Moments]:
    return list(map(no_moments, (leaf.shape for leaf in job.function.shapes), job.lanes))


def accumulate(
    job: Job,
    inputs: Inputs,
    replicate: Array,
    first_block: Array,
    blocks: int | Array,
    total: list[Moments],
) -> list[Moments]:
    """`total`, merged with `blocks` more for each device. Only a fixed number has a gradient."""
    layout = job.layout

    def share(inputs: Inputs, first_block: Array) -> list[Moments]:
        # Recomputing a block in the backward pass is what keeps a gradient's memory bounded.
        summarise = jax.checkpoint(functools.partial(_summarise, job, inputs), prevent_cse=False)

        def step(index: Array, so_far: list[Moments]) -> list[Moments]:
            return list(map(merge, so_far, summarise(start + index)))

        start = first_block + (layout.position() * blocks if layout else 0)
        own = repeat(blocks, step, nothing(job))
        if layout and layout.axes:
            return jax.lax.all_gather(own, layout.axes)
        return jax.tree.map(lambda leaf: leaf[None], own)

    key = key_words(inputs.key)
    if job.replicates > 1:
        key = derived_key(key, REPLICATES, replicate)
    run = layout.spread(share, by_rows=False) if layout else share
    shares = run(inputs._replace(key=key), first_block)
    for device in range(job.devices):
        total = list(map(merge, total, jax.tree.map(lambda leaf, at=device: leaf[at], shares)))
    return total


def _summarise(job: Job, inputs: Inputs, index: Array) -> list[Moments]:
    """The moments of one block."""
    sampler, constants, key, (whole, beyond) = inputs
    word, bits = index.astype(jnp.uint32), job.rows.bit_length() - 1
    first = jnp.stack([word >> (32 - bits), word << bits])
    valid = jnp.where(index < whole, job.rows, jnp.where(index == whole, beyond, 0))
    weights = (jnp.arange(job.rows) < valid).astype(float)

    @on_any_mesh
    def draw(sampler: engine.Sampler, key: Array, first: Array) -> tuple[Array, Block]:
        return engine.block(sampler, job.plan, key, first, job.rows)

    dependence = engine.in_default_type(sampler).dependence
    if job.weighted:
        sampler = sampler._replace(dependence=jax.lax.stop_gradient(dependence))
    scores, values = draw(sampler, jnp.asarray(key), first)
    if job.weighted:
        weights *= jnp.exp(log_weights(dependence, scores))
    if job.part == job.rows:
        return _moments(job, constants, values, weights, index)

    def add_part(number: Array, so_far: list[Moments]) -> list[Moments]:
        def merged(so_far: list[Moments]) -> list[Moments]:
            cut = (jax.lax.dynamic_slice_in_dim(a, start, job.part, -1) for a in (values, weights))
            turn = index * (job.rows // job.part) + number
            return list(map(merge, so_far, _moments(job, constants, *cut, turn=turn)))

        start = number * job.part
        return jax.lax.cond(start < valid, merged, lambda same: same, loop_state(so_far, merged))

    return repeat(job.rows // job.part, add_part, nothing(job))


def _moments(
    job: Job, constants: list[Any], values: Block, weights: Array, turn: Array
) -> list[Moments]:
    results = job.function(constants, values)
    if job.plan.method == "antithetic":
        pairs = weights[::2] + weights[1::2]
        second = weights[1::2] / jnp.where(pairs > 0, pairs, 1)
        results = [leaf[..., ::2] + second * (leaf[..., 1::2] - leaf[..., ::2]) for leaf in results]
        weights = pairs / 2

    def of_leaf(leaf: Array, lanes: int) -> Moments:
        found, shuffle = moments_of(leaf, weights), job.plan.method == "sobol"
        if not lanes:
            return found
        return found._replace(peaks=peaks_of(leaf, weights != 0, lanes, turn, shuffle))

    return list(map(of_leaf, results, job.lanes))
