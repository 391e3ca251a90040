"""The structure of a field: the lags of a torus, whose spectrum must not be negative."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from jaxpoly._dependence.circulant import to_lags, to_spectrum, torus_mean
from jaxpoly._matching.closest import FIXED, Cone, closest
from jaxpoly._matching.measure import Measure, Solution
from jaxpoly._matching.structure import Normals, Structure
from jaxpoly._numerics.arrays import Flag, Flags, Reals
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.interpolation import at_many
from jaxpoly._numerics.loops import branch
from jaxpoly._numerics.precision import compiled_if_traced, namespace, stop_gradient
from jaxpoly._processes import errors
from jaxpoly._processes.grid import MOST_POINTS, Grid

_REPAIR_WORK = 2**26  # points times rounds
_FEWEST_ROUNDS = 30
_MOST_ROUNDS = 2000
_PREVIEW_WORK = 2**22  # the same for the start of a repair, which a refusal reports on
_MOST_PREVIEW_ROUNDS = 200

_UNNOTICED = 5e-7  # a change in a correlation of the grid
_FADED = 1e-9  # a correlation that no larger torus would notice
_ONLY = np.zeros(1, np.int32)  # the one variable; JAX caches the cast of a wider type
_LEVELS = -np.cos(np.linspace(0, np.pi, 2**13 + 1))  # of ρz, crowded where a curve may be steep


class FieldLags(Structure):
    """Correlations at the lags of the half torus. Their decomposition is the spectrum.

    Only the lags that the grid has are stated. A repair is free to move the others.
    """

    noun: ClassVar[str] = "field"

    grid: Grid

    @staticmethod
    def of(grid: Grid, kind: str) -> "FieldLags":
        """The structure of a field on this grid, without the spacing, which may be traced."""
        return FieldLags(names=(), kind=kind, grid=grid._replace(spacing=()))

    def solve(self, measure: Measure, target: Reals) -> Solution:
        return _solve(measure, self.grid, target)

    def implied(self, measure: Measure, normal: Reals) -> Reals:
        xp = namespace(normal)
        origin = self.grid.origin
        return xp.where(origin, 1, _implied(measure, xp.where(origin, 0, normal)))

    def validated(self, measure: Measure, normal: Reals) -> Normals:
        spectrum, valid = _spectrum_and_validity(measure, self.grid, normal)
        return Normals(normal, valid, spectrum)

    def closest(self, measure: Measure, target: Reals, pairwise: Reals) -> Normals:
        grid = self.grid
        rounds = min(max(_REPAIR_WORK // grid.points, _FEWEST_ROUNDS), _MOST_ROUNDS)
        spectrum = _closest_spectrum(measure, grid, target, pairwise, rounds)
        return Normals(_clipped_lags(grid, spectrum), namespace(spectrum).asarray(True), spectrum)

    def stated(self, values: Reals) -> Reals:
        return values[self.grid.inside]

    def place_namer(self) -> Callable[[int], str]:
        grid = self.grid
        return lambda place: f"at the lag {grid.lag_inside(place)}"

    def range_error(self, measure: Measure, target: Any, met: Any) -> ValueError:
        grid = self.grid
        target = _between_points(grid, target)
        lower, upper = measure.bounds(_ONLY, _ONLY)
        in_range = (target >= lower[0]) & (target <= upper[0])
        origin = grid.lag_inside(0)
        return errors.lag_error(
            self,
            measure,
            (_ONLY, _ONLY),
            np.asarray(target),
            np.asarray(in_range),
            lambda place: (origin, grid.lag_inside(place)),
        )

    def validity_error(self, measure: Measure, trial: Any) -> ValueError:
        grid = self.grid
        least = negative_on_any_torus(grid, trial.normals.corr)
        if least is None:
            return _too_small_error(grid, trial.target)
        miss = _miss_of_repair(measure, grid, trial.target, trial.normals)
        least_of_target = negative_on_any_torus(grid, trial.target)
        if least_of_target is not None:
            advice = f"Use a model that is valid in {len(grid.shape)} dimension(s)"
            return errors.invalid_error(self, "target", least_of_target, advice, miss=miss)
        advice = 'Add a nugget, or give the normals\' own correlation with kind="normal"'
        return errors.invalid_error(self, "normal", least, advice, miss=miss)

    def require_in_range(self, normal: Reals, met: Flags) -> Reals:
        message = (
            "The field's target correlation is, at some lag, outside the range that its marginal "
            f"can attain. `corr_bounds` gives the range, and {self.way_out}"
        )
        return require(normal, met, message)

    @property
    def invalid_message(self) -> str:
        return (
            "The field's normal-space correlation has negative eigenvalues on an embedding of "
            f"{self.grid.torus}, which cannot be enlarged under `jit`, `grad` or `vmap`. Build the "
            "field outside them at the longest correlation length that you need: that gives either "
            "the cause, or an `embedding` to pass here."
        )


def corr_at_folds(grid: Grid, corr: Reals) -> np.ndarray:
    """For each axis, the most correlation that is left where the torus folds it back."""
    largest = np.zeros(len(grid.torus))
    for axis, length in enumerate(grid.torus):
        if length > 1:
            fold = length // 2
            largest[axis] = abs(np.take(corr, [fold - 1, fold], axis)).max()
    return largest


def negative_on_any_torus(grid: Grid, corr: Reals) -> float | None:
    """A negative eigenvalue that is not the torus's doing, if one can be shown.

    Bohman's taper is a correlation function that ends within the torus. So the product of it and
    any true correlation function has no negative eigenvalue there.
    """
    if corr_at_folds(grid, corr).max() < _FADED:
        spectrum = to_spectrum(corr, grid.torus)
        slack = 1e-9 + 1e-12 * spectrum.max()
    else:
        spectrum = to_spectrum(_tapered(grid, corr), grid.torus)
        # The rounding of a distance grows with it, and a correlation that never fades passes it on.
        rounding = max(1e-12, 4 * np.finfo(float).eps * max(grid.torus))
        slack = 1e-6 + rounding * spectrum.max()
    least = float(spectrum.min())
    return least if least < -slack else None


def _tapered(grid: Grid, corr: Reals) -> Reals:
    for lag, length in zip(grid.lags, grid.torus, strict=True):
        x = 2 * abs(lag) / length  # 1 at the fold
        corr = corr * ((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi)
    return corr


def _implied(measure: Measure, normal: Reals) -> Reals:
    return at_many(functools.partial(measure.implied, _ONLY, _ONLY), normal)


def _between_points(grid: Grid, corr: Reals) -> Reals:
    """`corr` at the grid's own lags, with 0 for a point with itself."""
    return namespace(corr).where(grid.origin, 0, corr)[grid.inside]


