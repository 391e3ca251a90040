"""From a series' target to valid windows: match each lag, then repair or refuse."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._dependence.autoregressive import CLEAR, Windows, least_eigenvalue
from jaxpoly._dependence.base import Correlations
from jaxpoly._errors import listed
from jaxpoly._labels import Names
from jaxpoly._matching.closest import Cone, closest
from jaxpoly._matching.infeasible import InfeasibleCorrelationError, worst_direction
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matching.repair import MAY_REACH_BOUND, NO_GRADIENT, warn_of_repair
from jaxpoly._matrices.factor import tolerance
from jaxpoly._numerics.arrays import Flag, Reals
from jaxpoly._numerics.checks import must_raise, notify, refuse_gradient, require
from jaxpoly._numerics.loops import branch
from jaxpoly._numerics.polynomials import einsum
from jaxpoly._numerics.precision import compiled_if_traced, namespace, stop_gradient
from jaxpoly._processes import errors
from jaxpoly._processes.calendar import Calendar, Links, links_of

# The least eigenvalue after a repair. The very closest series has 0, and never forgets its start.
_MARGIN = CLEAR
_ROUNDS = 500


class Plan(NamedTuple):
    """What fixes the layout of a series' correlations."""

    names: Names
    calendar: Calendar
    order: int

    @property
    def links(self) -> Links:
        return links_of(self.calendar, self.order, len(self.names))

    def names_at(self, place: int | np.integer) -> tuple[Hashable, Hashable]:
        """The two variables of an entry, by its flat position among the links' matrices."""
        links = self.links
        link, i, j = np.unravel_index(place, links.own.shape)
        then = f"t-{links.lag[link]}" if links.lag[link] else "t"
        return (
            f"{self.names[i]}[t]{self.within(links.now[link])}",
            f"{self.names[j]}[{then}]{self.within(links.then[link])}",
        )

    def within(self, season: int | np.integer) -> str:
        return f" in season {season}" * (self.calendar.seasons > 1)


def matched(
    plan: Plan, measure: Measure, kind: str, target: Reals, *, repair: bool
) -> Correlations:
    """For each link, from a `target` for each link."""
    links = plan.links
    apart = namespace(target).where(links.own, 0, target)
    normal, met = measure.solve(*links.pairs, apart)
    xp = namespace(normal)
    normal = xp.where(links.own, 1, normal)
    if repair:
        return _repaired(plan, measure, target, Solution(normal, met))
    valid = _is_valid(links.windows(normal))
    if must_raise(met.all() & valid):
        raise _error(plan, measure, kind, apart, Solution(normal, met))
    advice = f"Build it outside `jit` for the details. {errors.way_out('series')}"
    beyond = f"A target of the series is outside the range that its marginals can attain. {advice}"
    invalid = f"The series' normal-space correlation is not positive semidefinite. {advice}"
    parts = require((normal, target), met, beyond)
    return Correlations(target, *require(parts, valid | ~met.all(), invalid))


def _is_valid(windows: Windows) -> Flag:
    return least_eigenvalue(windows) >= -tolerance(windows[0])


def _error(
    plan: Plan, measure: Measure, kind: str, apart: Any, solution: Any
) -> InfeasibleCorrelationError:
    links = plan.links
    if not solution.met.all():
        met = solution.met | (links.copies == 0)
        return errors.lag_error(measure, kind, "series", links.pairs, apart, met, plan.names_at)
    cause, windows = "target", links.windows(apart + links.own)
    if _is_valid(windows):
        cause, windows = "normal", links.windows(solution.normal)
    worst = np.linalg.eigvalsh(windows)[:, 0].argmin()
    least, involved = worst_direction(np.asarray(windows[worst]), plan.names * (plan.order + 1))
    involved = tuple(dict.fromkeys(involved))
    advice = f"Weaken the correlations of {listed(involved)}{plan.within(links.latest[worst])}"
    return errors.invalid_error(cause, "series", least, advice, involved)


def _repaired(plan: Plan, measure: Measure, target: Reals, solution: Solution) -> Correlations:
    layout = plan._replace(names=tuple(range(len(plan.names))))
    mended, achieved, valid, changed = _mended(layout, *stop_gradient((measure, target, solution)))
    xp = namespace(mended)
    notify(functools.partial(_announce, plan), changed, stop_gradient(target), achieved)
    parts = xp.where(valid, solution.normal, mended), xp.where(changed, achieved, target)
    return Correlations(target, *refuse_gradient(parts, solution.normal, changed, NO_GRADIENT))


@compiled_if_traced
def _mended(
    plan: Plan, measure: Measure, target: Reals, solution: Solution
) -> tuple[Reals, Reals, Flag, Flag]:
    links, (pairwise, met) = plan.links, solution
    xp = namespace(pairwise)
    spoilt = ~xp.isfinite(pairwise).all()
    valid = _is_valid(links.windows(pairwise)) | spoilt
    normal = branch(valid, lambda: pairwise, lambda: _closest(links, measure, target, pairwise))
    changed = ~(valid & met.all()) & ~spoilt

    def implied() -> Reals:
        return xp.where(links.own, 1, measure.implied(*links.pairs, normal * ~links.own))

    return normal, branch(changed, implied, lambda: target), valid, changed


def _closest(links: Links, measure: Measure, target: Reals, pairwise: Reals) -> Reals:
    """Each correlation counts as often as it occurs in a cycle."""
    xp: Any = namespace(pairwise)
    strong = (abs(pairwise) > MAY_REACH_BOUND) & ~links.own
    curve = measure.curve(*links.pairs, xp.where(strong, xp.sign(pairwise), 0))
    copies = np.maximum(links.copies, links.copies.swapaxes(1, 2))
    weight = links.times[:, None, None] / copies
    weight = np.where(links.own, np.inf, weight / np.exp(np.log(weight).mean()))

    def project(windows: Windows) -> Windows:
        values, vectors = xp.linalg.eigh(windows)
        lifted = vectors * xp.maximum(_MARGIN - values, 0)[:, None]
        return windows + einsum("wik,wjk->wij", lifted, vectors)

    cone = Cone(links.windows, links.averaged, project)
    found = closest(curve, target, weight, pairwise, cone, _ROUNDS)
    found = links.averaged(links.windows(found))  # lag 0 exactly symmetric
    least = xp.minimum(least_eigenvalue(links.windows(found)), _MARGIN)
    return xp.where(links.own, 1, found * (1 - _MARGIN) / (1 - least))


def _announce(plan: Plan, target: np.ndarray, achieved: np.ndarray) -> None:
    place = abs(achieved - target).argmax()
    where = "for {} and {}".format(*plan.names_at(place))
    warn_of_repair("series", where, target.flat[place], achieved.flat[place])
