"""Pairs with no stated correlation, which get the R_Z of greatest determinant."""

import numpy as np

from jaxpoly._errors import listed
from jaxpoly._labels import Names
from jaxpoly._matching.infeasible import REPAIR, InfeasibleCorrelationError, most_involved
from jaxpoly._matrices.completion.result import Pattern
from jaxpoly._matrices.completion.solve import completed
from jaxpoly._matrices.factor import tolerance
from jaxpoly._numerics.arrays import Matrix
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.precision import namespace

TAKEN_AS_ZERO = (
    "Pairs that are not stated were taken as 0; `complete=True` gives them values that suit the "
    "stated ones."
)
_AT_THE_LIMIT = (
    "The stated correlations are so close to the limit of what can exist that the search for the "
    "unstated ones did not settle. Weaken them a little, for example by a factor of 0.999."
)


def filled(pairwise: Matrix, gaps: Pattern) -> Matrix:
    """R_Z with its gaps filled. It is left invalid if no filling is valid."""
    completion = completed(pairwise, ~gaps)
    has_nan = ~namespace(pairwise).isfinite(pairwise).all()  # from a check with its own message
    settled = completion.found | completion.impossible | has_nan
    return require(completion.matrix, settled, _AT_THE_LIMIT)


def refilled(repaired: Matrix, gaps: Pattern) -> Matrix:
    """A valid R_Z with its gaps filled anew; or as it is, if that search fails."""
    xp = namespace(repaired, gaps)
    # A repair ends on the limit of what is valid, and a completion must start inside it.
    shrunk = repaired * (1 - 4 * tolerance(repaired))
    inside = xp.where(np.eye(len(repaired), dtype=bool), 1, shrunk)
    completion = completed(inside, ~gaps)
    return xp.where(completion.found, completion.matrix, repaired)


def completion_error(
    normal: np.ndarray, target: np.ndarray, gaps: np.ndarray, names: Names
) -> InfeasibleCorrelationError | None:
    """Says why no filling of the gaps is valid, if that is so."""
    failure = completed(target, ~gaps)
    of_normal = completed(normal, ~gaps)
    if not of_normal.impossible:
        return None
    if failure.impossible:
        cause = "target"
        why = "they contradict one another"
    else:
        failure = of_normal
        cause = "normal"
        why = "these marginals cannot have them all under a Gaussian copula"
    involved = most_involved(np.asarray(failure.blame), names)
    message = (
        f"No values for the unstated pairs make the stated correlations possible: {why}. The "
        f"variables most involved are {listed(involved, 10)}. Weaken their correlations; or "
        f"{REPAIR}"
    )
    return InfeasibleCorrelationError(message, cause, involved)
