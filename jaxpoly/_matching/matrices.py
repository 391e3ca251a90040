"""A measure applied to whole matrices."""

import numpy as np

from jaxpoly._labels import Names
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matrices.tiles import over_pairs
from jaxpoly._numerics.arrays import Indices, Matrix, Reals
from jaxpoly._numerics.checks import refuse_gradient

_PAIRS_AT_ONCE = 1024
_TOO_EXTREME = (
    "has so extreme a shape, and is so strongly correlated with another such variable, that the "
    "match has no gradient in the marginals' parameters. Give the marginal as "
    "`from_transform(family.from_normal)`, which has one and takes longer to compile."
)


def matched(measure: Measure, target: Matrix) -> Solution:
    """R_Z, pair by pair. It need not be a correlation matrix."""
    return Solution(*over_pairs(measure.solve, target, measure))


def matched_leanly(measure: Measure, target: Matrix, names: Names) -> Solution:
    """As `matched`, but it refuses a rarely needed gradient that would be slow to compile.

    Nothing is gained for a caller that goes on to differentiate the measure's curves, as a repair
    does. `benchmarks/ways_matching.py` compares the two.
    """
    lean = measure.lean_solver()
    if lean is None:
        return matched(measure, target)
    normal, met, has_derivative = over_pairs(lean.solve, target, measure)
    refused = ~has_derivative.all(axis=0)
    messages = tuple(f"{name!r} {_TOO_EXTREME}" for name in names)
    return Solution(refuse_gradient(normal, lean.of_marginals, refused, messages), met)


def implied(measure: Measure, normal: Matrix) -> Matrix:
    """The correlation matrix that R_Z gives."""

    def of_pairs(rows: Indices, columns: Indices, entries: Reals) -> list[Reals]:
        return [measure.implied(rows, columns, entries)]

    (corr,) = over_pairs(of_pairs, normal, measure)
    return corr


def bounds(measure: Measure) -> tuple[Matrix, Matrix]:
    """The least and the greatest correlation of every pair."""

    def of_pairs(rows: Indices, columns: Indices, _: Reals) -> tuple[Reals, Reals]:
        return measure.bounds(rows, columns)

    d = len(measure.varies)
    lower, upper = over_pairs(of_pairs, np.broadcast_to(0.0, (d, d)), measure)
    return lower, upper


def bounds_of_pairs(
    measure: Measure, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `bounds`, for a concrete list of pairs. It may run to millions, so they go in batches."""
    lower, upper = np.empty(len(first)), np.empty(len(first))
    for start in range(0, len(first), _PAIRS_AT_ONCE):
        batch = slice(start, start + _PAIRS_AT_ONCE)
        lower[batch], upper[batch] = measure.bounds(first[batch], second[batch])
    return lower, upper
