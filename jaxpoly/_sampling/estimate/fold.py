"""The loop of every streamed estimate: a statistic of the draws, in bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Sharding
from jaxtyping import Array, Bool
from tqdm import tqdm

from jaxpoly._dependence.base import Copula
from jaxpoly._errors import warn
from jaxpoly._native.library import warn_if_missing
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.checks import whole_number
from jaxpoly._numerics.derivatives import watched
from jaxpoly._numerics.loops import repeat
from jaxpoly._numerics.meshes import mesh_of
from jaxpoly._numerics.precision import if_concrete, runs_now, standard_promotion
from jaxpoly._numerics.sizes import ceil_div, power_of_two_above, power_of_two_below, round_up
from jaxpoly._sampling.blocks import ACCELERATOR_BLOCK, CPU_BLOCK
from jaxpoly._sampling.devices import Layout, layout_of
from jaxpoly._sampling.engine import Shape, checked_design
from jaxpoly._sampling.estimate.integrand import Integrand, traced
from jaxpoly._sampling.estimate.job import Inputs, Job, Progress, advanced, at_start
from jaxpoly._sampling.estimate.program import Response
from jaxpoly._sampling.estimate.statistic import Run, State, Statistic, Stream
from jaxpoly._sampling.gradients import minding_jumps
from jaxpoly._sampling.keys import Key, checked_key
from jaxpoly._sampling.sampler import Sampler

_REPLICATES = 8  # few, since Sobol's error falls faster within one than across several
_VALUES_PER_CALL = 2**25  # between updates of the progress bar
_BLOCKS_PER_CHECKPOINT = 2**12  # a backward pass keeps a few numbers for each of so many
_MOST_BLOCKS = 2**31 - 1  # in a replicate; they are counted in int32
_RESULTS_PER_BLOCK = 2**22
_MOST_CPU_ROWS = 2**12  # past this, XLA shares out each sum among threads, which costs more
_SHORT_RUN = 2**17  # rows
_QUIET_SECONDS = 2  # before the progress bar appears


def fold(
    sampler: Sampler,
    shape: Shape,
    f: Callable[[Array], Any],
    statistic: Statistic,
    key: Key,
    n: int,
    batch_size: int | None,
    method: str,
    sharding: Sharding | None,
) -> Any:
    """The statistic's result for `f` of each of about `n` draws of this shape."""
    n = whole_number(n, "n")
    if batch_size is not None:
        batch_size = whole_number(batch_size, "batch_size", least=1)
    layout, key = layout_of(sharding), checked_key(key)
    # `f` is traced here alone, under the user's own promotion settings. Where each device takes its
    # own rows, the program must not be tied to the user's whole mesh.
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ()) if layout else mesh_of(key)):
        function, constants = traced(f, shape)

    replicates, length = _replicates(method, n)
    rows, part = _block_rows(function, sampler, length, batch_size, layout)
    _require_countable(n, replicates, length, rows)
    design = checked_design(sampler, method, length)
    warn_if_missing(n * sampler.dependence.size)

    sampler = sampler._replace(dependence=minding_jumps(*sampler))
    extent = np.array(divmod(length, rows), dtype=np.int32)
    inputs = Inputs(sampler, statistic, constants, key, extent)
    stream = Stream(function, method, can_warn=runs_now(inputs))
    job = Job(stream, design, replicates, rows, part, layout)
    with jax.transfer_guard("allow"):  # only seeds, counters and states travel
        run = Run(
            replicates, length, sampler.tables.has_jumps, function.reached_by(_varying(sampler))
        )
        return (_with_progress if stream.can_warn else _as_one_program)(job, inputs, run)


def _replicates(method: str, n: int) -> tuple[int, int]:
    """How many independent runs give the standard error, and the rows in each."""
    replicates = _REPLICATES if method in ("sobol", "lhs") else 1
    group = 2 if method == "antithetic" else replicates
    if n < 2 * group:
        raise ValueError(f"A standard error with method={method!r} needs n ≥ {2 * group}; got {n}.")
    return replicates, round_up(n, group) // replicates


