"""Why there are two ways to match a matrix: the lean one's first gradient compiles sooner."""

import time
from collections.abc import Callable

import jax

from benchmarks.common import once
from jaxpoly import families
from jaxpoly._matching.matrices import matched, matched_leanly
from jaxpoly._vector.pairs import read_problem

Seconds = Callable[[], float]


def first_gradient(*, lean: bool) -> float:
    """CPU seconds to trace, compile and run the gradient of one ρz in a marginal's shape."""

    def normal_corr(shape: float) -> jax.Array:
        names, measure, target = read_problem([families.Pareto(shape)] * 2, 0.4, "pearson")
        solution = matched_leanly(measure, target, names) if lean else matched(measure, target)
        return solution.normal[0, 1]

    jax.clear_caches()
    seconds, _ = once(lambda: jax.jit(jax.grad(normal_corr))(5.0), time.process_time)
    return seconds


def cases() -> list[tuple[str, str, Seconds, str, Seconds]]:
    return [
        (
            "The first gradient of a Pearson match in a family's shape",
            "without the patch's derivative in the shape",
            lambda: first_gradient(lean=True),
            "with it",
            lambda: first_gradient(lean=False),
        )
    ]
