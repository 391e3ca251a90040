"""The places of a field, which are points, and those of a series, which are steps."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpoly._array.frame import as_frame
from jaxpoly._array.marginals import Marginals
from jaxpoly._array.places import MOST_REPORTED, Places, StatedPairs
from jaxpoly._array.values import flattened, with_codes
from jaxpoly._dependence.base import Copula, Correlations
from jaxpoly._errors import import_extra
from jaxpoly._labels import Names, columns_of
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.codes import coded
from jaxpoly._marginals.discrete import is_count
from jaxpoly._numerics.arrays import AnyArray, Indices, Reals, Scalar
from jaxpoly._numerics.checks import known_to_fail, require_each, show
from jaxpoly._numerics.precision import as_numbers, if_concrete, namespace
from jaxpoly._processes.windows import Plan

FIELD = ("field",)  # the names of a field's variables
_OFF_THE_GRID = 1e-3  # of a step; coordinates in float32 are nearer than this


class OnGrid(Places):
    """A place is a tuple of coordinates, in the units of `spacing` and from 0."""

    points: tuple[int, ...] = eqx.field(static=True)
    spacing: Reals
    held: Correlations  # of each point of the grid with the first
    change: Scalar  # the largest gap to the target, over lags of either sign

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points

    @property
    def names(self) -> Names:
        return FIELD

    def is_one(self, places: Any) -> bool:
        if not isinstance(places, Iterable):
            return True
        return isinstance(places, tuple) and len(places) == len(self.points) and _is_point(places)

    def locate(self, places: Iterable[Any], what: str) -> tuple[Indices, Names]:
        names = tuple(self._point(place, what) for place in places)
        steps = np.reshape(names, (len(names), len(self.points))) / as_numbers(self.spacing)
        xp = namespace(steps)
        nearest = xp.round(steps)
        on_grid = abs(steps - nearest) <= _OFF_THE_GRID
        is_point = (on_grid & (nearest >= 0) & (nearest < np.array(self.points))).all(axis=1)
        extent = if_concrete(self._extent, self.spacing, otherwise="")
        messages = [
            f"{what} names {name}, which is not a point of the grid{extent}. A place is in the "
            "units of `spacing`, and not an index."
            for name in names
        ]
        if known_to_fail(is_point):  # no entry could stand for it, whatever `throw` says
            raise ValueError(messages[int(np.argmin(is_point))])
        index = require_each(nearest, is_point, messages).astype(np.int32)
        entries = xp.ravel_multi_index(tuple(index.T), self.points, mode="clip")
        return entries, if_concrete(self.at, entries, otherwise=names)

    def at(self, entries: Iterable[int]) -> Names:
        index = np.column_stack(np.unravel_index(np.fromiter(entries, int), self.points))
        # A derivative in the spacing leaves only the numbers of the steps to go by.
        spacing = if_concrete(np.asarray, self.spacing, otherwise=np.ones(len(self.points)))
        return tuple(map(tuple, _coordinates(index, spacing).tolist()))

    def variables(self, entries: Indices) -> np.ndarray:
        return np.zeros(len(entries), int)

    def values(self, x: Any, marginals: Marginals) -> Float[AnyArray, "*batch size"]:
        return flattened(coded(x, FIELD[0], marginals.stored[0].levels, "`x`"), self.points)

    def frame(self, x: Any, marginals: Marginals) -> Any:
        values = np.asarray(self.values(x, marginals))
        steps = zip(self.points, np.asarray(self.spacing), strict=True)
        axes = {
            "xyz"[k]: _coordinates(np.arange(count), step) for k, (count, step) in enumerate(steps)
        }
        frame = as_frame(values.reshape(-1, 1), FIELD, marginals.stored)
        return _indexed(frame, "draw", values.shape[:-1], axes)

    def stated_pairs(self, copula: Copula) -> StatedPairs:
        """The first point with a few others along each axis, and with the one that misses most."""
        held = Correlations(*(np.asarray(lags, float) for lags in self.held))
        origin = (0,) * len(self.points)
        lags = [
            (*origin[:axis], 2**power, *origin[axis + 1 :])
            for axis, points in enumerate(self.points)
            for power in range(0, (points - 1).bit_length(), 2)
        ]
        worst = np.unravel_index(abs(held.achieved - held.target).argmax(), self.points)
        lags = [lag for lag in dict.fromkeys([*lags, tuple(map(int, worst))]) if lag != origin]
        correlations = Correlations(*(np.array([part[lag] for lag in lags]) for part in held))
        only = np.zeros(len(lags), int)
        names = [(origin, lag) for lag in lags]
        return StatedPairs(names, only, only, correlations, len(lags), float(self.change))

    def _point(self, place: Any, what: str) -> tuple[float, ...]:
        plain = place.tolist() if eqx.is_array(place) else place
        point = tuple(plain) if isinstance(plain, Iterable) else (plain,)
        if len(point) != len(self.points) or not _is_point(point):
            raise ValueError(
                f"{what} names {place!r}, but a place in this field is a tuple of "
                f"{len(self.points)} plain number(s): its coordinates, in the units of `spacing`."
            )
        return tuple(map(float, point))

    def _extent(self, spacing: Reals) -> str:
        last = (np.array(self.points) - 1) * np.asarray(spacing)
        return f": those lie {show(spacing)} apart, from 0 to {show(last)}"


def _is_point(place: tuple[Any, ...]) -> bool:
    return all(isinstance(coordinate, numbers.Real) for coordinate in place)


def _coordinates(index: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Rounded, so that three steps of 0.1 are the place that a user calls 0.3."""
    steps = np.asarray(spacing).astype(str).astype(float)  # a float32 0.1 stands for 0.1 too
    distinct, back = np.unique(index * steps, return_inverse=True)
    return np.array([float(f"{x:.12g}") for x in distinct])[back].reshape(index.shape)


