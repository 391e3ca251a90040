"""Correlations that do not depend on the marginals: the normals' own, and ranks with no ties."""

import abc

import numpy as np

from jaxpoly._matching.measure import Curve, Measure, Solution
from jaxpoly._numerics.arrays import Indices, Reals
from jaxpoly._numerics.precision import namespace


class Formula(Measure):
    """One closed form for every pair, which takes [-1, 1] onto itself."""

    @abc.abstractmethod
    def __call__(self, normal: Reals) -> Reals:
        """The correlation at this ρz."""

    @abc.abstractmethod
    def inverse(self, corr: Reals) -> Reals:
        """The ρz that gives this correlation."""

    def curve(self, first: Indices, second: Indices, near: Reals) -> Curve:
        return self

    def solve(self, first: Indices, second: Indices, target: Reals) -> Solution:
        return Solution(self.inverse(target), met=namespace(target).isfinite(target))


class Normal(Formula):
    """ρz itself."""

    def __call__(self, normal: Reals) -> Reals:
        return normal

    def inverse(self, corr: Reals) -> Reals:
        return corr


class UntiedSpearman(Formula):
    """(6 / π) · arcsin(ρz / 2), with ±1 kept exact."""

    def __call__(self, normal: Reals) -> Reals:
        xp = namespace(normal)
        return xp.where(abs(normal) == 1, normal, 6 / np.pi * xp.arcsin(normal / 2))

    def inverse(self, corr: Reals) -> Reals:
        xp = namespace(corr)
        return xp.where(abs(corr) == 1, corr, 2 * xp.sin(np.pi / 6 * corr))


class UntiedKendall(Formula):
    """(2 / π) · arcsin(ρz)."""

    def __call__(self, normal: Reals) -> Reals:
        xp = namespace(normal)
        # The slope at ±1 is infinite, and would put NaN into the gradient of every other pair.
        at_end = abs(normal) == 1
        inside = xp.where(at_end, 0, normal)
        return xp.where(at_end, normal, 2 / np.pi * xp.arcsin(inside))

    def inverse(self, corr: Reals) -> Reals:
        return namespace(corr).sin(np.pi / 2 * corr)
