"""Each variable's share in a failure: the squared slope of the failure surface in its score.

That is FORM's α² for independent variables, it does not depend on their order, and it is 0 for one
that `g` ignores. Each way of failing counts by its probability. The slope is read at the design
points if they account for the failures, and otherwise estimated from the failures themselves.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpoly._dependence.base import VectorCopula
from jaxpoly._reliability.limit_state import LimitState, PerPoint
from jaxpoly._reliability.mixture import POINTS_PER_DRAW
from jaxpoly._reliability.strategy import SUBSET, Outcome

Shares = Float[np.ndarray, " d"]

_ACCOUNTED = 0.8  # of the failures, that design points must lie toward
_NOISY = 0.1  # of all the shares together, for the error of any one
_STEP = 0.05  # in a score, for the curvature of the density
_NUDGE = 0.5  # in a score; wide enough to move a discrete variable
_NUDGED, _LEAST_NUDGED = 0.1, 4  # a share of n in calls, and a number of failures
_MOST_NUDGED_VARIABLES = 2000


def importances(state: LimitState, outcome: Outcome, rng: np.random.Generator, n: int) -> Shares:
    """Shares that sum to 1; NaN if nothing shows them."""
    if outcome.points and _accounted_for(state, outcome):
        return _at_design_points(outcome)
    if not len(outcome.failures):
        return np.full(state.size, np.nan)
    shares, is_clear = np.zeros(state.size), False
    dependence = state.model.sampler.dependence
    if isinstance(dependence, VectorCopula) and not dependence.singular:
        shares, is_clear = _from_the_density(state, outcome, rng)
    if not is_clear and state.size <= _MOST_NUDGED_VARIABLES:
        nudged = _from_nudges(state, outcome, rng, _NUDGED * n)
        shares = nudged if nudged.any() else shares
    return shares / shares.sum() if shares.any() else np.full(state.size, np.nan)


def _weights(outcome: Outcome) -> PerPoint:
    return outcome.weights / outcome.weights.sum()


def _accounted_for(state: LimitState, outcome: Outcome) -> bool:
    holds_origin = (outcome.side < 0) != state.reversed
    if holds_origin or not len(outcome.failures):
        return True
    u = np.array([point.u for point in outcome.points], np.float32)
    toward = (outcome.failures @ u.T >= (u**2).sum(axis=1) / 2).any(axis=1)
    return outcome.points[0].distance < 1 or _weights(outcome) @ toward > _ACCOUNTED


def _at_design_points(outcome: Outcome) -> Shares:
    squares = np.array([point.by_score for point in outcome.points]) ** 2
    chances = special.softmax(special.log_ndtr([-point.distance for point in outcome.points]))
    return chances @ (squares / squares.sum(axis=1, keepdims=True))


def _from_the_density(
    state: LimitState, outcome: Outcome, rng: np.random.Generator
) -> tuple[Shares, bool]:
    """Squared slopes without a call of `g`, and whether they stand clear of their noise.

    By Stein's identity, the density's pull on a score, averaged over the failures, is the surface's
    slope in that score. Where ways of failing pull apart, the excess of its variance has the rest.
    """
    weights, sums = _weights(outcome), np.zeros((3, 2, state.size))
    for start in range(0, len(weights), state.rows):
        rows = slice(start, start + state.rows)
        scores, _ = state.scores_and_values(outcome.failures[rows])
        pulls, steps = state.pulls(scores), rng.choice([-_STEP, _STEP], scores.shape)
        curvatures = (state.pulls(scores + steps) - state.pulls(scores - steps)) / (2 * steps)
        terms, own = np.stack([pulls, pulls**2 - curvatures]), weights[rows]
        sums += own @ terms, own**2 @ terms, own**2 @ terms**2
    means = sums[0]
    variances = (sums[2] - 2 * means * sums[1] + means**2 * (weights @ weights)).clip(0)
    errors = np.sqrt(variances * (POINTS_PER_DRAW if outcome.method == SUBSET else 1))
    (slope, square), (slope_error, square_error) = means, errors
    # Summed over many idle variables, noise would outweigh the few that matter.
    apart = square - slope**2 > 3 * square_error
    shares = np.nan_to_num(np.where(apart, square, (slope**2 - 4 * slope_error**2).clip(0)))
    return shares, bool(square_error.max() < _NOISY * shares.sum())


def _from_nudges(
    state: LimitState, outcome: Outcome, rng: np.random.Generator, budget: float
) -> Shares:
    """By moving one score at a time, where the variables are too alike for draws to tell apart."""
    count = max(int(budget / (2 * state.size)), _LEAST_NUDGED)
    count = max(min(count, state.most_points // (2 * state.size)), 1)
    places = (np.arange(count) + rng.random()) / count
    chosen = np.searchsorted(_weights(outcome).cumsum()[:-1], places)
    scores, _ = state.scores_and_values(outcome.failures[chosen])
    nudged = scores[:, None, None] + np.multiply.outer([_NUDGE, -_NUDGE], np.eye(state.size))
    margins = state.probe_scores(nudged.reshape(-1, state.size)).reshape(count, 2, state.size)
    with np.errstate(all="ignore"):
        squares = (margins[:, 0] - margins[:, 1]) ** 2
        return np.nansum(squares / squares.sum(axis=1, keepdims=True), axis=0)
