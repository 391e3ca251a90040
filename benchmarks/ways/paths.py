"""Why random paths are drawn in tiles of time, and not whole as other designs are."""

import functools
from collections.abc import Callable

import jax

import jaxpoly as jp
from benchmarks.common import best, dense_target, mixed_marginals, size
from jaxpoly._sampling.designs import Design
from jaxpoly._sampling.keys import words
from jaxpoly._sampling.paths import PathSampler
from jaxpoly._sampling.sampler import Sampler

Measure = Callable[[], float]


def _seconds(rows: Callable[..., jax.Array]) -> float:
    target = dense_target(5)
    path = jp.RandomSeries(mixed_marginals(5), [target, 0.6 * target]).over(size(10**6, 100))
    draw = jax.jit(lambda sampler, key: rows(sampler, Design("random"), key, words(0), 4))
    return best(lambda: draw(path._sampler, words(0)))


def cases() -> list[tuple[str, str, Measure, str, Measure]]:
    in_tiles, whole = (functools.partial(_seconds, x.rows) for x in (PathSampler, Sampler))
    return [("Four paths of a million steps", "in tiles", in_tiles, "whole", whole)]