def _block_rows(
    function: Integrand, sampler: Sampler, length: int, most: int | None, layout: Layout | None
) -> tuple[int, int]:
    """The rows to draw at once, and to give to `f` at once. Both are powers of two."""
    on_cpu = jax.default_backend() == "cpu"
    if most is None:
        results = sum(math.prod(shape.shape) for shape in function.shapes)
        in_cache = sampler.sizes.rows_in(CPU_BLOCK if on_cpu else ACCELERATOR_BLOCK)
        most = min(in_cache, _RESULTS_PER_BLOCK // max(results, 1))
    per_device = ceil_div(length, layout.shares if layout else 1)
    rows = min(power_of_two_below(max(most, 1)), power_of_two_above(per_device))
    rows = max(rows, 2)  # a mirrored pair stays together
    part = min(rows, _MOST_CPU_ROWS) if on_cpu else rows
    # Short runs draw a part at a time, so that they all share one program.
    return (rows if per_device > _SHORT_RUN else part), part


def _require_countable(n: int, replicates: int, length: int, rows: int) -> None:
    if length > (most := rows * _MOST_BLOCKS):
        raise ValueError(
            f"`n` must be at most {most * replicates:,} here, not {n:,}: an estimate takes at most "
            f"{_MOST_BLOCKS * replicates:,} batches, of {rows:,} draws each. Split the run over "
            "several keys, or raise `batch_size`."
        )


def _varying(sampler: Sampler) -> Bool[np.ndarray, " size"]:
    """Which entries of a draw are not known to be constants."""

    def by_variable(support: AnyArray, which: AnyArray) -> np.ndarray:
        low, high = np.asarray(support)[np.asarray(which, int)].T
        return low != high

    tables = sampler.tables
    varies = if_concrete(by_variable, tables.support, tables.which, otherwise=np.ones(1, bool))
    return np.resize(varies, sampler.dependence.size) & ~sampler.dependence.fixed


@standard_promotion
def _with_progress(job: Job, inputs: Inputs, run: Run) -> Any:
    """The run as a series of calls, between which a bar is updated and Ctrl-C is heard."""
    most_blocks = _VALUES_PER_CALL // (job.rows * inputs.sampler.sizes.breadth)
    blocks, first_blocks = job.calls(run.length, most_blocks)
    call, states = _compiled(job), []
    # `disable=None` shows the bar on a terminal only.
    with tqdm(
        total=job.replicates * run.length,
        unit=" draws",
        unit_scale=True,
        disable=None,
        delay=_QUIET_SECONDS,
        leave=False,
    ) as bar:
        for replicate in range(job.replicates):
            progress = at_start(job, inputs)
            for first in first_blocks:
                progress = jax.device_get(call(inputs, replicate, first, blocks, progress))
                bar.update(min(first_blocks.step * job.rows, run.length - first * job.rows))
            states.append(progress.state)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    return inputs.statistic.result(job.stream, stacked, run)


@functools.lru_cache(maxsize=128)  # bounded, since a function with a callback is new each time
def _compiled(job: Job) -> Callable[..., Progress]:
    return jax.jit(functools.partial(advanced, job))


@standard_promotion
def _as_one_program(job: Job, inputs: Inputs, run: Run) -> Any:
    """The whole run inside one compiled program, which can be differentiated."""
    function, dependence = job.stream.function, inputs.sampler.dependence
    if run.jumps or Response.JUMP in function.responses:
        if isinstance(dependence, Copula):
            job = job._replace(weighted=True)
        else:
            dependence = watched(dependence, _warn_of_unweighted_jumps)
            inputs = inputs._replace(sampler=inputs.sampler._replace(dependence=dependence))
    blocks, first_blocks = job.calls(run.length, _BLOCKS_PER_CHECKPOINT)

    def of_replicate(inputs: Inputs, replicate: Array) -> State:
        def call(index: Array, progress: Progress) -> Progress:
            return advanced(job, inputs, replicate, index * first_blocks.step, blocks, progress)

        step = jax.checkpoint(call, prevent_cse=False) if len(first_blocks) > 1 else call
        return repeat(len(first_blocks), step, at_start(job, inputs)).state

    def whole_run(inputs: Inputs) -> Any:
        states = jax.lax.map(functools.partial(of_replicate, inputs), jnp.arange(job.replicates))
        return inputs.statistic.result(job.stream, states, run)

    with jax.sharding.use_abstract_mesh(mesh_of(inputs)):
        return jax.jit(whole_run)(_warning_of_steps(function, inputs))


def _warn_of_unweighted_jumps(_: list[bool]) -> None:
    warn(
        "An estimate under conditions is being differentiated, but `f` or a variable jumps, and "
        "this gradient leaves the jumps out. For values of continuous variables, use `condition`, "
        "whose `expect` accounts for jumps in the correlation. Otherwise smooth the step."
    )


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
