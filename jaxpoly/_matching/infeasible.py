"""Saying exactly why a target correlation cannot be met."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg

from jaxpoly._errors import listed
from jaxpoly._labels import Names
from jaxpoly._matching.matrices import bounds_of_pairs
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matrices.factor import tolerance
from jaxpoly._matrices.target import require_pairs
from jaxpoly._numerics.arrays import Flag, Matrix
from jaxpoly._numerics.checks import must_raise, require

_T = TypeVar("_T")
_LISTED = 5
REPAIR = "`RandomVector(..., repair=True)` builds the closest vector that exists."


class UnattainablePair(NamedTuple):
    names: tuple[Hashable, Hashable]
    target: float
    lower: float
    upper: float


class InfeasibleCorrelationError(ValueError):
    """No random vector with these marginals and this copula has the target correlation.

    Attributes:
        cause: `"pair"` if a pair's target is outside its attainable range; `"target"` if the
            target is no correlation matrix; `"normal"` if it is one, but its R_Z is not.
        pairs: For `"pair"`, each such pair, worst first, with `names`, `target`, `lower`, `upper`.
        variables: The names of the variables most involved.
        least_eigenvalue: Of the matrix that fails; None for `"pair"`, and with `complete=True`.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> try:
        ...     jp.RandomVector({"a": stats.lognorm(1), "b": stats.lognorm(1)}, -0.5)
        ... except jp.InfeasibleCorrelationError as error:
        ...     print(error.cause, error.variables, round(error.pairs[0].lower, 4))
        pair ('a', 'b') -0.3679
    """

    def __init__(
        self,
        message: str,
        cause: str = "pair",
        variables: Names = (),
        pairs: tuple[UnattainablePair, ...] = (),
        least_eigenvalue: float | None = None,
    ):
        super().__init__(message)
        self.cause, self.variables, self.pairs = cause, variables, pairs
        self.least_eigenvalue = least_eigenvalue


def require_met(
    measure: Measure, kind: str, names: Names, target: Matrix, solution: Solution
) -> Matrix:
    """R_Z, if every pair's target is within its range."""
    normal, met = solution
    if must_raise(met):
        raise _pair_error(measure, kind, names, target, met)
    problem = (
        "have a target correlation outside the range that their marginals can attain. "
        f"`corr_bounds` gives the range, and {REPAIR}"
    )
    return require_pairs(normal, met, names, problem)


def require_valid(value: _T, valid: Flag, names: Names, target: Matrix, normal: Matrix) -> _T:
    """`value`, if R_Z is `valid`."""
    if must_raise(valid):
        raise _matrix_error(np.asarray(normal), np.asarray(target), names)
    message = (
        f"The normal-space correlation matrix R_Z of {listed(names, 10)} is not positive "
        "semidefinite: the target is no correlation matrix, or these marginals cannot have it. "
        "Pairs that a dict leaves out are taken as 0, unless `complete=True`. "
        f"Build the vector outside `jit` for the details. {REPAIR}"
    )
    return require(value, valid, message)


def _pair_error(
    measure: Measure, kind: str, names: Names, target: Any, met: Any
) -> InfeasibleCorrelationError:
    rows, columns = np.nonzero(np.triu(~met))
    pairs = worst_first(
        measure, rows, columns, target[rows, columns], lambda k: (names[rows[k]], names[columns[k]])
    )
    constants = {name for name, varies in zip(names, measure.varies, strict=True) if not varies}

    def line(pair: UnattainablePair) -> str:
        notes = (f"; {n!r} is constant (zero variance)" for n in pair.names if n in constants)
        return f"{pair.names[0]!r} and {pair.names[1]!r}: {target_and_range(pair)}{''.join(notes)}"

    count = "a pair" if len(pairs) == 1 else f"{len(pairs):,} pairs"
    return range_error(f"{kind.title()} correlation of {count}", pairs, line, REPAIR)


def worst_first(
    measure: Measure,
    first: np.ndarray,
    second: np.ndarray,
    wanted: np.ndarray,
    names_of: Callable[[int], tuple[Hashable, Hashable]],
) -> tuple[UnattainablePair, ...]:
    lower, upper = bounds_of_pairs(measure, first, second)
    return tuple(
        UnattainablePair(names_of(int(k)), *(float(a[k]) for a in (wanted, lower, upper)))
        for k in np.argsort(-np.maximum(lower - wanted, wanted - upper), kind="stable")
    )


def target_and_range(pair: UnattainablePair) -> str:
    return f"target {pair.target:.7g}, attainable range [{pair.lower + 0:.6f}, {pair.upper:.6f}]"


def range_error(
    subject: str,
    pairs: tuple[UnattainablePair, ...],
    line: Callable[[UnattainablePair], str],
    way_out: str,
) -> InfeasibleCorrelationError:
    message = (
        f"The target {subject} is outside what the marginals can attain"
        + f"; the worst {_LISTED}" * (len(pairs) > _LISTED)
        + "".join([":\n", *(f"  {line(pair)}\n" for pair in pairs[:_LISTED])])
        + f"Choose a target in the range, or another `kind`; or {way_out}"
    )
    worst = tuple(dict.fromkeys(name for pair in pairs[:_LISTED] for name in pair.names))
    return InfeasibleCorrelationError(message, "pair", worst, pairs)


def _matrix_error(
    normal: np.ndarray, target: np.ndarray, names: Names
) -> InfeasibleCorrelationError:
    least, involved = worst_direction(target, names)
    if least < -tolerance(target):
        cause = "target"
        opening = "The target is not a valid correlation matrix, whatever the marginals: it"
    else:
        cause = "normal"
        opening = (
            "The target is a valid correlation matrix and each pair is attainable, but the "
            "normal-space matrix R_Z that these marginals need for it"
        )
        least, involved = worst_direction(normal, names)
    message = (
        f"{opening} is not positive semidefinite (least eigenvalue {least:.6g}). "
        f"The variables most involved are {', '.join(map(repr, involved))}. "
        f"Weaken their correlations; or {REPAIR}"
    )
    return InfeasibleCorrelationError(message, cause, involved, least_eigenvalue=least)


def worst_direction(matrix: np.ndarray, names: Names) -> tuple[float, Names]:
    """The least eigenvalue, and the variables that weigh most in its eigenvector."""
    values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, 0))
    return float(values[0]), weightiest(vectors[:, 0] ** 2, names)


def weightiest(weights: np.ndarray, names: Names) -> Names:
    weights = np.round(weights / weights.sum(), 9)
    order = np.argsort(-weights, kind="stable")[: 2 * _LISTED]
    return tuple(names[i] for i in order if weights[i] >= weights.max() / 10)
