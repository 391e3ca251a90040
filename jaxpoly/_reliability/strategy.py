"""Which methods to use on a problem, and how to share the evaluations between them.

Importance sampling is exact on average and has a trustworthy standard error, but only if its
mixture covers the whole event. So a mixture is tried on failures that an independent subset
simulation finds, and is used only if it would have drawn those too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpoly._reliability import importance_sampling, subset
from jaxpoly._reliability.descent import DesignPoint
from jaxpoly._reliability.design_points import Search, failures_on_rays, fitted_design_point
from jaxpoly._reliability.importance_sampling import Sampled
from jaxpoly._reliability.limit_state import LimitState, PerPoint, Points
from jaxpoly._reliability.mixture import POINTS_PER_DRAW, Mixture

PLAIN = "Monte Carlo"
AROUND_DESIGN_POINTS = "importance sampling"
GUIDED = "subset simulation, then importance sampling"
SUBSET = "subset simulation"

# Shares of n.
_SEARCH = 0.12  # for design points
_ROUND = 0.04  # for one round of tuning a mixture
_PREPARATION = 0.6  # after which no further mixture is tried
_LEAST_FINAL = 0.5  # for the estimate itself, however much has been spent

# Numbers of calls or points, however small n is.
_LEAST_FIRST_LOOK = 32
_LEAST_SEARCH = 300
_LEAST_ROUND = 64
_LEAST_CHAINS = 16

_COMMON = 0.2  # plain draws serve for a probability between this and its complement
_PROPOSALS = 2**15  # whose mean weight is taken; they cost no call of `g`
_TRIALS = 3  # mixtures that are tried
_ROUNDS = 4  # of tuning, for each
_FITTING_ROUNDS = 2  # the first of those, in which a plane may be fitted to the margins
_LEVELS = 22  # of subset simulation, which reach 1e-17
_SPARE_LEVELS = 4  # beyond those that a pilot run suggests

# Effective failures per draw.
_EFFICIENT = 0.07  # tuning stops here
_USABLE = 0.005

# Relative errors.
_FINEST = 0.03  # too small to be worth more trials
_AS_BY_SUBSETS = 0.3  # subset simulation does as well

# The share of the draws that new components get, when they join a mixture.
_FOR_RAYS = 0.3
_FOR_FITTED_PLANE = 0.5
_FOR_NEW_DESIGN_POINTS = 0.7
_FOR_MISSED = (0.2, 0.8)  # the least and the most

# Failures on rays.
_USUAL_REACH = 4.0  # where to look for them, if the chains found nothing
_TOO_FAR = 1.5  # beyond the reach, for one to matter
_UNCOVERED = 10  # a weight, in units of the probability


class Outcome(NamedTuple):
    """The estimate of the event, which is survival if the limit state has been reversed."""

    mean: float
    stderr: float
    method: str
    points: list[DesignPoint]
    failures: Points
    weights: PerPoint  # of the failures, in proportion
    mixture: Mixture | None  # from which they were drawn, unless by chains
    side: int = 1  # the sign of β: -1 if `g` fails at the origin, reversed or not
    refuted: bool = False  # whether design points were found, but the failures lie nearer

    @property
    def points_per_draw(self) -> int:
        """How many failures are worth one independent draw: those of one chain are alike."""
        return POINTS_PER_DRAW if self.method == SUBSET else 1


def estimate(state: LimitState, rng: np.random.Generator, n: int) -> Outcome:
    """The probability of the event, from about `n` calls. It reverses `state` if most fail."""
    is_common, origin_fails = _first_look(state, rng)
    search = Search(state, origin_fails)
    if state.has_gradient:
        search.explore(rng, max(_SEARCH * n, _LEAST_SEARCH))

    estimator = _Estimator(state, rng, n, search, origin_fails)
    if is_common:
        found = estimator.by_plain_draws()
    else:
        found = estimator.by_importance_sampling() or estimator.by_subsets()
    if state.is_weighted and len(found.failures):
        found = _reweighted(state, rng, found)

    confirmed = search.confirm(found.failures, found.weights, _SEARCH * n)
    side = -1 if origin_fails != state.reversed else 1
    return found._replace(points=search.points, side=side, refuted=not confirmed)


def _first_look(state: LimitState, rng: np.random.Generator) -> tuple[bool, bool]:
    """Whether the event is common, and whether it holds the origin, from a few plain draws.

    If nearly all of them fail, survival is the rare event, and `state` is reversed.
    """
    u = rng.standard_normal((max(2 * state.rows, _LEAST_FIRST_LOOK), state.width), np.float32)
    u[0] = 0
    failed = state.margins(u) <= 0
    if state.undefined >= len(u):
        raise ValueError(
            "`g` returned NaN for every vector tried. Apply it to `sample(key, 1)[0]` to see why."
        )
    share = failed[1:].mean()
    state.reversed = bool(share > 1 - _COMMON)
    is_common = bool(_COMMON <= share <= 1 - _COMMON)
    origin_fails = bool(failed[0]) != state.reversed
    return is_common, origin_fails


def _reweighted(state: LimitState, rng: np.random.Generator, found: Outcome) -> Outcome:
    """From the chance that a proposal fails to the chance that an exact draw does.

    That is larger by the mean weight of the failures, over the mean weight of all proposals.
    """
    shares = found.weights / found.weights.sum()
    of_failures = np.exp(state.log_weights(found.failures))
    u = rng.standard_normal((min(_PROPOSALS, state.most_points), state.width), np.float32)
    of_all = np.exp(state.log_weights(u))
    failures_mean = shares @ of_failures
    overall_mean = of_all.mean()

    squared_errors = (  # relative ones, of the three factors
        (found.stderr / found.mean) ** 2,
        found.points_per_draw * np.sum((shares * (of_failures / failures_mean - 1)) ** 2),
        of_all.var() / overall_mean**2 / len(of_all),
    )
    mean = min(found.mean * failures_mean / overall_mean, 1.0)
    stderr = mean * np.sqrt(sum(squared_errors))
    return found._replace(mean=mean, stderr=stderr, weights=found.weights * of_failures)


class _Estimator:
    """The methods, which share one budget of `n` calls and what each has learnt."""

    def __init__(
        self,
        state: LimitState,
        rng: np.random.Generator,
        n: int,
        search: Search,
        origin_fails: bool,
    ):
        self.state = state
        self.rng = rng
        self.n = n
        self.search = search
        self.origin_fails = origin_fails
        self.pilot_runs: list[subset.Run] = []

    def by_plain_draws(self) -> Outcome:
        return self._sampled(PLAIN, Mixture.standard(self.state.width), missed=0.0)

    def by_importance_sampling(self) -> Outcome | None:
        """None if no mixture is found that covers the event and does better than chains."""
        if self._has_design_points:
            method = AROUND_DESIGN_POINTS
            mixture = _at_design_points(self.search.points)
        else:
            method = GUIDED
            mixture = self._guided_mixture()

        for trials_left in reversed(range(_TRIALS)):
            if mixture is None:
                return None
            mixture, trial = self._tuned(mixture)
            if trial.effective < max(_USABLE * trial.draws, 2):
                if method == GUIDED:
                    return None
                method = GUIDED  # the design points are no guide, so let chains find the event
                mixture = self._guided_mixture()
                continue

            # The relative error to be expected, if all the calls that are left go to this mixture.
            error = max((self._calls_left * trial.effective / trial.draws) ** -0.5, _FINEST)
            missed, missed_failures = self._missed(mixture, error * trial.mean)
            is_last = not trials_left or self.state.calls > _PREPARATION * self.n
            tolerated = _AS_BY_SUBSETS / 2 if is_last else error
            if missed <= tolerated * trial.mean:
                found = self._sampled(method, mixture, missed)
                return found if found.stderr < _AS_BY_SUBSETS * found.mean else None
            if is_last:
                return None
            share = float(np.clip(missed / (missed + trial.mean), *_FOR_MISSED))
            mixture = mixture.joined(self._covering(missed_failures, missed), share)
        return None

    def by_subsets(self) -> Outcome:
        """Runs that use up the calls that are left, pooled with the pilot runs."""
        state = self.state
        end = state.calls + self._calls_left
        levels = self._expected_levels()
        chains = max(state.batch((end - state.calls) / levels / subset.STEPS), _LEAST_CHAINS)
        runs: list[subset.Run] = []
        while not runs or state.calls + runs[-1].calls / 2 < end:
            runs.append(subset.simulate(state, self.rng, chains, int(levels) + _SPARE_LEVELS))
        runs += self.pilot_runs

        mean, stderr = subset.pooled(runs)
        failures = max((run.failures for run in runs), key=len)
        weights = np.ones(len(failures))
        return Outcome(mean, stderr, SUBSET, self.search.points, failures, weights, mixture=None)

    @property
    def _calls_left(self) -> float:
        return max(self.n - self.state.calls, _LEAST_FINAL * self.n)

    @property
    def _has_design_points(self) -> bool:
        """Whether there are any to sample around: beyond them must lie failure, and not safety."""
        return bool(self.search.points) and not self.origin_fails

    def _expected_levels(self) -> float:
        if not any(run.probability for run in self.pilot_runs):
            return _LEVELS
        probability, _ = subset.pooled(self.pilot_runs)
        return max(np.log(probability) / -np.log(subset.STEPS), 0) + 0.5

    def _pilot_run(self) -> subset.Run:
        """A subset simulation with few chains."""
        chains = max(self.state.rows, _LEAST_CHAINS)
        run = subset.simulate(self.state, self.rng, chains, _LEVELS)
        self.pilot_runs.append(run)
        return run

    def _guided_mixture(self) -> Mixture | None:
        """From failures that chains find, and those that lie where the slope does not lead."""
        run = self._pilot_run()
        reach = -special.ndtri(min(run.probability, 0.1)) if run.probability else _USUAL_REACH
        on_rays = failures_on_rays(self.state, self.rng, _ROUND * self.n / 2, reach)
        if not run.probability:
            return Mixture.at_design_points(on_rays) if len(on_rays) else None

        mixture = Mixture.over(run.failures, run.probability)
        near = on_rays[np.linalg.norm(on_rays, axis=1) < reach + _TOO_FAR]
        uncovered = near[mixture.log_weights(near) > np.log(_UNCOVERED * run.probability)]
        if not len(uncovered):
            return mixture
        return mixture.joined(Mixture.at_design_points(uncovered), _FOR_RAYS)

    def _tuned(self, mixture: Mixture) -> tuple[Mixture, Sampled]:
        """The mixture once it has learnt from a few rounds of its draws, and the last round."""
        draws = max(_ROUND * self.n, _LEAST_ROUND)
        rounds = 0
        while True:
            trial = importance_sampling.sample(self.state, self.rng, mixture, draws)
            rounds += 1
            if trial.mean:
                mixture = mixture.improved(trial.failures)
            if trial.effective > _EFFICIENT * trial.draws or rounds == _ROUNDS:
                return mixture, trial

            fitted = None
            if not self.search.points and rounds <= _FITTING_ROUNDS:
                fitted = fitted_design_point(*trial.last_batch)
            if fitted is not None:
                mixture = mixture.joined(Mixture.at_design_points(fitted[None]), _FOR_FITTED_PLANE)
            elif not trial.mean:  # there is nothing to learn from
                return mixture, trial

    def _missed(self, mixture: Mixture, error: float) -> tuple[float, Points]:
        """The probability of failures that the mixture would hardly draw, and some of them.

        They are those of which a single one would move the estimate by more than its `error`.
        """
        run = self._pilot_run()
        if not run.probability:
            return 0.0, run.failures
        is_missed = mixture.log_weights(run.failures) > np.log(error * self._calls_left)
        return run.probability * is_missed.mean(), run.failures[is_missed]

    def _covering(self, failures: Points, probability: float) -> Mixture:
        """A mixture for failures that were missed, and for any design points that they lead to."""
        mixture = Mixture.over(failures, probability)
        if not self._has_design_points:
            return mixture
        known = {point.u.tobytes() for point in self.search.points}
        self.search.start_from(failures, np.zeros(len(failures)), _SEARCH * self.n / 2)
        new = [point for point in self.search.points if point.u.tobytes() not in known]
        if not new:
            return mixture
        return mixture.joined(_at_design_points(new), _FOR_NEW_DESIGN_POINTS)

    def _sampled(self, method: str, mixture: Mixture, missed: float) -> Outcome:
        """The final estimate. The probability that the mixture misses adds to its error."""
        found = importance_sampling.sample(self.state, self.rng, mixture, self._calls_left)
        stderr = float(np.hypot(found.stderr, missed))
        points = self.search.points
        return Outcome(found.mean, stderr, method, points, found.failures, found.weights, mixture)


def _at_design_points(points: list[DesignPoint]) -> Mixture:
    return Mixture.at_design_points(np.array([point.u for point in points]))
