"""A kind of correlation between given variables, as a function of ρz."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxpoly._labels import Names
from jaxpoly._numerics.arrays import AnyArray, Flags, Indices, Reals
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.precision import if_concrete, namespace, stop_gradient
from jaxpoly._tables.table import LEFT, Table

Curve = Callable[[Reals], Any]  # and a pytree, so that it can be passed to compiled code


class Variables(NamedTuple):
    """Variable i is called `names[i]`, and has the marginal `tables[which[i]]`."""

    names: Names
    tables: list[Table]
    which: Int[np.ndarray, " d"]

    def checked(self, result: Reals) -> Reals:
        """`result`, tied to the checks that traced tables carry, such as that they have no flat.

        Ranks without ties never read a table, so `jit` would drop its checks. A family has no ties.
        """
        for table in self.tables:
            is_concrete = if_concrete(lambda _: True, table.pieces, otherwise=False)
            is_family = table.mostly_smooth
            if not (is_concrete or is_family):
                result = result + 0 * stop_gradient(table.pieces[0, LEFT])
        return result


class Solution(NamedTuple):
    """The ρz of some pairs, and whether each gives its target."""

    normal: Reals
    met: Flags  # where it is not, `normal` comes as close to the target as the pair can

    def where(self, condition: Flags, otherwise: "Solution") -> "Solution":
        """This solution for the pairs where `condition` holds, and the other for the rest."""
        xp = namespace(self, condition, otherwise)
        return Solution(
            xp.where(condition, self.normal, otherwise.normal),
            xp.where(condition, self.met, otherwise.met),
        )


class LeanSolver(NamedTuple):
    """`Measure.solve`, less the derivative in the marginals' parameters for some rare pairs."""

    # Gives the fields of a `Solution`, and then True for each pair that has that derivative.
    solve: Callable[[Indices, Indices, Reals], tuple[Reals, Flags, Flags]]
    of_marginals: Reals  # has a derivative whenever their shapes do


class Measure(Module):
    """Methods take pairs as two arrays of variable numbers, which broadcast with the values.

    So a list of pairs, a tile of a matrix and the lags of one variable are all served alike.
    """

    varies: Bool[AnyArray, " d"]  # False for a constant, which correlates with nothing

    @abc.abstractmethod
    def curve(self, first: Indices, second: Indices, near: Reals) -> Curve:
        """The correlation as a differentiable function of ρz, exact at least around `near`."""

    @abc.abstractmethod
    def solve(self, first: Indices, second: Indices, target: Reals) -> Solution:
        """The ρz nearest zero that gives each pair its target."""

    def implied(self, first: Indices, second: Indices, normal: Reals) -> Reals:
        """The correlation that each pair has at this ρz."""
        return self.curve(first, second, normal)(normal)

    def lean_solver(self) -> LeanSolver | None:
        """A `solve` whose gradient is quicker to compile, if there is one."""

    def bounds(self, first: Indices, second: Indices) -> tuple[Reals, Reals]:
        """The least and the greatest correlation of each pair."""
        ones = np.ones(np.broadcast_shapes(first.shape, second.shape))
        return self.implied(first, second, -ones), self.implied(first, second, ones)


def is_met(reached: Reals, target: Reals) -> Flags:
    """Whether they agree. A bound that has been rounded to float32 still counts as attainable."""
    eps = np.finfo(target.dtype).eps
    relative = max(2e-7, 64 * eps)
    absolute = max(1e-12, 8 * eps)
    return abs(reached - target) <= relative * abs(target) + absolute


def step_tolerance(target: Reals) -> Any:
    """Newton's method doubles the digits, so the step after one this small would change nothing."""
    return np.finfo(target.dtype).eps ** 0.55
