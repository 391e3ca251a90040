"""From a field's target to its spectrum: match each lag, and enlarge, repair or refuse."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._dependence.base import Correlations
from jaxpoly._dependence.circulant import Circulant, to_lags, to_spectrum, torus_mean
from jaxpoly._matching.closest import Cone, closest
from jaxpoly._matching.measure import Measure
from jaxpoly._matching.repair import NO_GRADIENT, warn_of_repair
from jaxpoly._numerics.arrays import Flag, Reals, Scalar
from jaxpoly._numerics.checks import known_to_fail, must_raise, notify, refuse_gradient, require
from jaxpoly._numerics.interpolation import at_many
from jaxpoly._numerics.loops import branch
from jaxpoly._numerics.precision import compiled_if_traced, if_concrete, namespace, stop_gradient
from jaxpoly._processes import errors
from jaxpoly._processes.grid import Grid
from jaxpoly._processes.periods import in_whole_periods

MOST_POINTS = 2**26  # an embedding is not enlarged beyond this, where set-up takes 2.7 GB
_MOST_REPAIRED = 2**20  # points; nor beyond this for a repair
_REPAIR_WORK, _PREVIEW_WORK = 2**26, 2**22  # points times rounds
_GONE = 1e-9  # a correlation that no larger torus would notice
_ONLY = np.zeros(1, np.int32)  # the one variable; JAX caches the cast of a wider type
_LEVELS = -np.cos(np.linspace(0, np.pi, 2**13 + 1))  # of ρz, crowded where a curve may be steep


class Embedded(NamedTuple):
    dependence: Circulant
    held: Correlations  # of each point of the grid with the first
    change: Scalar  # the largest gap to the target, over lags of either sign


class _Trial(NamedTuple):
    """Each lag matched by itself, on one torus."""

    target: Reals
    normal: Reals
    spectrum: Reals
    met: Flag  # whether every lag of the grid is within its bounds
    valid: Flag  # whether the grid would not notice the loss of the negative eigenvalues


def embedded(
    grid: Grid,
    target_of: Callable[[Grid], Reals],
    measure: Measure,
    kind: str,
    *,
    enlarge: bool,
    repair: bool,
) -> Embedded:
    def tried(grid: Grid) -> _Trial:
        return _trial(measure, _unspaced(grid), target_of(grid))

    trial, first, seen = tried(grid), grid, {grid.torus}
    while enlarge and (repair or if_concrete(bool, trial.met, otherwise=False)):
        other = if_concrete(_next, _unspaced(grid), trial, otherwise=None)
        if other is None or other.torus in seen:
            break
        grid = grid._replace(torus=other.torus)
        seen.add(grid.torus)
        del trial
        trial = tried(grid)
    if repair:
        if known_to_fail(trial.valid) and grid.points > _MOST_REPAIRED:
            grid = _roomy(first, grid)
            trial = tried(grid)
        spectrum, normal, achieved, change = _repaired(measure, _unspaced(grid), trial)
    else:
        spectrum, normal, achieved = _required(measure, kind, _unspaced(grid), trial)
        change = 0 * achieved.sum()
    corner = tuple(map(slice, grid.shape))
    held = Correlations(*(lags[corner].copy() for lags in (trial.target, normal, achieved)))
    return Embedded(Circulant.of(spectrum, grid.shape, grid.torus), held, change)


def _unspaced(grid: Grid) -> Grid:
    """With nothing that could be traced."""
    return grid._replace(spacing=())


def _implied(measure: Measure, normal: Reals) -> Reals:
    return at_many(functools.partial(measure.implied, _ONLY, _ONLY), normal)


@compiled_if_traced
def _trial(measure: Measure, grid: Grid, target: Reals) -> _Trial:
    xp, origin, inside = namespace(target), grid.origin, grid.inside
    apart = xp.where(origin, 0, target)
    normal = at_many(lambda flat: measure.solve(_ONLY, _ONLY, flat).normal, apart)
    if xp is np:
        met = measure.solve(
            _ONLY, _ONLY, np.array([f(apart[inside]) for f in (np.min, np.max)])
        ).met
    else:  # the same call as above, which is compiled once
        met = measure.solve(_ONLY, _ONLY, apart.ravel()).met.reshape(apart.shape)[inside]
    del apart
    normal = xp.where(origin, 1, normal)
    spectrum = to_spectrum(normal, grid.torus)

    def is_unnoticed() -> Flag:
        fixed, wanted, eigenvalues = stop_gradient((measure, normal, spectrum))
        kept = _lags_of(grid, eigenvalues)
        both = xp.stack([xp.where(origin, 0, lags)[inside] for lags in (kept, wanted)])
        after, before = _implied(fixed, both)
        return abs(after - before).max() <= max(5e-7, 256 * np.finfo(normal.dtype).eps)

    valid = branch(spectrum.min() >= 0, lambda: xp.asarray(True), is_unnoticed)
    return _Trial(target, normal, spectrum, met.all(), valid)


def _lags_of(grid: Grid, spectrum: Reals) -> Reals:
    """The correlation that is left without the negative eigenvalues."""
    xp = namespace(spectrum)
    kept = xp.maximum(spectrum, 0)
    return xp.clip(to_lags(kept / torus_mean(kept, grid.torus), grid.torus), -1, 1)


def _next(grid: Grid, trial: _Trial) -> Grid | None:
    """The next torus to try, if this one fails and another may not."""
    if trial.valid or not np.isfinite(trial.spectrum).all() or _fault(grid, trial.normal):
        return None
    rims = _rims(grid, trial.normal)
    sides = zip(grid.torus, rims, strict=True)
    larger = grid._replace(torus=tuple(m * 2 if rim >= rims.max() / 4 else m for m, rim in sides))
    has_room = larger.points <= MOST_POINTS and larger.fits
    whole = in_whole_periods(grid, np.asarray(trial.target), last_resort=not has_room)
    if whole is not None and whole.points <= max(MOST_POINTS, grid.points):
        return whole
    return larger if has_room else None


def _roomy(least: Grid, largest: Grid) -> Grid:
    """A torus between the two that is small enough for the many FFTs of a repair."""
    torus = np.array(largest.torus)
    while math.prod(torus) > max(_MOST_REPAIRED, least.points):
        torus[np.argmax(torus / least.torus)] //= 2
    return least._replace(torus=tuple(torus.tolist()))


def _rims(grid: Grid, corr: Reals) -> np.ndarray:
    """For each axis, the most correlation that is left where the torus folds it back."""
    folds = ((axis, [m // 2 - 1, m // 2]) for axis, m in enumerate(grid.torus))
    return np.array([abs(np.take(corr, at, axis)).max() * (at[1] > 0) for axis, at in folds])


def _fault(grid: Grid, corr: Reals) -> float | None:
    """A negative eigenvalue that is not the torus's doing, if one can be shown.

    Bohman's taper is a correlation function that ends within the torus. So the product of it and
    any true correlation function has no negative eigenvalue there.
    """
    if gone := _rims(grid, corr).max() < _GONE:
        tapered = corr
    else:
        reach = (2 * abs(lag) / m for lag, m in zip(grid.lags, grid.torus, strict=True))
        tapers = ((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi for x in reach)
        tapered = functools.reduce(np.multiply, tapers, corr)
    spectrum = to_spectrum(tapered, grid.torus)
    least = float(spectrum.min())
    # The rounding of a distance grows with it, and a correlation that never fades passes it on.
    rounding = max(1e-12, 0 if gone else 4 * np.finfo(float).eps * max(grid.torus))
    return least if least < -(1e-9 if gone else 1e-6) - rounding * spectrum.max() else None


def _required(measure: Measure, kind: str, grid: Grid, trial: _Trial) -> tuple[Reals, Reals, Reals]:
    """The spectrum, ρz and the correlation, if the target is met."""
    if must_raise(trial.met & trial.valid):
        raise _error(measure, kind, grid, trial)
    beyond = (
        "The field's target correlation is, at some lag, outside the range that its marginal can "
        f"attain. `corr_bounds` gives the range, and {errors.way_out('field')}"
    )
    invalid = (
        f"The field's normal-space correlation has negative eigenvalues on an embedding of "
        f"{grid.torus}, which cannot be enlarged under `jit`, `grad` or `vmap`. Build the field "
        "outside them at the longest correlation length that you need: that gives either the "
        "cause, or an `embedding` to pass here."
    )
    parts = require((trial.spectrum, trial.normal, trial.target), trial.met, beyond)
    return require(parts, trial.valid | ~trial.met, invalid)


def _error(measure: Measure, kind: str, grid: Grid, trial: _Trial) -> ValueError:
    if not trial.met:
        target = np.where(grid.origin, 0, trial.target)[grid.inside]
        lower, upper = measure.bounds(_ONLY, _ONLY)
        met = (target >= lower[0]) & (target <= upper[0])
        origin = grid.lag_inside(0)
        return errors.lag_error(
            measure, kind, "field", (_ONLY, _ONLY), target, met,
            lambda place: (origin, grid.lag_inside(place)),
        )  # fmt: skip
    if least := _fault(grid, trial.normal):
        miss = _miss_of_repair(measure, grid, trial)
        if own := _fault(grid, trial.target):
            advice = f"Use a model that is valid in {len(grid.shape)} dimension(s)"
            return errors.invalid_error("target", "field", own, advice, miss=miss)
        advice = 'Add a nugget, or give the normals\' own correlation with kind="normal"'
        return errors.invalid_error("normal", "field", least, advice, miss=miss)
    return ValueError(
        f"The correlation reaches too far for an embedding of {grid.torus}: it is still "
        f"{_rims(grid, trial.target).max():.2g} at the edge. An embedding is enlarged up to "
        f"{MOST_POINTS:,} points unless `embedding` is given. Give a larger one, or a shorter "
        "correlation length; or `repair=True` builds the closest field that fits. A correlation "
        "that repeats needs an embedding of whole periods."
    )


def _miss_of_repair(measure: Measure, grid: Grid, trial: _Trial) -> float:
    """The largest change after a repair's first rounds, so that a refusal stays quick."""
    rounds = min(_PREVIEW_WORK // grid.points, 200)
    spectrum = _descended(measure, grid, trial, rounds) if rounds else trial.spectrum
    normal, target = (
        np.where(grid.origin, 0, lags)[grid.inside]
        for lags in (_lags_of(grid, spectrum), trial.target)
    )
    return float(abs(_implied(measure, normal) - target).max())


def _repaired(measure: Measure, grid: Grid, trial: _Trial) -> tuple[Reals, Reals, Reals, Scalar]:
    mended, normal, achieved, changed = _mended(*stop_gradient((measure, grid, trial)))
    xp = namespace(mended)
    parts = refuse_gradient(
        (
            xp.where(trial.valid, trial.spectrum, mended),
            xp.where(trial.valid, trial.normal, normal),
            xp.where(changed, achieved, trial.target),
        ),
        trial.normal,
        changed,
        NO_GRADIENT,
    )
    target, reached = stop_gradient(trial.target)[grid.inside], achieved[grid.inside]
    worst = abs(reached - target).argmax()
    before, after = target.ravel()[worst], reached.ravel()[worst]
    notify(functools.partial(_announce, grid), changed, worst, before, after)
    return *parts, abs(after - before)


@compiled_if_traced
def _mended(measure: Measure, grid: Grid, trial: _Trial) -> tuple[Reals, Reals, Reals, Flag]:
    xp, origin = namespace(trial), grid.origin
    spoilt = ~xp.isfinite(trial.spectrum).all()
    rounds = min(max(_REPAIR_WORK // grid.points, 30), 2000)
    spectrum = branch(
        trial.valid | spoilt,
        lambda: trial.spectrum,
        lambda: _descended(measure, grid, trial, rounds),
    )
    changed, normal = ~(trial.valid & trial.met) & ~spoilt, _lags_of(grid, spectrum)
    achieved = branch(
        changed,
        lambda: xp.where(origin, 1, _implied(measure, xp.where(origin, 0, normal))),
        lambda: trial.target,
    )
    return spectrum, normal, achieved, changed


def _descended(measure: Measure, grid: Grid, trial: _Trial, rounds: int) -> Reals:
    """The spectrum of the closest field. Lags that the grid does not have are free."""
    xp, torus = namespace(trial), grid.torus
    levels = xp.asarray(_LEVELS, trial.normal.dtype)
    curve = functools.partial(xp.interp, xp=levels, fp=measure.implied(_ONLY, _ONLY, levels))
    weight = np.zeros(trial.normal.shape)
    weight[grid.inside], weight[grid.origin] = 1, np.inf

    def project(corr: Reals) -> Reals:
        return to_lags(xp.maximum(to_spectrum(corr, torus), 0), torus)

    cone = Cone(lambda corr: corr, lambda corr: corr, project)
    return to_spectrum(closest(curve, trial.target, weight, trial.normal, cone, rounds), torus)


def _announce(grid: Grid, place: Any, target: Any, achieved: Any) -> None:
    warn_of_repair("field", f"at the lag {grid.lag_inside(place)}", target, achieved)
