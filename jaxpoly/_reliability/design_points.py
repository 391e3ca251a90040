"""The search for every design point: where to start descents, and whether to trust their ends.

All lengths are in standard deviations.
"""

import numpy as np
from jaxtyping import Float

from jaxpoly._reliability.descent import FURTHEST, DesignPoint, descend
from jaxpoly._reliability.limit_state import TINY, LimitState, PerPoint, Point, Points
from jaxpoly._reliability.mixture import denoised, most_squared_length

_MOST_POINTS = 256
_OFF_ORIGIN = 0.1  # the first start
_USUAL_REACH = 5.0  # where to probe, if that start leads nowhere
_PATIENCE = 12  # fruitless starts before giving up, and a third as many for each point found
_EXPLAINED = 0.9  # a design point accounts for failures past this share of the way to its plane
_NEARER = 0.03  # by which a point beyond the surface must beat a design point to refute it
_CHECKS = 3

_PROBED_DEPTH = 4.0  # of the shell in which probes lie
_OFF_AXIS = 0.02  # the share of its random place that a probe on an axis keeps
_BISECTIONS = 4

_MOST_FITTED = 1000  # dimensions
_MOST_UNEXPLAINED = 0.4  # of the margins' variance, for a plane to fit them


class Search:
    """Gathers design points from many starts. `points` holds them, nearest first.

    Each `budget` is a number of calls of `g`.
    """

    def __init__(self, state: LimitState, origin_fails: bool):
        self.state = state
        self.points: list[DesignPoint] = []
        # With this sign, the margin is negative on the far side of the surface.
        self._sign = -1 if origin_fails else 1

    def explore(self, rng: np.random.Generator, budget: float) -> None:
        """Descend from beside the origin, and then from probes on every side."""
        state = self.state
        end = state.calls + budget
        # At the origin itself, symmetry could give a zero gradient or lead to a saddle.
        self._descend(_OFF_ORIGIN * _directions(rng, 1, state.width)[0])
        reach = self.points[0].distance if self.points else _USUAL_REACH
        u = _probes(state, rng, budget / 3, reach)
        margins = self._sign * state.probe(u)
        self.start_from(u, margins, end - state.calls)

    def start_from(self, u: Points, margins: PerPoint, budget: float) -> None:
        """Descend from these points in turn, until that stops finding new design points.

        Failures that no known point accounts for go first, the nearest of them first of all.
        """
        end = self.state.calls + budget
        lengths = np.linalg.norm(u, axis=1)
        unused = ~np.isnan(margins)
        unexplained = margins <= 0
        known = 0  # design points that `unexplained` takes into account
        fruitless = 0  # starts since the last new point
        while unused.any() and self.state.calls < end and len(self.points) < _MOST_POINTS:
            for point in self.points[known:]:
                unexplained &= u @ point.u < _EXPLAINED * point.distance**2
            known = len(self.points)
            if fruitless >= _PATIENCE * (1 + known / 3):
                break

            # Every third turn goes to any start, or a curved surface would take them all.
            promising = unexplained & unused
            if promising.any() and fruitless % 3 != 2:
                chosen = np.where(promising, lengths, np.inf).argmin()
            else:
                chosen = unused.argmax()
            unused[chosen] = False
            self._descend(u[chosen].astype(float))
            fruitless = 0 if len(self.points) > known else fruitless + 1
        self.points.sort(key=lambda point: point.distance)

    def confirm(self, failures: Points, weights: PerPoint, budget: float) -> bool:
        """Hold the nearest point against the estimate's failures; drop all if it is not nearest.

        A slope can mislead, as that of a rounded number does. The failures owe nothing to it.
        """
        for checks_left in reversed(range(_CHECKS)):
            nearer = self._nearer(failures, weights)
            if not len(nearer):
                return True
            if checks_left:
                self.start_from(nearer, np.zeros(len(nearer)), budget / _CHECKS)
        self.points = []
        return False

    def _nearer(self, failures: Points, weights: PerPoint) -> Float[np.ndarray, "nearer width"]:
        """Points beyond the surface that are nearer than any design point, toward the failures."""
        if not (self.points and len(failures) and self.points[0].distance > 2 * _NEARER):
            return failures[:0]
        reach = self.points[0].distance - _NEARER

        # In many dimensions every draw is far out, but their mean is not.
        shares = weights / weights.sum()
        mean = self._sign * shares @ failures
        effective_draws = 1 / (shares @ shares)
        means = np.array([mean, denoised(mean, effective_draws, most_squared_length(reach))])
        means *= reach / np.maximum(np.linalg.norm(means, axis=1, keepdims=True), TINY)

        # The nearest failures, drawn in to that reach, fill the rest of one block.
        lengths = np.linalg.norm(failures, axis=1)
        nearest = np.argsort(lengths)[: self.state.rows - len(means)]
        drawn_in = failures[nearest] * (reach / np.maximum(lengths[nearest], reach))[:, None]

        u = np.vstack([means, drawn_in])
        return u[self._sign * self.state.probe(u) < 0]

    def _descend(self, u: Point) -> None:
        known = np.array([point.u for point in self.points]).reshape(-1, len(u))
        found = descend(self.state, u, known, self._sign)
        if found is not None:
            self.points.append(found)


