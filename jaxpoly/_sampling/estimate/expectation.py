"""The mean of a function of the vector, with its standard error, in bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Sharding
from jaxtyping import Array, PyTree
from tqdm import tqdm

from jaxpoly._errors import warn
from jaxpoly._native.library import warn_if_missing
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.checks import whole_number
from jaxpoly._numerics.loops import repeat
from jaxpoly._numerics.meshes import mesh_of
from jaxpoly._numerics.precision import if_concrete, runs_now, standard_promotion
from jaxpoly._sampling import engine
from jaxpoly._sampling.designs import design
from jaxpoly._sampling.devices import Layout, layout_of
from jaxpoly._sampling.estimate.error import UNSEEN, Summary, summary
from jaxpoly._sampling.estimate.integrand import Integrand, traced
from jaxpoly._sampling.estimate.job import Inputs, Job, accumulate, nothing
from jaxpoly._sampling.estimate.moments import Moments
from jaxpoly._sampling.estimate.program import Response
from jaxpoly._sampling.estimate.tails import heavy_powers
from jaxpoly._sampling.gradients import minding_jumps, watched
from jaxpoly._sampling.keys import Key, checked_key
from jaxpoly._tables.stack import Stack

_REPLICATES = 8  # few, since Sobol's error falls faster within one than across several
_VALUES_PER_CALL = 2**25  # between updates of the progress bar
_BLOCKS_PER_CHECKPOINT = 2**12  # a backward pass keeps a few numbers for each of so many
_MOST_BLOCKS = 2**31 - 1  # in a replicate; they are counted in int32
_RESULTS_PER_BLOCK = 2**22
_MOST_CPU_ROWS = 2**12  # past this, XLA shares out each sum among threads, which costs more
_SHORT_RUN = 2**17  # rows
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


def expect(
    sampler: engine.Sampler,
    f: Callable[[Array], Any],
    key: Key,
    n: int,
    batch_size: int | None,
    method: str,
    sharding: Sharding | None,
) -> Estimate:
    n = whole_number(n, "n")
    if batch_size is not None:
        batch_size = whole_number(batch_size, "batch_size", least=1)
    # `f` is traced here alone, under the user's own promotion settings.
    vector = jax.ShapeDtypeStruct((sampler.dependence.size,), jnp.result_type(float))
    layout, key = layout_of(sharding), checked_key(key)
    # Where each device takes its own rows, the program must not be tied to the user's whole mesh.
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ()) if layout else mesh_of(key)):
        function, constants = traced(f, vector)
    replicates = _REPLICATES if method in ("sobol", "lhs") else 1
    group = 2 if method == "antithetic" else replicates  # n is rounded up to a multiple of this
    if n < 2 * group:
        raise ValueError(f"A standard error with method={method!r} needs n ≥ {2 * group}; got {n}.")
    length = -(-n // group) * group // replicates
    rows, part = _block_rows(function, sampler, length, batch_size, layout)
    if length > (most := rows * _MOST_BLOCKS):
        raise ValueError(
            f"`n` must be at most {most * replicates:,} here, not {n:,}: `expect` takes at most "
            f"{_MOST_BLOCKS * replicates:,} batches, of {rows:,} vectors each. Split the run over "
            "several keys, or raise `batch_size`."
        )

    warn_if_missing(n * sampler.dependence.size)
    job = Job(function, design(method, length), replicates, rows, part, layout)
    extent = np.array(divmod(length, rows), dtype=np.int32)
    sampler = sampler._replace(dependence=minding_jumps(*sampler))
    inputs = Inputs(sampler, constants, key, extent)
    run = _run_with_progress if runs_now(inputs) else _run_traced
    with jax.transfer_guard("allow"):  # only seeds, counters and moments travel
        varies = function.reached_by(_varying(sampler.tables, vector.shape))
        found = standard_promotion(run)(job, inputs, length, varies)
    means, errors = [leaf.mean for leaf in found], [leaf.stderr for leaf in found]
    return Estimate(function.structure.unflatten(means), function.structure.unflatten(errors))


def _varying(tables: Stack, shape: tuple[int, ...]) -> np.ndarray:
    """Which variables are not known to be constants."""

    def flags(support: AnyArray, which: AnyArray) -> np.ndarray:
        low, high = np.asarray(support)[np.asarray(which, int)].T
        return low != high

    return np.broadcast_to(if_concrete(flags, tables.support, tables.which, otherwise=True), shape)


def _block_rows(
    function: Integrand,
    sampler: engine.Sampler,
    length: int,
    most: int | None,
    layout: Layout | None,
) -> tuple[int, int]:
    """The rows to draw at once, and to give to `f` at once. Both are powers of two."""
    on_cpu = jax.default_backend() == "cpu"
    if most is None:
        values = engine.CPU_BLOCK if on_cpu else engine.ACCELERATOR_BLOCK
        results = sum(math.prod(shape.shape) for shape in function.shapes)
        most = min(sampler.block_rows(values), _RESULTS_PER_BLOCK // max(results, 1))
    share = -(-length // (layout.shares if layout else 1))
    rows = 1 << max(1, min(most.bit_length() - 1, (share - 1).bit_length()))
    part = min(rows, _MOST_CPU_ROWS) if on_cpu else rows
    # Short runs draw a part at a time, so that they all share one program.
    return (rows if share > _SHORT_RUN else part), part


def _run_traced(job: Job, inputs: Inputs, length: int, varies: list[np.ndarray]) -> list[Summary]:
    """The whole run as one program, which can be differentiated."""
    blocks, starts = job.split(length, _BLOCKS_PER_CHECKPOINT)
    steps = Response.JUMP in job.function.responses
    job = job._replace(weighted=steps or inputs.sampler.tables.has_jumps)

    def replicate(inputs: Inputs, number: Array) -> list[Moments]:
        def call(index: Array, total: list[Moments]) -> list[Moments]:
            return accumulate(job, inputs, number, index * starts.step, blocks, total)

        step = jax.checkpoint(call, prevent_cse=False) if len(starts) > 1 else call
        return repeat(len(starts), step, nothing(job))

    def run(inputs: Inputs) -> list[Summary]:
        runs = jax.lax.map(functools.partial(replicate, inputs), jnp.arange(job.replicates))
        return _summaries(job, inputs, runs, length, varies)

    with jax.sharding.use_abstract_mesh(mesh_of(inputs)):
        return jax.jit(run)(_warning_of_steps(job.function, inputs))


def _warning_of_steps(function: Integrand, inputs: Inputs) -> Inputs:
    """Weights give the gradient of a step in the correlation, but in nothing else."""

    def check(moving: list[bool]) -> None:
        count = len(inputs.constants)
        if Response.JUMP in function.responses_to(moving[:count], vector=any(moving[count:])):
            warn(
                "`f` compares or rounds a number that depends on the parameters being "
                "differentiated. If `f` jumps there, as an indicator does, the gradient leaves out "
                "the jump, except in the correlation. Smooth the step with `jax.nn.sigmoid`; if "
                "there is only a kink, write it with `jnp.maximum` or `jnp.clip`."
            )

    constants, tables = watched((inputs.constants, inputs.sampler.tables), check)
    return inputs._replace(constants=constants, sampler=inputs.sampler._replace(tables=tables))


@functools.lru_cache(maxsize=128)  # bounded, since a function with a callback is new each time
def _compiled(job: Job) -> Callable[..., list[Moments]]:
    return jax.jit(functools.partial(accumulate, job))


def _run_with_progress(
    job: Job, inputs: Inputs, length: int, varies: list[np.ndarray]
) -> list[Summary]:
    """The run as a series of calls, between which a bar is updated and Ctrl-C is heard."""
    blocks, starts = job.split(length, _VALUES_PER_CALL // (job.rows * inputs.sampler.breadth))
    job = job._replace(watches_tails=True)
    call, runs = _compiled(job), []
    # `disable=None` shows the bar on a terminal only.
    with tqdm(
        total=job.replicates * length,
        unit=" vectors",
        unit_scale=True,
        disable=None,
        delay=_QUIET_SECONDS,
        leave=False,
    ) as bar:
        for replicate in range(job.replicates):
            total = nothing(job)
            for first in starts:
                total = jax.device_get(call(inputs, replicate, first, blocks, total))
                bar.update(min(starts.step * job.rows, length - first * job.rows))
            runs.append(total)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    found = _summaries(job, inputs, stacked, length, varies)
    _warn_of_tails(found, stacked, job, length)
    _warn_of(found, job, length)
    return found


def _summaries(
    job: Job, inputs: Inputs, runs: list[Moments], length: int, varies: list[np.ndarray]
) -> list[Summary]:
    jumps = inputs.sampler.tables.has_jumps
    return [
        summary(leaf, job.count(length), response, jumps, flags)
        for leaf, response, flags in zip(runs, job.function.responses, varies, strict=True)
    ]


def _warn_of(found: list[Summary], job: Job, length: int) -> None:
    if not all(np.isfinite(leaf.mean).all() for leaf in found):
        warn(
            "`f` returned NaN or inf for some vectors, so its mean is not a number. "
            f"Find them by applying `f` to `sample(key, n)`.{job.function.nan_hint}"
        )
    if names := _named(job, [np.asarray(leaf.unseen) for leaf in found]):
        count, draws = job.count(length), "pairs" if job.plan.method == "antithetic" else "draws"
        warn(
            f"{names} had the same value for all {count:,} {draws}. An event that no "
            f"draw hits may still have a probability of up to {min(UNSEEN / count, 1):.2g} "
            "(3 / n, with 95% confidence). Raise n to see it."
        )


def _warn_of_tails(found: list[Summary], runs: list[Moments], job: Job, length: int) -> None:
    powers = [
        heavy_powers(np.asarray(leaf.peaks), np.asarray(estimate.mean), job.count(length))
        for leaf, estimate in zip(runs, found, strict=True)
    ]
    if names := _named(job, [np.asarray(leaf < np.inf) for leaf in powers]):
        power = min(np.min(leaf, initial=np.inf) for leaf in powers)
        warn(
            f"The tail of {names} is too heavy for an error bar: among these draws, the chance of "
            f"a value beyond t falls only as t^-{power:.1f}, and a variance needs more than t^-2. "
            "The mean may be off by many times `stderr`, or not exist. Cap the values, as with "
            "`jnp.minimum`, or use a quantile. If the tail thins further out, raise n."
        )


def _named(job: Job, flagged: list[np.ndarray]) -> str:
    """The first flagged entry of each leaf of the result, as the user would write it."""
    return ", ".join(
        f"`f(x){jax.tree_util.keystr(path)}{_first(flags)}`"
        for path, flags in jax.tree.leaves_with_path(job.function.structure.unflatten(flagged))
        if flags.any()
    )


def _first(flags: AnyArray) -> str:
    return str(np.argwhere(flags)[0].tolist()) if flags.ndim else ""
