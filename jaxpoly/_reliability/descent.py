"""The way from one start to a design point: Hasofer and Lind's iteration, in a trust region.

Each step goes to the least point beyond the tangent planes of the failure surface. With only the
newest plane it would zigzag for ever across a kink or a sharp bend, so earlier ones are kept.
All lengths are in standard deviations.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaxpoly._reliability.limit_state import TINY, LimitState, Point, Points

FURTHEST = 37.0  # the normal tail underflows here

_SAME = 0.3  # two design points this close are one
_CONVERGED = 1e-3
_LONGEST_STEP = 2.0
_CAUTIOUS_STEP = 0.05
_LOCAL = 0.2  # a plane that was taken within this still describes the surface
_MOST_STEPS = 60
_MOST_PLANES = 12  # earlier ones that are kept
_SAME_DIRECTION = 0.7  # the cosine between two steps, above which the trust region grows
_MOST_EXTRAPOLATION = 20  # times a step


class DesignPoint(NamedTuple):
    """A point of the failure surface that is locally nearest the origin."""

    u: Point
    gradient: Point  # of the margin, in the independent normals
    score_gradient: np.ndarray  # the same in the variables' scores, but of any length and sign

    @property
    def distance(self) -> float:
        """From the origin: the size of β."""
        return float(np.linalg.norm(self.u))


class _Plane(NamedTuple):
    """A linearised margin. The far side of the surface is where `normal @ u > offset`."""

    normal: Point
    offset: float
    source: Point  # where it was taken
    score_gradient: np.ndarray  # scaled as `normal` is

    def distance_from(self, u: Point) -> float:
        return float(self.offset - self.normal @ u)


class _Target(NamedTuple):
    """The least point beyond some planes."""

    u: Point
    planes: list[_Plane]  # those that it lies on
    multipliers: np.ndarray  # Lagrange's, for those planes, in proportion

    @property
    def score_gradient(self) -> np.ndarray:
        """At a corner, each face counts as much as it holds the point out."""
        return self.multipliers @ np.array([plane.score_gradient for plane in self.planes])


def descend(state: LimitState, u: Point, known: Points, sign: int) -> DesignPoint | None:
    """The design point to which `u` leads; None if there is none, or it is a `known` one.

    `sign` is that of the margin at the origin.
    """
    planes: list[_Plane] = []
    region = _TrustRegion(u)
    for steps_left in reversed(range(_MOST_STEPS)):
        margin, gradient, score_gradient = (part[0] for part in state.slopes(u[None]))
        steepness = np.linalg.norm(gradient)
        if not (0 < steepness < np.inf and np.isfinite(margin)):
            if np.linalg.norm(region.last_step) < _CAUTIOUS_STEP:
                return None
            u = u - region.retreat()
            continue

        normal = -sign * gradient / steepness
        gap = sign * margin / steepness  # to the surface, were it flat
        newest = _Plane(normal, normal @ u + gap, u, score_gradient / steepness)
        # A plane that puts the surface further off than it is would hide part of the region.
        planes = [plane for plane in planes if plane.distance_from(u) <= gap + _CONVERGED / 10]
        target = _nearest_beyond([*planes[-_MOST_PLANES:], newest])
        planes = target.planes

        step = target.u - u
        length = float(np.linalg.norm(step))
        if length < _SAME and (np.linalg.norm(known - target.u, axis=1) < _SAME).any():
            return None
        if length < (_CONVERGED if steps_left else _CAUTIOUS_STEP):
            local = [plane for plane in planes if np.linalg.norm(plane.source - u) < _LOCAL]
            if len(local) == len(planes) or not steps_left:
                if abs(gap) < _CAUTIOUS_STEP:
                    return DesignPoint(target.u, gradient, target.score_gradient)
                return None
            # This corner rests on distant planes: confirm it from close by.
            planes = local
            region.radius = _CAUTIOUS_STEP
        else:
            region.resize(step)

        u = u + region.take(step, gap)
        if np.linalg.norm(u) > FURTHEST:
            return None
    return None


class _TrustRegion:
    """Decides how much of each step to take, from how it compares with the last."""

    def __init__(self, start: Point):
        self.radius = _LONGEST_STEP
        self.last_step = np.zeros_like(start)
        self._last_was_whole = False  # neither extrapolated nor cut short

    def retreat(self) -> Point:
        """Half of the last step, which is to be undone: it led to where `g` has no slope."""
        self.last_step = self.last_step / 2
        self.radius = float(np.linalg.norm(self.last_step))
        return self.last_step

    def resize(self, step: Point) -> None:
        """Shrink if this step turns back, and grow if it carries on."""
        agreement = step @ self.last_step
        if agreement < 0:
            self.radius = max(self.radius / 2, _CAUTIOUS_STEP)
        elif agreement > _SAME_DIRECTION * np.linalg.norm(step) * np.linalg.norm(self.last_step):
            self.radius = min(2 * self.radius, _LONGEST_STEP)

    def take(self, step: Point, gap: float) -> Point:
        """The move to make for this step, from a point that is `gap` short of the surface."""
        length = float(np.linalg.norm(step))
        factor = self._extrapolation(step, length, gap)
        self.last_step = step * min(factor, self.radius / max(length, TINY))
        self._last_was_whole = factor == 1 and length < self.radius
        return self.last_step

    def _extrapolation(self, step: Point, length: float, gap: float) -> float:
        """Aitken's: along a shallow valley the steps shrink by a steady ratio, so sum them all."""
        if not self._last_was_whole:
            return 1
        last = self.last_step
        ratio = float(step @ last / max(last @ last, TINY))
        shrinks_slowly = 0.5 < ratio < 1
        is_straight = np.linalg.norm(step - ratio * last) < 0.1 * length
        follows_surface = abs(gap) < 0.3 * length
        if shrinks_slowly and is_straight and follows_surface:
            return min(1 / (1 - ratio), _MOST_EXTRAPOLATION)
        return 1


def _nearest_beyond(planes: list[_Plane]) -> _Target:
    """By Lawson and Hanson's least-distance programming; failing that, by the newest alone."""
    newest = planes[-1]
    if len(planes) > 1:
        columns = np.array([np.append(plane.normal, plane.offset) for plane in planes]).T
        wanted = np.append(np.zeros_like(newest.normal), 1)
        multipliers, residual_norm = nnls(columns, wanted, maxiter=100 * len(planes))
        # That norm is about 1 over the point's distance, and 0 if the planes leave no room.
        if residual_norm > 1 / FURTHEST and multipliers.any():
            residual = columns @ multipliers - wanted
            is_active = multipliers > 0
            active = [planes[i] for i in np.flatnonzero(is_active)]
            return _Target(-residual[:-1] / residual[-1], active, multipliers[is_active])
    return _Target(newest.normal * newest.offset, [newest], np.ones(1))
