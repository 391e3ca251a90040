"""The structure of a series: a matrix for each link, of which every window must be valid.

A window is the correlation matrix of all the variables over p + 1 consecutive steps.
"""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxpoly._dependence.yule_walker import CLEAR, Windows, least_eigenvalue
from jaxpoly._errors import listed
from jaxpoly._labels import Names
from jaxpoly._matching.closest import FIXED, Cone, closest, curve_for_repair
from jaxpoly._matching.infeasible import worst_direction
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matching.structure import Normals, Structure
from jaxpoly._matrices.factor import tolerance
from jaxpoly._numerics.arrays import Flag, Reals
from jaxpoly._numerics.polynomials import einsum
from jaxpoly._numerics.precision import namespace
from jaxpoly._processes import errors
from jaxpoly._processes.calendar import Calendar, Links, links_of

# The least eigenvalue after a repair. The very closest series has 0, and never forgets its start.
_MARGIN = CLEAR
_MOST_ROUNDS = 500


class Plan(NamedTuple):
    """What fixes the layout of a series' correlations."""

    names: Names
    calendar: Calendar
    order: int

    @property
    def links(self) -> Links:
        """The lags between seasons that occur, each of which has a matrix of correlations."""
        return links_of(self.calendar, self.order, len(self.names))

    def names_at(self, place: int | np.integer) -> tuple[Hashable, Hashable]:
        """The two variables of an entry, by its flat position among the links' matrices."""
        links = self.links
        link, row, column = np.unravel_index(place, links.own.shape)
        then = f"t-{links.lag[link]}" if links.lag[link] else "t"
        return (
            f"{self.names[row]}[t]{self.within(links.now[link])}",
            f"{self.names[column]}[{then}]{self.within(links.then[link])}",
        )

    def within(self, season: int | np.integer) -> str:
        """The words that place a variable in its season, if there are several."""
        return f" in season {season}" if self.calendar.seasons > 1 else ""


class SeriesLags(Structure):
    """Correlations as a (links, d, d) array."""

    noun: ClassVar[str] = "series"

    calendar: Calendar
    order: int
    d: int

    @staticmethod
    def of(plan: Plan, kind: str) -> "SeriesLags":
        """The structure of the series that has this plan."""
        return SeriesLags(plan.names, kind, plan.calendar, plan.order, len(plan.names))

    def solve(self, measure: Measure, target: Reals) -> Solution:
        links = self._links
        normal, met = measure.solve(*links.pairs, _with_own(links, target, 0))
        return Solution(_with_own(links, normal, 1), met)

    def implied(self, measure: Measure, normal: Reals) -> Reals:
        links = self._links
        return _with_own(links, measure.implied(*links.pairs, _with_own(links, normal, 0)), 1)

    def validated(self, measure: Measure, normal: Reals) -> Normals:
        return Normals(normal, _is_valid(self._links.windows(normal)))

    def closest(self, measure: Measure, target: Reals, pairwise: Reals) -> Normals:
        xp = namespace(pairwise)
        links = self._links
        curve = curve_for_repair(measure, *links.pairs, pairwise, links.own)
        cone = Cone(_project, spread=links.windows, gather=links.averaged)
        normal = closest(curve, target, _weights(links), pairwise, cone, _MOST_ROUNDS).normal
        normal = links.averaged(links.windows(normal))  # makes lag 0 exactly symmetric

        # Shrinking towards independence lifts the least eigenvalue the rest of the way.
        least = xp.minimum(least_eigenvalue(links.windows(normal)), _MARGIN)
        shrunk = normal * (1 - _MARGIN) / (1 - least)
        return Normals(_with_own(links, shrunk, 1), xp.asarray(True))

    def place_namer(self) -> Callable[[int], str]:
        plan = self._plan
        return lambda place: "for {} and {}".format(*plan.names_at(place))

    def range_error(self, measure: Measure, target: Any, met: Any) -> ValueError:
        links = self._links
        mirrored = links.copies == 0  # at lag 0, each pair is listed once
        return errors.lag_error(
            self, measure, links.pairs, target, met | mirrored, self._plan.names_at
        )

    def validity_error(self, measure: Measure, trial: Any) -> ValueError:
        links = self._links
        cause = "target"
        windows = links.windows(_with_own(links, trial.target, 1))
        if _is_valid(windows):
            cause = "normal"
            windows = links.windows(trial.normals.corr)
        worst = np.linalg.eigvalsh(windows)[:, 0].argmin()
        row_names = self.names * (self.order + 1)
        least, involved = worst_direction(np.asarray(windows[worst]), row_names)
        involved = tuple(dict.fromkeys(involved))
        season = self._plan.within(links.latest[worst])
        advice = f"Weaken the correlations of {listed(involved)}{season}"
        return errors.invalid_error(self, cause, least, advice, involved)

    @property
    def invalid_message(self) -> str:
        return (
            "The series' normal-space correlation is not positive semidefinite. Build it outside "
            f"`jit` for the details. {self.way_out}"
        )

    @property
    def _links(self) -> Links:
        return links_of(self.calendar, self.order, self.d)

    @property
    def _plan(self) -> Plan:
        return Plan(self.names, self.calendar, self.order)


def _with_own(links: Links, matrices: Reals, value: int) -> Reals:
    """`matrices`, with `value` for each variable's correlation with itself."""
    return namespace(matrices).where(links.own, value, matrices)


def _is_valid(windows: Windows) -> Flag:
    return least_eigenvalue(windows) >= -tolerance(windows[0])


def _weights(links: Links) -> np.ndarray:
    """Each correlation counts as often as it occurs in a cycle, however many windows hold it."""
    copies = np.maximum(links.copies, links.copies.swapaxes(1, 2))
    weights = links.times[:, None, None] / copies
    geometric_mean = np.exp(np.log(weights).mean())
    return np.where(links.own, FIXED, weights / geometric_mean)


def _project(windows: Windows) -> Windows:
    """The nearest windows that have no eigenvalue below the margin."""
    xp = namespace(windows)
    values, vectors = xp.linalg.eigh(windows)
    shortfall = xp.maximum(_MARGIN - values, 0)
    return windows + einsum("wik,wjk->wij", vectors * shortfall[:, None], vectors)