@compiled_if_traced
def _solve(measure: Measure, grid: Grid, target: Reals) -> Solution:
    """ρz at every lag. `met` has no set shape, and speaks only for the grid's own lags."""
    xp = namespace(target)
    solve = functools.partial(measure.solve, _ONLY, _ONLY)
    target = xp.where(grid.origin, 0, target)
    normal = at_many(lambda flat: solve(flat).normal, target)
    if xp is np:
        stated = target[grid.inside]
        met = solve(np.array([stated.min(), stated.max()])).met
    else:  # the same call as above, which is compiled once
        met = solve(target.ravel()).met.reshape(target.shape)[grid.inside]
    del target  # a torus may fill much of the memory
    return Solution(xp.where(grid.origin, 1, normal), met)


@compiled_if_traced
def _spectrum_and_validity(measure: Measure, grid: Grid, normal: Reals) -> tuple[Reals, Flag]:
    """A spectrum is valid if the grid would not notice the loss of its negative eigenvalues."""
    xp = namespace(normal)
    spectrum = to_spectrum(normal, grid.torus)

    def loss_is_unnoticed() -> Flag:
        kept = _between_points(grid, _clipped_lags(grid, stop_gradient(spectrum)))
        wanted = _between_points(grid, stop_gradient(normal))
        after, before = _implied(stop_gradient(measure), xp.stack([kept, wanted]))
        return abs(after - before).max() <= max(_UNNOTICED, 256 * np.finfo(normal.dtype).eps)

    return spectrum, branch(spectrum.min() >= 0, lambda: xp.asarray(True), loss_is_unnoticed)


def _clipped_lags(grid: Grid, spectrum: Reals) -> Reals:
    """The correlation that is left without the negative eigenvalues."""
    xp = namespace(spectrum)
    kept = xp.maximum(spectrum, 0)
    variance = torus_mean(kept, grid.torus)
    return xp.clip(to_lags(kept / variance, grid.torus), -1, 1)


def _closest_spectrum(
    measure: Measure, grid: Grid, target: Reals, pairwise: Reals, rounds: int
) -> Reals:
    xp = namespace(target, pairwise)
    # Every lag has the same curve, so it is worked out once and interpolated.
    levels = xp.asarray(_LEVELS, pairwise.dtype)
    curve = functools.partial(xp.interp, xp=levels, fp=measure.implied(_ONLY, _ONLY, levels))
    weight = np.zeros(pairwise.shape)
    weight[grid.inside] = 1
    weight[grid.origin] = FIXED

    def project(corr: Reals) -> Reals:
        return to_lags(xp.maximum(to_spectrum(corr, grid.torus), 0), grid.torus)

    found = closest(curve, target, weight, pairwise, Cone(project), rounds)
    return to_spectrum(found.normal, grid.torus)


def _miss_of_repair(measure: Measure, grid: Grid, target: Reals, pairwise: Normals) -> float:
    """The largest change after a repair's first rounds, so that a refusal stays quick."""
    rounds = min(_PREVIEW_WORK // grid.points, _MOST_PREVIEW_ROUNDS)
    spectrum = pairwise.decomposition
    if rounds > 0:
        spectrum = _closest_spectrum(measure, grid, target, pairwise.corr, rounds)
    achieved = _implied(measure, _between_points(grid, _clipped_lags(grid, spectrum)))
    return float(abs(achieved - _between_points(grid, target)).max())


def _too_small_error(grid: Grid, target: Reals) -> ValueError:
    return ValueError(
        f"The correlation reaches too far for an embedding of {grid.torus}: it is still "
        f"{corr_at_folds(grid, target).max():.2g} at the edge. An embedding is enlarged up to "
        f"{MOST_POINTS:,} points unless `embedding` is given. Give a larger one, or a shorter "
        "correlation length; or `repair=True` builds the closest field that fits. A correlation "
        "that repeats needs an embedding of whole periods."
    )
