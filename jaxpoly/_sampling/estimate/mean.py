"""The statistic of `expect`: a mean with its standard error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxpoly._errors import warn
from jaxpoly._sampling.estimate.error import UNSEEN, Summary, summary
from jaxpoly._sampling.estimate.moments import Moments, merge, moments_of, no_moments
from jaxpoly._sampling.estimate.statistic import Run, Statistic, Stream
from jaxpoly._sampling.estimate.tails import heavy_powers, lanes_for, peaks_of

Results = list[Float[Array, "..."]]


class Estimate(NamedTuple):
    """What `expect` returns. Both fields have the structure of the function's result.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> mean, stderr = jp.RandomVector([stats.expon()]).expect(lambda x: x[0], 0, 10**6)
        >>> print(f"{mean:.2f} ± {stderr:.3f}")
        1.00 ± 0.001
    """

    mean: PyTree[Array]
    stderr: PyTree[Array]


class Mean(Statistic):
    """Its state is the running `Moments` of each leaf of the function's result."""

    def empty(self, stream: Stream) -> list[Moments]:
        shapes = (leaf.shape for leaf in stream.function.shapes)
        return [no_moments(shape, lanes_for(shape) if stream.can_warn else 0) for shape in shapes]

    def update(
        self, stream: Stream, state: list[Moments], results: Results, weights: Array, turn: Array
    ) -> list[Moments]:
        if stream.method == "antithetic":
            results, weights = _of_mirrored_pairs(results, weights)

        def updated(so_far: Moments, values: Array) -> Moments:
            new = moments_of(values, weights)
            if lanes := so_far.peaks.shape[-1]:
                peaks = peaks_of(values, weights != 0, lanes, turn, stream.method == "sobol")
                new = new._replace(peaks=peaks)
            return merge(so_far, new)

        return list(map(updated, state, results))

    def merge(self, first: list[Moments], second: list[Moments]) -> list[Moments]:
        return list(map(merge, first, second))

    def result(self, stream: Stream, states: list[Moments], run: Run) -> Estimate:
        count = run.length // 2 if stream.method == "antithetic" else run.length * run.replicates
        leaves = zip(states, stream.function.responses, run.varies, strict=True)
        found = [
            summary(moments, count, response, run.jumps, varies)
            for moments, response, varies in leaves
        ]
        if stream.can_warn:
            _warn_of_heavy_tails(stream, found, states, count)
            _warn_of_nan(stream, found)
            _warn_of_unseen_events(stream, found, count)
        as_result = stream.function.structure.unflatten
        return Estimate(as_result([x.mean for x in found]), as_result([x.stderr for x in found]))


def _of_mirrored_pairs(results: Results, weights: Array) -> tuple[Results, Array]:
    """The mean of each pair of rows, which is independent of the other pairs', and its weight."""
    totals = weights[::2] + weights[1::2]
    second_share = weights[1::2] / jnp.where(totals > 0, totals, 1)
    means = [x[..., ::2] + second_share * (x[..., 1::2] - x[..., ::2]) for x in results]
    return means, totals / 2


def _warn_of_nan(stream: Stream, found: list[Summary]) -> None:
    if not all(np.isfinite(leaf.mean).all() for leaf in found):
        warn(
            "`f` returned NaN or inf for some draws, so its mean is not a number. "
            f"Find them by applying `f` to `sample(key, n)`.{stream.function.nan_hint}"
        )


def _warn_of_unseen_events(stream: Stream, found: list[Summary], count: int) -> None:
    if names := _named(stream, [np.asarray(leaf.unseen) for leaf in found]):
        draws = "pairs" if stream.method == "antithetic" else "draws"
        warn(
            f"{names} had the same value for all {count:,} {draws}. An event that no "
            f"draw hits may still have a probability of up to {min(UNSEEN / count, 1):.2g} "
            "(3 / n, with 95% confidence). Raise n to see it."
        )


def _warn_of_heavy_tails(
    stream: Stream, found: list[Summary], states: list[Moments], count: int
) -> None:
    powers = [
        heavy_powers(np.asarray(moments.peaks), np.asarray(estimate.mean), count)
        for moments, estimate in zip(states, found, strict=True)
    ]
    if names := _named(stream, [np.asarray(leaf < np.inf) for leaf in powers]):
        power = min(np.min(leaf, initial=np.inf) for leaf in powers)
        warn(
            f"The tail of {names} is too heavy for an error bar: among these draws, the chance of "
            f"a value beyond t falls only as t^-{power:.1f}, and a variance needs more than t^-2. "
            "The mean may be off by many times `stderr`, or not exist. Cap the values, as with "
            "`jnp.minimum`, or use a quantile. If the tail thins further out, raise n."
        )


def _named(stream: Stream, flagged: list[np.ndarray]) -> str:
    """The first flagged entry of each leaf of the result, as the user would write it."""
    names = []
    for path, flags in jax.tree.leaves_with_path(stream.function.structure.unflatten(flagged)):
        if flags.any():
            index = np.argwhere(flags)[0].tolist() if flags.ndim else ""
            names.append(f"`f(x){jax.tree_util.keystr(path)}{index}`")
    return ", ".join(names)
