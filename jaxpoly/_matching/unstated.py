"""Pairs with no stated correlation, which get the R_Z of greatest determinant."""

import numpy as np

from jaxpoly._errors import listed
from jaxpoly._labels import Names
from jaxpoly._matching.infeasible import REPAIR, InfeasibleCorrelationError, weightiest
from jaxpoly._matrices.completion import Completion, Pattern, completed
from jaxpoly._numerics.arrays import Matrix
from jaxpoly._numerics.checks import must_raise, require
from jaxpoly._numerics.precision import namespace

TAKEN_AS_ZERO = (
    "Pairs that are not stated were taken as 0; `complete=True` gives them values that suit the "
    "stated ones."
)
_AT_THE_LIMIT = (
    "The stated correlations are so close to the limit of what can exist that the search for the "
    "unstated ones did not settle. Weaken them a little, for example by a factor of 0.999."
)


def filled(
    pairwise: Matrix, target: Matrix, gaps: Pattern, names: Names, *, repair: bool
) -> Matrix:
    """R_Z with its gaps filled. With `repair`, it is left invalid if no filling is valid."""
    completion = completed(pairwise, ~gaps)
    normal = completion.matrix
    if not repair:
        if must_raise(~completion.impossible):
            raise _no_completion(completion, target, gaps, names)
        message = (
            f"No values for the unstated pairs of {listed(names, 10)} make the stated ones "
            f"possible. Build the vector outside `jit` for the details. {REPAIR}"
        )
        normal = require(normal, ~completion.impossible, message)
    spoilt = ~namespace(pairwise).isfinite(pairwise).all()  # by a check that has its own message
    settled = completion.found | completion.impossible | spoilt
    return require(normal, settled, _AT_THE_LIMIT)


def _no_completion(
    failure: Completion, target: Matrix, gaps: Pattern, names: Names
) -> InfeasibleCorrelationError:
    cause, why = "normal", "these marginals cannot have them all under a Gaussian copula"
    if (of_target := completed(np.asarray(target), ~np.asarray(gaps))).impossible:
        cause, why, failure = "target", "they contradict one another", of_target
    involved = weightiest(np.asarray(failure.blame), names)
    message = (
        f"No values for the unstated pairs make the stated correlations possible: {why}. The "
        f"variables most involved are {listed(involved, 10)}. Weaken their correlations; or "
        f"{REPAIR}"
    )
    return InfeasibleCorrelationError(message, cause, involved)
