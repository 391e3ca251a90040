"""Which methods to use on a problem, and how to share the evaluations between them.

Importance sampling is exact on average and has a trustworthy standard error, but only if its
mixture covers the whole event. So a mixture is tried on failures that an independent subset
simulation finds, and is used only if it would have drawn those too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpoly._reliability import subset, weighted
from jaxpoly._reliability.design_points import (
    DesignPoint,
    Search,
    failures_on_rays,
    fitted_design_point,
)
from jaxpoly._reliability.limit_state import LimitState, PerPoint, Points
from jaxpoly._reliability.mixture import POINTS_PER_DRAW, Mixture

PLAIN = "Monte Carlo"
AROUND_DESIGN_POINTS = "importance sampling"
GUIDED = "subset simulation, then importance sampling"
SUBSET = "subset simulation"

# Shares of n.
_SEARCH, _ROUND, _PREPARATION, _LEAST_FINAL = 0.12, 0.04, 0.6, 0.5
_COMMON = 0.2  # plain draws serve for a probability between this and its complement
_PROPOSALS = 2**15  # whose mean weight is taken; they cost no call of `g`
_ROUNDS, _TRIALS = 4, 3
_LEVELS = 22  # of subset simulation, which reach 1e-17
_LEAST_SEARCH, _LEAST_CHAINS = 300, 16
_EFFICIENT, _USABLE = 0.07, 0.005  # effective failures per draw
# Relative errors: one too small to be worth more trials, and one that subset simulation matches.
_FINEST, _AS_BY_SUBSETS = 0.03, 0.3


class Outcome(NamedTuple):
    """Of survival, if the limit state has been reversed."""

    mean: float
    stderr: float
    method: str
    points: list[DesignPoint]
    failures: Points
    weights: PerPoint
    mixture: Mixture | None
    side: int = 1  # the sign of β: -1 if `g` fails at the origin, reversed or not
    refuted: bool = False  # whether design points were found, but the failures lie nearer


def estimate(state: LimitState, rng: np.random.Generator, n: int) -> Outcome:
    study = _Study(state, rng, n)
    found = study.outcome()
    if state.is_weighted and len(found.failures):
        found = _reweighted(state, rng, found)
    confirmed = study.search.confirm(found.failures, found.weights, _SEARCH * n)
    side = -1 if study.origin_fails != state.reversed else 1
    return found._replace(points=study.search.points, side=side, refuted=not confirmed)


def _reweighted(state: LimitState, rng: np.random.Generator, found: Outcome) -> Outcome:
    """From the chance that a proposal fails to the chance that an exact draw does.

    That is larger by the mean weight of the failures, over the mean weight of all proposals.
    """
    shares = found.weights / found.weights.sum()
    of_failures = np.exp(state.log_weights(found.failures))
    u = rng.standard_normal((min(_PROPOSALS, state.most_points), state.width), np.float32)
    of_all = np.exp(state.log_weights(u))
    above, below = shares @ of_failures, of_all.mean()

    # The failures of one chain are alike, so they count as fewer.
    alike = POINTS_PER_DRAW if found.method == SUBSET else 1
    squared_errors = (
        (found.stderr / found.mean) ** 2,
        alike * np.sum((shares * (of_failures / above - 1)) ** 2),
        of_all.var() / below**2 / len(of_all),
    )
    mean = min(found.mean * above / below, 1.0)
    stderr = mean * np.sqrt(sum(squared_errors))
    return found._replace(mean=mean, stderr=stderr, weights=found.weights * of_failures)


class _Study:
    def __init__(self, state: LimitState, rng: np.random.Generator, n: int):
        self.state, self.rng, self.n, self.runs = state, rng, n, list[subset.Run]()
        u = rng.standard_normal((max(2 * state.rows, 32), state.width), np.float32)
        u[0] = 0
        failed = state.margins(u) <= 0
        if state.undefined >= len(u):
            raise ValueError(
                "`g` returned NaN for every vector tried. Apply it to `sample(key, 1)[0]` to see "
                "why."
            )
        share = failed[1:].mean()
        state.reversed = bool(share > 1 - _COMMON)
        self.common = _COMMON <= share <= 1 - _COMMON
        self.origin_fails = bool(failed[0]) != state.reversed
        self.search = Search(state, self.origin_fails)
        if state.has_gradient:
            self.search.explore(rng, max(_SEARCH * n, _LEAST_SEARCH))

    def outcome(self) -> Outcome:
        if self.common:
            return self._sampled(PLAIN, Mixture.standard(self.state.width), 0.0)
        if self.search.points and not self.origin_fails:
            method, mixture = AROUND_DESIGN_POINTS, self._at_design_points(self.search.points)
        else:
            method, mixture = GUIDED, self._scouted()
        for left in reversed(range(_TRIALS)):
            if mixture is None:
                break
            mixture, trial = self._tuned(mixture)
            if trial.effective < max(_USABLE * trial.draws, 2):
                if method == GUIDED:
                    break
                method, mixture = GUIDED, self._scouted()
                continue
            error = max((self._left * trial.effective / trial.draws) ** -0.5, _FINEST)
            missed, strays = self._missed(mixture, error * trial.mean)
            is_last = not left or self.state.calls > _PREPARATION * self.n
            if missed <= (_AS_BY_SUBSETS / 2 if is_last else error) * trial.mean:
                found = self._sampled(method, mixture, missed)
                if found.stderr < _AS_BY_SUBSETS * found.mean:
                    return found
                break
            if is_last:
                break
            share = float(np.clip(missed / (missed + trial.mean), 0.2, 0.8))
            mixture = mixture.joined(self._covering(strays, missed), share)
        return self._by_subsets()

    @property
    def _left(self) -> float:
        return max(self.n - self.state.calls, _LEAST_FINAL * self.n)

    def _at_design_points(self, points: list[DesignPoint]) -> Mixture:
        return Mixture.at_design_points(np.array([point.u for point in points]))

    def _run(self) -> subset.Run:
        chains = max(self.state.rows, _LEAST_CHAINS)
        self.runs.append(subset.simulate(self.state, self.rng, chains, _LEVELS))
        return self.runs[-1]

    def _scouted(self) -> Mixture | None:
        """From failures that chains find, and those that lie where the slope does not lead."""
        run = self._run()
        reach = -special.ndtri(min(run.probability, 0.1)) if run.probability else 4.0
        far = failures_on_rays(self.state, self.rng, _ROUND * self.n / 2, reach)
        if not run.probability:
            return Mixture.at_design_points(far) if len(far) else None
        mixture = Mixture.over(run.failures, run.probability)
        far = far[np.linalg.norm(far, axis=1) < reach + 1.5]
        far = far[mixture.log_weights(far) > np.log(10 * run.probability)]
        return mixture.joined(Mixture.at_design_points(far), 0.3) if len(far) else mixture

    def _tuned(self, mixture: Mixture) -> tuple[Mixture, weighted.Weighted]:
        rounds = 0
        while True:
            trial = weighted.sample(self.state, self.rng, mixture, max(_ROUND * self.n, 64))
            rounds += 1
            if trial.mean:
                mixture = mixture.improved(trial.failures)
            if trial.effective > _EFFICIENT * trial.draws or rounds == _ROUNDS:
                return mixture, trial
            fitted = None if self.search.points or rounds > 2 else fitted_design_point(*trial.last)
            if fitted is not None:
                mixture = mixture.joined(Mixture.at_design_points(fitted[None]), 0.5)
            elif not trial.mean:
                return mixture, trial

    def _missed(self, mixture: Mixture, error: float) -> tuple[float, Points]:
        """The probability of failures that the mixture would hardly draw, and some of them.

        They are those of which a single one would move the estimate by more than its `error`.
        """
        run = self._run()
        if not run.probability:
            return 0.0, run.failures
        stray = mixture.log_weights(run.failures) > np.log(error * self._left)
        return run.probability * stray.mean(), run.failures[stray]

    def _covering(self, strays: Points, probability: float) -> Mixture:
        mixture = Mixture.over(strays, probability)
        if not self.search.points or self.origin_fails:
            return mixture
        known = {point.u.tobytes() for point in self.search.points}
        self.search.start_from(strays, np.zeros(len(strays)), _SEARCH * self.n / 2)
        new = [point for point in self.search.points if point.u.tobytes() not in known]
        return mixture.joined(self._at_design_points(new), 0.7) if new else mixture

    def _sampled(self, method: str, mixture: Mixture, missed: float) -> Outcome:
        found = weighted.sample(self.state, self.rng, mixture, self._left)
        stderr, points = float(np.hypot(found.stderr, missed)), self.search.points
        return Outcome(found.mean, stderr, method, points, found.failures, found.weights, mixture)

    def _by_subsets(self) -> Outcome:
        state, end = self.state, self.state.calls + self._left
        guess, runs = subset.pooled(self.runs)[0] if self.runs else 0.0, list[subset.Run]()
        levels = max(np.log(guess) / -np.log(subset.STEPS), 0) + 0.5 if guess else _LEVELS
        chains = max(state.batch((end - state.calls) / levels / subset.STEPS), _LEAST_CHAINS)
        while not runs or state.calls + runs[-1].calls / 2 < end:
            runs.append(subset.simulate(state, self.rng, chains, int(levels) + 4))
        runs += self.runs
        failures = max(runs, key=lambda run: len(run.failures)).failures
        weights = np.ones(len(failures))
        return Outcome(*subset.pooled(runs), SUBSET, self.search.points, failures, weights, None)
