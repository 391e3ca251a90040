"""From a target correlation to the normals' own: match each pair, then repair or refuse.

Vectors, series and fields all come this way. What differs between them is in their `Structure`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpoly._errors import warn
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matching.structure import Normals, Structure, Trial
from jaxpoly._numerics.arrays import Flag, Reals
from jaxpoly._numerics.checks import must_raise, notify, refuse_gradient, require
from jaxpoly._numerics.loops import branch
from jaxpoly._numerics.precision import compiled_if_traced, namespace, stop_gradient

_NO_GRADIENT = (
    "The target correlation had to be repaired, and a repair cannot be differentiated. "
    'Use a target that can be met, or give the normals\' own correlation with kind="normal".'
)


class Match(NamedTuple):
    """Valid correlations in normal space, and the correlation that they give."""

    normal: Reals
    achieved: Reals
    decomposition: Any  # as in `Normals`


def match(structure: Structure, measure: Measure, target: Reals, *, repair: bool) -> Match:
    """Meet `target`. If that cannot be done, refuse; or with `repair`, come closest and warn."""
    trial = match_pairs(structure, measure, target, repair=repair)
    return match_jointly(structure, measure, trial, repair=repair)


def match_pairs(structure: Structure, measure: Measure, target: Reals, *, repair: bool) -> Trial:
    """The first half of `match`, for a caller that tries several structures."""
    solution = structure.solve(measure, target)
    normal = solution.normal if repair else require_met(structure, measure, target, solution)
    return Trial(target, structure.validated(measure, normal), solution.met.all())


def match_jointly(structure: Structure, measure: Measure, trial: Trial, *, repair: bool) -> Match:
    """The second half of `match`."""
    if repair:
        normals, achieved = _repaired(structure, measure, trial)
    elif must_raise(trial.normals.valid):
        raise structure.validity_error(measure, trial)
    else:
        normals, achieved = trial.normals, trial.target
    found = Match(normals.corr, achieved, normals.decomposition)
    return require(found, normals.valid & _is_finite(normals.corr), structure.invalid_message)


def require_met(structure: Structure, measure: Measure, target: Reals, solution: Solution) -> Reals:
    """The solution's ρz, if every pair's target is within its range."""
    if must_raise(solution.met):
        raise structure.range_error(measure, target, solution.met)
    return structure.require_in_range(solution.normal, solution.met)


def _repaired(structure: Structure, measure: Measure, trial: Trial) -> tuple[Normals, Reals]:
    """The closest valid normals and their correlation. A trial that needs no repair stays as is."""
    repair = _find_repair(structure.unnamed(), *stop_gradient((measure, trial)))
    _warn_if_changed(structure, stop_gradient(trial.target), repair)

    # Where nothing was repaired, take the trial's own values: they carry its derivatives.
    xp = namespace(repair)
    own_if_valid = functools.partial(xp.where, trial.normals.valid)
    normals = jax.tree.map(own_if_valid, trial.normals, repair.normals)
    achieved = xp.where(repair.changed, repair.achieved, trial.target)
    corr, decomposition, achieved = refuse_gradient(
        (normals.corr, normals.decomposition, achieved),
        trial.normals.corr,
        repair.changed,
        _NO_GRADIENT,
    )
    return Normals(corr, normals.valid, decomposition), achieved


class _Repair(NamedTuple):
    normals: Normals
    achieved: Reals
    changed: Flag  # whether `achieved` differs from the target


@compiled_if_traced
def _find_repair(structure: Structure, measure: Measure, trial: Trial) -> _Repair:
    xp = namespace(trial)
    pairwise = trial.normals
    finite = _is_finite(pairwise.corr)  # NaN comes from a failed check, and is passed on
    # If the pairs' own closest values fit together, nothing can be closer.
    normals = branch(
        finite & xp.logical_not(pairwise.valid),
        lambda: structure.closest(measure, trial.target, pairwise.corr),
        lambda: pairwise,
    )
    changed = finite & xp.logical_not(pairwise.valid & trial.all_met)
    achieved = branch(
        changed, lambda: structure.implied(measure, normals.corr), lambda: trial.target
    )
    return _Repair(normals, achieved, changed)


def _is_finite(values: Reals) -> Flag:
    return namespace(values).isfinite(values).all()


def _warn_if_changed(structure: Structure, target: Reals, repair: _Repair) -> None:
    before = structure.stated(target).ravel()
    after = structure.stated(repair.achieved).ravel()
    worst = abs(after - before).argmax()
    tell = functools.partial(_warn_of_change, structure.noun, structure.place_namer())
    notify(tell, repair.changed, worst, before[worst], after[worst])


def _warn_of_change(
    noun: str, name_of: Callable[[int], str], place: Any, target: Any, achieved: Any
) -> None:
    warn(
        f"The target correlation cannot be met, so the closest {noun} that exists is used. The "
        f"largest change is {abs(achieved - target):.6f}, {name_of(int(place))}: from "
        f"{target:.6g} to {achieved:.6f}. See `corr` and `report()`."
    )
