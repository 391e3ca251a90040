"""Saying exactly why a target correlation cannot be met."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxpoly._labels import Names
from jaxpoly._matching.matrices import bounds_of_pairs
from jaxpoly._matching.measure import Measure
from jaxpoly._matrices.factor import tolerance

_MOST_PAIRS_LISTED = 5
_MOST_VARIABLES_LISTED = 10
REPAIR = "`RandomVector(..., repair=True)` builds the closest vector that exists."


class UnattainablePair(NamedTuple):
    """Two variables whose target lies outside the range that they can attain."""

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
        self.cause = cause
        self.variables = variables
        self.pairs = pairs
        self.least_eigenvalue = least_eigenvalue


def pair_error(
    measure: Measure, kind: str, names: Names, target: np.ndarray, met: np.ndarray
) -> InfeasibleCorrelationError:
    """For the pairs of a vector whose targets are not `met`."""
    rows, columns = np.nonzero(np.triu(~met))
    constants = {name for name, varies in zip(names, measure.varies, strict=True) if not varies}

    def names_of(number: int) -> tuple[Hashable, Hashable]:
        return names[rows[number]], names[columns[number]]

    def line(pair: UnattainablePair) -> str:
        first, second = pair.names
        notes = (f"; {n!r} is constant (zero variance)" for n in pair.names if n in constants)
        return f"{first!r} and {second!r}: {target_and_range(pair)}{''.join(notes)}"

    pairs = worst_first(measure, rows, columns, target[rows, columns], names_of)
    count = "a pair" if len(pairs) == 1 else f"{len(pairs):,} pairs"
    return range_error(f"{kind.title()} correlation of {count}", pairs, line, REPAIR)


def worst_first(
    measure: Measure,
    first: np.ndarray,
    second: np.ndarray,
    target: np.ndarray,
    names_of: Callable[[int], tuple[Hashable, Hashable]],
) -> tuple[UnattainablePair, ...]:
    """These pairs with their ranges, starting with the one whose target is farthest outside."""
    lower, upper = bounds_of_pairs(measure, first, second)
    excess = np.maximum(lower - target, target - upper)
    return tuple(
        UnattainablePair(names_of(int(k)), float(target[k]), float(lower[k]), float(upper[k]))
        for k in np.argsort(-excess, kind="stable")
    )


def target_and_range(pair: UnattainablePair) -> str:
    """A pair's numbers as they appear in a message."""
    lower = pair.lower + 0  # turns -0.0 into 0.0
    return f"target {pair.target:.7g}, attainable range [{lower:.6f}, {pair.upper:.6f}]"


def range_error(
    subject: str,
    pairs: tuple[UnattainablePair, ...],
    line: Callable[[UnattainablePair], str],
    way_out: str,
) -> InfeasibleCorrelationError:
    """An error that holds all of `pairs`, and has a `line` for each of the first few."""
    worst = pairs[:_MOST_PAIRS_LISTED]
    heading = f"The target {subject} is outside what the marginals can attain"
    if len(worst) < len(pairs):
        heading += f"; the worst {len(worst)}"
    lines = "".join(f"  {line(pair)}\n" for pair in worst)
    message = f"{heading}:\n{lines}Choose a target in the range, or another `kind`; or {way_out}"
    variables = tuple(dict.fromkeys(name for pair in worst for name in pair.names))
    return InfeasibleCorrelationError(message, "pair", variables, pairs)


def matrix_error(
    normal: np.ndarray, target: np.ndarray, names: Names
) -> InfeasibleCorrelationError:
    """For an R_Z that is not positive semidefinite: through the target's fault, or only its own."""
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
    return float(values[0]), most_involved(vectors[:, 0] ** 2, names)


def most_involved(weights: np.ndarray, names: Names) -> Names:
    """The names with at least a tenth of the greatest weight, heaviest first."""
    shares = np.round(weights / weights.sum(), 9)  # so that rounding errors do not break ties
    heaviest = np.argsort(-shares, kind="stable")[:_MOST_VARIABLES_LISTED]
    return tuple(names[i] for i in heaviest if shares[i] >= shares.max() / 10)
