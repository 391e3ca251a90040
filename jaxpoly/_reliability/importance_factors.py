"""Each variable's share in a failure: the squared slope of the failure surface in its score.

That is FORM's α² for independent variables, it does not depend on their order, and it is 0 for one
that `g` ignores. Each way of failing counts by its probability. The slope is read at the design
points if they account for the failures, and otherwise estimated from the failures themselves.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpoly._dependence.base import VectorCopula
from jaxpoly._reliability.limit_state import LimitState, PerPoint, Points
from jaxpoly._reliability.strategy import Outcome

Shares = Float[np.ndarray, " d"]

_ACCOUNTED = 0.8  # of the failures, that design points must lie toward
_NOISY = 0.1  # of all the shares together, for the error of any one
_CURVATURE_STEP = 0.05  # in a score

# Finite differences of `g`.
_DIFFERENCE_STEP = 0.5  # in a score; wide enough to move a discrete variable
_DIFFERENCE_BUDGET = 0.1  # a share of n
_LEAST_DIFFERENCED = 4  # failures
_MOST_DIFFERENCED_VARIABLES = 2000


def importances(state: LimitState, outcome: Outcome, rng: np.random.Generator, n: int) -> Shares:
    """Shares that sum to 1; NaN if nothing shows them."""
    if outcome.points and _design_points_suffice(state, outcome):
        return _at_design_points(outcome)
    unknown = np.full(state.size, np.nan)
    if not len(outcome.failures):
        return unknown

    shares = np.zeros(state.size)
    is_clear = False
    dependence = state.model.sampler.dependence
    if isinstance(dependence, VectorCopula) and not dependence.singular:
        shares, is_clear = _from_the_density(state, outcome, rng)
    if not is_clear and state.size <= _MOST_DIFFERENCED_VARIABLES:
        differenced = _from_differences(state, outcome, rng, _DIFFERENCE_BUDGET * n)
        if differenced.any():
            shares = differenced
    return shares / shares.sum() if shares.any() else unknown


def _weights(outcome: Outcome) -> PerPoint:
    return outcome.weights / outcome.weights.sum()


def _design_points_suffice(state: LimitState, outcome: Outcome) -> bool:
    """Whether most failures lie toward a design point, or they give no way to tell."""
    holds_origin = (outcome.side < 0) != state.reversed
    is_near_origin = outcome.points[0].distance < 1
    if holds_origin or is_near_origin or not len(outcome.failures):
        return True
    u = np.array([point.u for point in outcome.points], np.float32)
    is_past_halfway = outcome.failures @ u.T >= (u**2).sum(axis=1) / 2
    return _weights(outcome) @ is_past_halfway.any(axis=1) > _ACCOUNTED


def _at_design_points(outcome: Outcome) -> Shares:
    squares = np.array([point.score_gradient for point in outcome.points]) ** 2
    chances = special.softmax(special.log_ndtr([-point.distance for point in outcome.points]))
    return chances @ (squares / squares.sum(axis=1, keepdims=True))


def _from_the_density(
    state: LimitState, outcome: Outcome, rng: np.random.Generator
) -> tuple[Shares, bool]:
    """Squared slopes without a call of `g`, and whether they stand clear of their noise.

    By Stein's identity, the energy's gradient in a score, averaged over the failures, is the
    surface's slope in that score. Where ways of failing have opposite slopes, that average hides
    them, but the identity of second order still gives their mean square.
    """
    (slope, square), (slope_error, square_error) = _stein_means(state, outcome, rng)
    # Summed over many idle variables, noise would outweigh the few that matter.
    slopes_differ = square - slope**2 > 3 * square_error
    clear_of_noise = (slope**2 - (2 * slope_error) ** 2).clip(0)
    shares = np.nan_to_num(np.where(slopes_differ, square, clear_of_noise))
    return shares, bool(square_error.max() < _NOISY * shares.sum())


def _stein_means(
    state: LimitState, outcome: Outcome, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "2 d"], Float[np.ndarray, "2 d"]]:
    """The weighted means of the terms of first and second order, and their standard errors."""
    weights = _weights(outcome)
    means = np.zeros((2, state.size))
    # With squared weights, the sums of the terms and of their squares.
    sums = np.zeros_like(means)
    sums_of_squares = np.zeros_like(means)
    for start in range(0, len(weights), state.rows):
        rows = slice(start, start + state.rows)
        terms = _stein_terms(state, outcome.failures[rows], rng)
        means += weights[rows] @ terms
        sums += weights[rows] ** 2 @ terms
        sums_of_squares += weights[rows] ** 2 @ terms**2
    variances = (sums_of_squares - 2 * means * sums + means**2 * (weights @ weights)).clip(0)
    return means, np.sqrt(variances * outcome.points_per_draw)


def _stein_terms(
    state: LimitState, failures: Points, rng: np.random.Generator
) -> Float[np.ndarray, "2 points d"]:
    scores, _ = state.scores_and_values(failures)
    gradients = state.energy_gradients(scores)
    # Random signs give the whole diagonal of the Hessian from one difference (Hutchinson).
    steps = rng.choice([-_CURVATURE_STEP, _CURVATURE_STEP], scores.shape)
    difference = state.energy_gradients(scores + steps) - state.energy_gradients(scores - steps)
    curvatures = difference / (2 * steps)
    return np.stack([gradients, gradients**2 - curvatures])


def _from_differences(
    state: LimitState, outcome: Outcome, rng: np.random.Generator, budget: float
) -> Shares:
    """By moving one score at a time, where the variables are too alike for draws to tell apart."""
    calls_each = 2 * state.size
    count = max(int(budget / calls_each), _LEAST_DIFFERENCED)
    count = max(min(count, state.most_points // calls_each), 1)
    # Systematic resampling: so many failures, chosen by their weights.
    places = (np.arange(count) + rng.random()) / count
    chosen = np.searchsorted(_weights(outcome).cumsum()[:-1], places)
    scores, _ = state.scores_and_values(outcome.failures[chosen])

    steps = np.multiply.outer([_DIFFERENCE_STEP, -_DIFFERENCE_STEP], np.eye(state.size))
    moved = scores[:, None, None] + steps
    margins = state.probe_scores(moved.reshape(-1, state.size)).reshape(count, 2, state.size)
    with np.errstate(all="ignore"):
        squares = (margins[:, 0] - margins[:, 1]) ** 2
        return np.nansum(squares / squares.sum(axis=1, keepdims=True), axis=0)
