"""Each variable's share in a failure. Both measures are FORM's α² for a plane, if independent."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpoly._reliability.limit_state import LimitState
from jaxpoly._reliability.strategy import AROUND_DESIGN_POINTS, PLAIN, Outcome

Shares = Float[np.ndarray, " d"]


def importances(state: LimitState, outcome: Outcome) -> Shares:
    by_slope = outcome.points and outcome.method in (AROUND_DESIGN_POINTS, PLAIN)
    return _at_design_points(outcome) if by_slope else _among_failures(state, outcome)


def _at_design_points(outcome: Outcome) -> Shares:
    """The squared slopes in the variables' own scores, which do not depend on their order."""
    squares = np.array([point.by_score for point in outcome.points]) ** 2
    chances = special.softmax(special.log_ndtr([-point.beta for point in outcome.points]))
    return chances @ (squares / squares.sum(axis=1, keepdims=True))


def _among_failures(state: LimitState, outcome: Outcome) -> Shares:
    """How far the mean and the variance of each score move, given a failure."""
    if not len(outcome.failures):
        return np.full(state.size, np.nan)
    shares = outcome.weights / outcome.weights.sum()
    mean = square = np.zeros(state.size)
    for start in range(0, len(shares), state.rows):
        rows = slice(start, start + state.rows)
        scores, _ = state.scores_and_values(outcome.failures[rows])
        mean, square = mean + shares[rows] @ scores, square + shares[rows] @ scores**2
    moved = mean**2 + abs(square - mean**2 - 1)
    # Summed over many idle variables, the noise in a variance would outweigh the few that matter.
    clear = np.maximum(moved - 2 * np.sqrt(2 * shares @ shares), 0)
    return clear / clear.sum() if clear.any() else moved / moved.sum()