class InTime(Places):
    """A place is `(step, name)`, with steps from 0. A series of one variable needs no name."""

    plan: Plan = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    held: Correlations  # for each link of the plan

    @property
    def shape(self) -> tuple[int, ...]:
        return self.steps, len(self.names)

    @property
    def names(self) -> Names:
        return self.plan.names

    def is_one(self, places: Any) -> bool:
        is_pair = isinstance(places, tuple) and len(places) == 2 and _is_step(places[0])
        return is_pair or isinstance(places, str) or not isinstance(places, Iterable)

    def locate(self, places: Iterable[Any], what: str) -> tuple[Indices, Names]:
        pairs = [self._pair(place, what) for place in places]
        columns = columns_of((name for _, name in pairs), self.names, what)
        entries = [step * len(self.names) + i for (step, _), i in zip(pairs, columns, strict=True)]
        return np.array(entries, int), self.at(entries)

    def at(self, entries: Iterable[int]) -> Names:
        pairs = (divmod(int(entry), len(self.names)) for entry in entries)
        return tuple((step, self.names[column]) for step, column in pairs)

    def variables(self, entries: Indices) -> np.ndarray:
        step, column = np.divmod(np.asarray(entries, np.int64), len(self.names))
        return self.plan.calendar.season_of(step) * len(self.names) + column

    def values(self, x: Any, marginals: Marginals) -> Float[AnyArray, "*batch size"]:
        return flattened(self._by_step(x, marginals), self.shape)

    def frame(self, x: Any, marginals: Marginals) -> Any:
        """Paths of any length will do."""
        values = np.asarray(self._by_step(x, marginals))
        if values.ndim < 2:
            raise ValueError(
                f"`x` must have shape (n, steps, d) or (steps, d), not {values.shape}."
            )
        frame = as_frame(values.reshape(-1, len(self.names)), self.names, self.typical(marginals))
        return _indexed(frame, "path", values.shape[:-2], {"step": range(values.shape[-2])})

    def stated_pairs(self, copula: Copula) -> StatedPairs:
        """The lagged pairs that are furthest from their target, and then the strongest."""
        links = self.plan.links
        target, normal, achieved = (np.asarray(part, float).ravel() for part in self.held)
        stated = np.flatnonzero((links.copies > 0) & ~links.own)
        change = abs(achieved - target)
        urgency = (change + 1e-9 * abs(normal))[stated]
        shown = np.sort(stated[np.argsort(-urgency, kind="stable")[:MOST_REPORTED]])
        first, second = (side.flat[shown] for side in np.broadcast_arrays(*links.pairs))
        correlations = Correlations(target[shown], normal[shown], achieved[shown])
        names = list(map(self.plan.names_at, shown))
        return StatedPairs(names, first, second, correlations, len(stated), float(change.max()))

    def typical(self, marginals: Marginals) -> tuple[Marginal, ...]:
        """A marginal that is of counts or labels only if the variable's are in every season."""
        by_season, d = marginals.unshifted(), len(self.names)
        by_variable = [by_season[i::d] for i in range(d)]
        for name, own in zip(self.names, by_variable, strict=True):
            if len({marginal.levels for marginal in own}) > 1:
                raise ValueError(
                    f"{name!r} has other labels in other seasons, so its codes cannot be read. "
                    "Give each season the same labels in the same order, some with weight 0."
                )
        return tuple(min(own, key=is_count) for own in by_variable)

    def _by_step(self, x: Any, marginals: Marginals) -> AnyArray:
        return with_codes(x, self.names, marginals.if_labelled())

    def _pair(self, place: Any, what: str) -> tuple[int, Any]:
        if _is_step(place) and len(self.names) == 1:
            place = place, self.names[0]
        if not (isinstance(place, tuple | list) and len(place) == 2 and _is_step(place[0])):
            raise ValueError(
                f"{what} names {place!r}, but a place in a series is `(step, name)`, such as "
                f"{(0, self.names[0])!r}."
            )
        if not 0 <= place[0] < self.steps:
            raise ValueError(
                f"{what} names step {place[0]}, but the steps run from 0 to {self.steps - 1:,}."
            )
        return int(place[0]), place[1]


def _is_step(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _indexed(frame: Any, counter: str, batch: tuple[int, ...], axes: dict[str, Any]) -> Any:
    """Indexed along the axes of a draw; and first by its number, if there are several."""
    pandas = import_extra("pandas", "pandas", "`to_frame`")
    if len(batch) > 1:
        raise ValueError(f"`x` must be one draw, or have one axis of draws, not {batch}.")
    levels = ({counter: range(math.prod(batch))} if batch else {}) | axes
    if len(levels) == 1:
        [(name, values)] = levels.items()
        return frame.set_axis(pandas.Index(values, name=name))
    return frame.set_axis(pandas.MultiIndex.from_product([*levels.values()], names=[*levels]))
