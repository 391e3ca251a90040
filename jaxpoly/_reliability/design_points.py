"""The points of the failure surface that are locally nearest the origin."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from jaxpoly._reliability.limit_state import LimitState, PerPoint, Point, Points
from jaxpoly._reliability.mixture import denoised

# Lengths are in standard deviations.
_SAME = 0.3  # two design points this close are one
_CONVERGED = 1e-3
_LONGEST_STEP, _CAUTIOUS_STEP, _LOCAL = 2.0, 0.05, 0.2
_FURTHEST = 37.0  # the normal tail underflows here
_STEPS, _PLANES = 60, 12
_PATIENCE = 12  # fruitless starts before giving up, and a third as many for each point found
_NEARER = 0.03  # by which a point beyond the surface must beat a design point to refute it
_CHECKS = 3
_MOST_POINTS = 256
_MOST_FITTED = 1000  # dimensions


class DesignPoint(NamedTuple):
    u: Point
    by_normal: Point  # the margin's gradient there
    by_score: np.ndarray  # across the surface, in the variables' scores; of any length and sign

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.u))


class _Plane(NamedTuple):
    """A linearised margin: it is negative where `normal @ u > offset`."""

    normal: Point
    offset: float
    source: Point
    by_score: np.ndarray  # the gradient in the scores, scaled as `normal` is


class Search:
    """Gathers design points from many starts."""

    def __init__(self, state: LimitState, origin_fails: bool):
        self.state, self.points = state, list[DesignPoint]()
        self._sign = -1 if origin_fails else 1  # the far side of the surface is the one to reach

    def explore(self, rng: np.random.Generator, budget: float) -> None:
        state, end = self.state, self.state.calls + budget
        # Just off the origin, where symmetry could give a zero gradient or lead to a saddle.
        self._descend(0.1 * _directions(rng, 1, state.width)[0])
        reach = self.points[0].distance if self.points else 5.0
        u = probes(state, rng, budget / 3, reach)
        self.start_from(u, self._sign * state.probe(u), end - state.calls)

    def start_from(self, u: Points, margins: PerPoint, budget: float) -> None:
        """Failures that no known point accounts for go first, the nearest of them first of all."""
        end, fruitless = self.state.calls + budget, 0
        lengths, unused = np.linalg.norm(u, axis=1), ~np.isnan(margins)
        unexplained, seen = margins <= 0, 0
        while unused.any() and self.state.calls < end and len(self.points) < _MOST_POINTS:
            for point in self.points[seen:]:
                unexplained &= u @ point.u < 0.9 * point.distance**2
            seen, first = len(self.points), unexplained & unused
            if fruitless >= _PATIENCE * (1 + seen / 3):
                break
            urgent = first.any() and fruitless % 3 < 2  # or a curved surface would take every turn
            chosen = np.where(first, lengths, np.inf).argmin() if urgent else unused.argmax()
            unused[chosen] = False
            self._descend(u[chosen].astype(float))
            fruitless = 0 if len(self.points) > seen else fruitless + 1
        self.points.sort(key=lambda point: point.distance)

    def confirm(self, failures: Points, weights: PerPoint, budget: float) -> bool:
        """Hold the nearest point against the estimate's failures; drop all if it is not nearest.

        A slope can mislead, as that of a rounded number does. The failures owe nothing to it.
        """
        for left in reversed(range(_CHECKS)):
            nearer = self._nearer(failures, weights)
            if not len(nearer):
                return True
            if left:
                self.start_from(nearer, np.zeros(len(nearer)), budget / _CHECKS)
        self.points = []
        return False

    def _nearer(self, failures: Points, weights: PerPoint) -> Float[np.ndarray, "nearer width"]:
        """Points beyond the surface that are nearer than any design point, toward the failures."""
        if not (self.points and len(failures) and self.points[0].distance > 2 * _NEARER):
            return failures[:0]
        reach, shares = self.points[0].distance - _NEARER, weights / weights.sum()
        # In many dimensions every draw is far out, but their mean is not.
        middle = self._sign * shares @ failures
        middles = np.array([middle, denoised(middle, 1 / (shares @ shares), reach**2 + 4)])
        middles *= reach / np.maximum(np.linalg.norm(middles, axis=1, keepdims=True), 1e-300)
        lengths = np.linalg.norm(failures, axis=1)
        nearest = np.argsort(lengths)[: self.state.rows - len(middles)]
        drawn_in = failures[nearest] * (reach / np.maximum(lengths[nearest], reach))[:, None]
        u = np.vstack([middles, drawn_in])
        return u[self._sign * self.state.probe(u) < 0]

    def _descend(self, u: Point) -> None:
        """Hasofer and Lind's iteration, with a memory of tangent planes.

        With one plane it would zigzag for ever across a kink or a sharp bend.
        """
        known = np.array([point.u for point in self.points]).reshape(-1, len(u))
        planes, radius, last = list[_Plane](), _LONGEST_STEP, np.zeros_like(u)
        plain = False  # whether the last step was neither stretched nor cut short
        for left in reversed(range(_STEPS)):
            margin, by_normal, by_score = (part[0] for part in self.state.slopes(u[None]))
            steepness = np.linalg.norm(by_normal)
            if not (0 < steepness < np.inf and np.isfinite(margin)):
                if np.linalg.norm(last) < _CAUTIOUS_STEP:
                    return
                last = last / 2
                u, radius = u - last, float(np.linalg.norm(last))
                continue
            normal, gap = -self._sign * by_normal / steepness, self._sign * margin / steepness
            # A plane that puts the surface further off than it is would hide part of the region.
            planes = [old for old in planes if old.offset - old.normal @ u <= gap + _CONVERGED / 10]
            planes = [*planes[-_PLANES:], _Plane(normal, normal @ u + gap, u, by_score / steepness)]
            target, planes, forces = _nearest_beyond(planes)
            step = target - u
            length = float(np.linalg.norm(step))
            if length < _SAME and (np.linalg.norm(known - target, axis=1) < _SAME).any():
                return
            if length < (_CONVERGED if left else _CAUTIOUS_STEP):
                local = [old for old in planes if np.linalg.norm(old.source - u) < _LOCAL]
                if len(local) == len(planes) or not left:
                    if abs(gap) < _CAUTIOUS_STEP:
                        # At a corner each face counts as much as it holds the point out.
                        across = forces @ np.array([plane.by_score for plane in planes])
                        self.points.append(DesignPoint(target, by_normal, across))
                    return
                planes, radius = local, _CAUTIOUS_STEP  # confirm the corner from close by
            elif step @ last < 0:
                radius = max(radius / 2, _CAUTIOUS_STEP)
            elif step @ last > 0.7 * length * np.linalg.norm(last):
                radius = min(2 * radius, _LONGEST_STEP)
            # Along a shallow valley the steps shrink by a steady ratio: jump to their limit.
            ratio = step @ last / max(last @ last, 1e-300) if plain else 0
            steady = 0.5 < ratio < 1 and np.linalg.norm(step - ratio * last) < 0.1 * length
            stretch = min(1 / (1 - ratio), 20) if steady and abs(gap) < 0.3 * length else 1
            last = step * min(stretch, radius / max(length, 1e-300))
            plain = stretch == 1 and length < radius
            u = u + last
            if np.linalg.norm(u) > _FURTHEST:
                return


def _nearest_beyond(planes: list[_Plane]) -> tuple[Point, list[_Plane], np.ndarray]:
    """The least point beyond the planes, those that hold it, and how hard (Lawson and Hanson)."""
    newest = planes[-1]
    if len(planes) > 1:
        columns = np.array([np.append(plane.normal, plane.offset) for plane in planes]).T
        wanted = np.append(np.zeros_like(newest.normal), 1)
        forces, miss = nnls(columns, wanted, maxiter=100 * len(planes))
        if miss > 1 / _FURTHEST and forces.any():
            residual = columns @ forces - wanted
            held = [plane for plane, force in zip(planes, forces, strict=True) if force > 0]
            return -residual[:-1] / residual[-1], held, forces[forces > 0]
    return newest.normal * newest.offset, [newest], np.ones(1)


def probes(state: LimitState, rng: np.random.Generator, count: float, reach: float) -> Points:
    """Points beyond `reach` on every side, to find what the slope at the origin does not show."""
    count, width = state.batch(count), state.width
    u = _directions(rng, count, width) * (reach + rng.uniform(0, 4, (count, 1)))
    axes = rng.permutation(2 * width)[: count // 2]
    u[: len(axes)] *= 0.02
    u[np.arange(len(axes)), axes // 2] = (reach + 2) * (-1) ** axes
    return rng.permutation(u)


def failures_on_rays(
    state: LimitState, rng: np.random.Generator, count: float, reach: float
) -> Points:
    """Without a gradient: the nearest probes that fail, each drawn in to the surface."""
    u = probes(state, rng, count, reach)
    u = u[state.probe(u) <= 0]
    u = u[np.argsort(np.linalg.norm(u, axis=1))[: state.rows]]
    share = np.ones((len(u), 1))
    for halvings in range(1, 5 if len(u) else 0):
        nearer = share - 0.5**halvings
        share = np.where(state.probe(nearer * u)[:, None] <= 0, nearer, share)
    return share * u


def fitted_design_point(u: Points, margins: PerPoint) -> Point | None:
    """That of a plane through these margins, if one fits them well.

    In many dimensions it takes far fewer draws than does the mean of those that fail.
    """
    usable, width = np.isfinite(margins), u.shape[1]
    if width > _MOST_FITTED or usable.sum() < 1.5 * width + 10:
        return None
    u, margins = u[usable][: 10 * width + 500], margins[usable][: 10 * width + 500]
    centred, varying = u - u.mean(axis=0, dtype=float), margins - margins.mean()
    slope = np.linalg.solve(centred.T @ centred, centred.T @ varying)
    unexplained = ((varying - centred @ slope) ** 2).sum() / (len(u) - width - 1)
    at_origin = margins.mean() - u.mean(axis=0) @ slope
    if not (
        unexplained < 0.4 * varying.var() and 0 < at_origin < _FURTHEST * np.linalg.norm(slope)
    ):
        return None
    return -at_origin * slope / (slope @ slope)


def _directions(rng: np.random.Generator, count: int, width: int) -> Points:
    u = rng.standard_normal((count, width))
    return u / np.linalg.norm(u, axis=1, keepdims=True)
