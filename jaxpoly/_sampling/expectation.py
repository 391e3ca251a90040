"""The mean of a function of the vector, with its standard error, in bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Sharding
from jaxtyping import Array, PyTree
from tqdm import tqdm

from jaxpoly._errors import warn
from jaxpoly._numerics.precision import Numbers, is_traced
from jaxpoly._sampling import engine
from jaxpoly._sampling.designs import Design, derived_key, design
from jaxpoly._sampling.devices import Layout, layout_of
from jaxpoly._sampling.integrand import Integrand
from jaxpoly._sampling.keys import Key, checked_key, key_words
from jaxpoly._sampling.moments import Moments, merge, moments, moments_of

_REPLICATES = 8  # few, since Sobol's error falls faster within one than across several
_VALUES_PER_CALL = 2**25  # between updates of the progress bar
_BLOCKS_PER_CHECKPOINT = 2**12  # a backward pass keeps a few numbers for each of so many
_RESULTS_PER_BLOCK = 2**22
_MOST_CPU_ROWS = 2**13  # past this, XLA sums over the variables six times more slowly
_QUIET_SECONDS = 2  # before the progress bar appears


class Estimate(NamedTuple):
    """What `RandomVector.expect` returns. Both fields have the structure of the function's result.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> mean, stderr = jp.RandomVector([stats.expon()]).expect(lambda x: x[0], 0, 10**6)
        >>> print(f"{mean:.2f} ± {stderr:.3f}")
        1.00 ± 0.001
    """

    mean: PyTree[Array]
    stderr: PyTree[Array]


class _Job(NamedTuple):
    function: Integrand
    plan: Design
    rows: int  # in a block; a power of two
    blocks: int  # for each device in one call
    layout: Layout | None

    @property
    def stride(self) -> int:
        """The blocks of one call, on all devices."""
        return self.blocks * (self.layout.shares if self.layout else 1)


def expect(
    sampler: engine.Sampler,
    f: Callable[[Array], Any],
    key: Key,
    n: int,
    batch_size: int | None,
    method: str,
    sharding: Sharding | None,
) -> Estimate:
    d, layout = sampler.dependence.size, layout_of(sharding)
    devices = layout.shares if layout else 1
    function, checked = Integrand(f, d), checked_key(key)
    replicates = _REPLICATES if method in ("sobol", "lhs") else 1
    unit = 2 if method == "antithetic" else replicates
    if n < 2 * unit:
        raise ValueError(f"A standard error with method={method!r} needs n ≥ {2 * unit}; got {n}.")
    length = -(-n // unit) * unit // replicates
    plan = design(method, length)
    rows = _block_rows(function, d, -(-length // devices), batch_size)
    blocks = -(-length // (rows * devices))
    extent = np.array(divmod(length, rows), dtype=np.int64)
    if extent[0] >= 2**31:
        raise ValueError(f"batch_size = {batch_size} is too small for n = {n:,}: raise it.")
    extent = extent.astype(np.int32)

    if function.closes_over_tracers or is_traced(sampler, checked, jax.lax.add(0, 0)):
        calls = -(-blocks // _BLOCKS_PER_CHECKPOINT)
        job = _Job(function, plan, rows, -(-blocks // calls), layout)
        estimates = _run_traced(sampler, checked, replicates, calls, extent, job)
    else:
        calls = -(-blocks * rows * d // _VALUES_PER_CALL)
        job = _Job(function, plan, rows, -(-blocks // calls), layout)
        estimates = _run_with_progress(sampler, checked, replicates, length, extent, job)
    means, errors = ([pair[i] for pair in estimates] for i in range(2))
    return Estimate(function.structure.unflatten(means), function.structure.unflatten(errors))


def _block_rows(function: Integrand, d: int, length: int, batch_size: int | None) -> int:
    if batch_size is None:
        results = sum(math.prod(shape.shape) for shape in function.shapes)
        if jax.default_backend() == "cpu":
            rows = min(engine.block_rows(d, engine.CPU_BLOCK), _MOST_CPU_ROWS)
        else:
            rows = engine.block_rows(d, engine.ACCELERATOR_BLOCK)
        batch_size = min(rows, _RESULTS_PER_BLOCK // max(results, 1))
    return 1 << max(1, min(batch_size.bit_length() - 1, (length - 1).bit_length()))


def _empty(function: Integrand) -> list[Moments]:
    zeros = (np.zeros(shape.shape, jnp.result_type(float)) for shape in function.shapes)
    return [moments(np.zeros((), zero.dtype), zero, zero) for zero in zeros]


def _accumulate(
    sampler: engine.Sampler,
    key: Numbers,
    replicate: Array,
    first_block: Array | int,
    extent: Numbers,
    total: list[Moments],
    job: _Job,
) -> list[Moments]:
    """`total`, merged with the job's blocks. `extent` is the run's whole blocks and odd rows."""
    layout, bits = job.layout, job.rows.bit_length() - 1

    def share(sampler: engine.Sampler, key: Array, first_block: Array, extent: Array) -> Any:
        # Recomputing a block in the backward pass is what keeps a gradient's memory bounded.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def summarise(index: Array) -> list[Moments]:
            word = index.astype(jnp.uint32)
            first = jnp.stack([word >> (32 - bits), word << bits])
            valid = jnp.where(
                index < extent[0], job.rows, jnp.where(index == extent[0], extent[1], 0)
            )
            results = job.function(engine.block(sampler, job.plan, key, first, job.rows))
            counted = jnp.arange(job.rows) < valid
            if job.plan.method == "antithetic":
                results = [(leaf[..., ::2] + leaf[..., 1::2]) / 2 for leaf in results]
                counted = counted[::2]
            return [moments_of(leaf, counted) for leaf in results]

        def step(state: tuple[Array, list[Moments]], _: None) -> Any:
            index, so_far = state
            return (index + 1, list(map(merge, so_far, summarise(index)))), None

        start = first_block + (layout.position() * job.blocks if layout else 0)
        state = (jnp.asarray(start, jnp.int32), _empty(job.function))
        own = jax.lax.scan(step, state, length=job.blocks)[0][1]
        if layout and layout.axes:
            return jax.lax.all_gather(own, layout.axes)
        return jax.tree.map(lambda leaf: leaf[None], own)

    key = key_words(jnp.asarray(key))
    if job.plan.method in ("sobol", "lhs"):
        key = derived_key(key, replicate)
    run = layout.spread(share, by_rows=False) if layout else share
    shares = run(sampler, key, jnp.asarray(first_block), extent)
    for device in range(layout.shares if layout else 1):
        total = list(map(merge, total, jax.tree.map(lambda leaf, at=device: leaf[at], shares)))
    return total


_accumulate_compiled = jax.jit(_accumulate, static_argnames="job")


def _run_traced(
    sampler: engine.Sampler, key: Any, replicates: int, calls: int, extent: Any, job: _Job
) -> list[tuple[Array, Array]]:
    def run(replicate: Array) -> list[Moments]:
        def call(total: list[Moments], first: Array) -> tuple[list[Moments], None]:
            return _accumulate(sampler, key, replicate, first, extent, total, job), None

        step = jax.checkpoint(call, prevent_cse=False) if calls > 1 else call
        return jax.lax.scan(step, _empty(job.function), job.stride * jnp.arange(calls))[0]

    return [_estimate(runs) for runs in jax.lax.map(run, jnp.arange(replicates))]


def _run_with_progress(
    sampler: engine.Sampler, key: Any, replicates: int, length: int, extent: Any, job: _Job
) -> list[tuple[Array, Array]]:
    runs = []
    # `disable=None` shows the bar on a terminal only.
    with tqdm(
        total=replicates * length,
        unit=" vectors",
        unit_scale=True,
        disable=None,
        delay=_QUIET_SECONDS,
        leave=False,
    ) as bar:
        for replicate in range(replicates):
            total = _empty(job.function)
            for first in range(0, -(-length // job.rows), job.stride):
                total = _accumulate_compiled(sampler, key, replicate, first, extent, total, job=job)
                total = jax.device_get(total)
                bar.update(min(job.stride * job.rows, length - first * job.rows))
            runs.append(total)
    estimates = [_estimate(run) for run in jax.tree.map(lambda *leaves: np.stack(leaves), *runs)]
    if not all(np.isfinite(mean).all() for mean, _ in estimates):
        warn(
            "`f` returned NaN or inf for some vectors, so its mean is not a number. "
            "Find them by applying `f` to `sample(key, n)`."
        )
    return estimates


@jax.jit
def _estimate(runs: Moments) -> tuple[Array, Array]:
    """The mean and its standard error, from moments with a leading axis of replicates."""
    means, count = runs.mean.value, len(runs.mean.value)
    if count == 1:
        rows = runs.size.value[0]
        variance = runs.squares.value[0] / (rows - 1) / rows
    else:
        # Dividing by count - 3, not count - 1, gives error / stderr the unit variance that
        # Student's t lacks; two standard errors then cover 95%.
        variance = jnp.var(means, axis=0, ddof=3) / count
    stderr = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return means.mean(axis=0), stderr