def failures_on_rays(
    state: LimitState, rng: np.random.Generator, count: float, reach: float
) -> Points:
    """Without a gradient: the nearest probes that fail, each drawn in to the surface."""
    u = _probes(state, rng, count, reach)
    u = u[state.probe(u) <= 0]
    if not len(u):
        return u
    nearest = np.argsort(np.linalg.norm(u, axis=1))[: state.rows]
    u = u[nearest]

    share = np.ones((len(u), 1))  # of the way out along each ray
    for halvings in range(1, _BISECTIONS + 1):
        nearer = share - 0.5**halvings
        fails = state.probe(nearer * u) <= 0
        share = np.where(fails[:, None], nearer, share)
    return share * u


def fitted_design_point(u: Points, margins: PerPoint) -> Point | None:
    """The design point of a plane through these margins, if one fits them well.

    In many dimensions it takes far fewer draws than does the mean of those that fail.
    """
    width = u.shape[1]
    least_points = 1.5 * width + 10
    most_points = 10 * width + 500
    usable = np.isfinite(margins)
    if width > _MOST_FITTED or usable.sum() < least_points:
        return None
    u = u[usable][:most_points]
    margins = margins[usable][:most_points]

    centred = u - u.mean(axis=0, dtype=float)
    deviations = margins - margins.mean()
    slope = np.linalg.solve(centred.T @ centred, centred.T @ deviations)
    at_origin = margins.mean() - u.mean(axis=0) @ slope

    residual_variance = ((deviations - centred @ slope) ** 2).sum() / (len(u) - width - 1)
    fits = residual_variance < _MOST_UNEXPLAINED * deviations.var()
    is_within_reach = 0 < at_origin < FURTHEST * np.linalg.norm(slope)
    if not (fits and is_within_reach):
        return None
    return -at_origin * slope / (slope @ slope)


def _probes(state: LimitState, rng: np.random.Generator, wanted: float, reach: float) -> Points:
    """Points beyond `reach` on every side, to find what the slope at the origin does not show."""
    count = state.batch(wanted)
    directions = _directions(rng, count, state.width)
    u = directions * (reach + rng.uniform(0, _PROBED_DEPTH, (count, 1)))

    # Up to half of them move to an end of an axis, where a single variable is extreme.
    ends = rng.permutation(2 * state.width)[: count // 2]
    axes, is_negative = np.divmod(ends, 2)
    u[: len(ends)] *= _OFF_AXIS
    u[np.arange(len(ends)), axes] = (reach + _PROBED_DEPTH / 2) * np.where(is_negative, -1, 1)
    return rng.permutation(u)


def _directions(rng: np.random.Generator, count: int, width: int) -> Points:
    u = rng.standard_normal((count, width))
    return u / np.linalg.norm(u, axis=1, keepdims=True)
