"""A measure applied to whole matrices."""

import numpy as np

from jaxpoly._labels import Names
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matrices.tiles import over_pairs
from jaxpoly._numerics.arrays import Matrix
from jaxpoly._numerics.checks import refuse_gradient

_AT_ONCE = 1024
_TOO_EXTREME = (
    "has so extreme a shape, and is so strongly correlated with another such variable, that the "
    "match has no gradient in the marginals' parameters. Give the marginal as "
    "`from_transform(family.from_normal)`, which has one and takes longer to compile."
)


def matched(measure: Measure, target: Matrix) -> Solution:
    """R_Z, pair by pair. It need not be a correlation matrix."""
    return Solution(*over_pairs(measure.solve, target, measure))


def matched_leanly(measure: Measure, target: Matrix, names: Names) -> Solution:
    """As `matched`, for a caller that has no other use for the measure."""
    if (lean := measure.lean_solver()) is None:
        return matched(measure, target)
    normal, met, differentiable = over_pairs(lean.solve, target, measure)
    messages = tuple(f"{name!r} {_TOO_EXTREME}" for name in names)
    stuck = ~differentiable.all(axis=0)
    return Solution(refuse_gradient(normal, lean.of_marginals, stuck, messages), met)


def implied(measure: Measure, normal: Matrix) -> Matrix:
    return over_pairs(lambda *pairs: [measure.implied(*pairs)], normal, measure)[0]


def bounds(measure: Measure) -> tuple[Matrix, Matrix]:
    blank = np.broadcast_to(0.0, measure.varies.shape * 2)
    lower, upper = over_pairs(
        lambda rows, columns, _: measure.bounds(rows, columns), blank, measure
    )
    return lower, upper


def bounds_of_pairs(measure: Measure, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """For a concrete list of pairs, a few at a time: it may run to millions."""
    starts = range(0, len(first), _AT_ONCE)
    parts = [measure.bounds(first[i : i + _AT_ONCE], second[i : i + _AT_ONCE]) for i in starts]
    return [np.concatenate([np.empty(0), *(part[side] for part in parts)]) for side in (0, 1)]
