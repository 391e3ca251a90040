"""Correlations that do not depend on the marginals: the normals' own, and ranks with no ties."""

import abc

import numpy as np

from jaxpoly._matching.measure import Curve, Measure, Solution
from jaxpoly._numerics.arrays import Indices, Reals
from jaxpoly._numerics.precision import namespace


class Formula(Measure):
    @abc.abstractmethod
    def __call__(self, normal: Reals) -> Reals: ...

    @abc.abstractmethod
    def inverse(self, corr: Reals) -> Reals: ...

    def curve(self, first: Indices, second: Indices, near: Reals) -> Curve:
        return self

    def solve(self, first: Indices, second: Indices, target: Reals) -> Solution:
        return Solution(self.inverse(target), namespace(target).isfinite(target))


class Normal(Formula):
    def __call__(self, normal: Reals) -> Reals:
        return normal

    def inverse(self, corr: Reals) -> Reals:
        return corr


class UntiedSpearman(Formula):
    def __call__(self, normal: Reals) -> Reals:
        xp = namespace(normal)
        return xp.where(abs(normal) == 1, normal, 6 / np.pi * xp.arcsin(normal / 2))

    def inverse(self, corr: Reals) -> Reals:
        xp = namespace(corr)
        return xp.where(abs(corr) == 1, corr, 2 * xp.sin(np.pi / 6 * corr))


class UntiedKendall(Formula):
    def __call__(self, normal: Reals) -> Reals:
        # The slope at ±1 is infinite, and would put NaN into the gradient of every other pair.
        xp, at_end = namespace(normal), abs(normal) == 1
        return xp.where(at_end, normal, 2 / np.pi * xp.arcsin(xp.where(at_end, 0, normal)))

    def inverse(self, corr: Reals) -> Reals:
        return namespace(corr).sin(np.pi / 2 * corr)
