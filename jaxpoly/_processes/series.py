"""The random series."""

import os
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._dependence.autoregressive import (
    MOST_DRIFT,
    Autoregressive,
    drift_in_float32,
    recursion,
)
from jaxpoly._dependence.base import Correlations
from jaxpoly._errors import import_extra, listed, warn, warnings_about
from jaxpoly._labels import Names
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.discrete import is_count
from jaxpoly._marginals.distinct import ready_to_sample, variables_of
from jaxpoly._matching.kinds import kind_of
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.checks import on_failure, refuse_traced, require_each, whole_number
from jaxpoly._numerics.precision import as_result, if_concrete, stacked, standard_promotion
from jaxpoly._processes.calendar import LONGEST_CYCLE, Calendar
from jaxpoly._processes.lags import read_season
from jaxpoly._processes.windows import Plan, matched
from jaxpoly._sampling import paths
from jaxpoly._sampling.keys import Key
from jaxpoly._vector.finished import SEAL, as_built
from jaxpoly._vector.frame import as_frame
from jaxpoly._vector.inputs import vectors
from jaxpoly._vector.report import (
    NOT_TRACED,
    PairRow,
    Report,
    labels_rows,
    marginal_rows,
    pair_bounds,
)

Marginals = tuple[Marginal, ...]  # of each season's variables in turn

_REPORTED = 1000  # pairs


class RandomSeries(eqx.Module):
    """Variables in time, with given marginals and given correlations at lags 0 to p.

    Paths have any length, and are stationary from their first step. Beyond lag p the correlation
    fades as that of an autoregression of order p does. An immutable pytree: build it inside `jit`
    or `grad` to differentiate in the marginals and the target.

    Args:
        marginals: One marginal, or a list or dict of them, as for `RandomVector`.
        corr: `(p + 1, d, d)`, where `corr[k][i, j]` is the correlation of `X_i[t]` and
            `X_j[t - k]`; for one variable, `[1, r1, …, rp]`. A lag may be a labelled table, or a
            dict `{(now, then): 0.3}` with other pairs at 0.
        kind: What `corr` measures, as for `RandomVector`.
        repair: Build the closest series that exists, with a warning, if the target cannot be met.
        throw: If False, bad values give NaN instead of an error, so a `vmap` survives them.

    Attributes:
        kind: As given.

    Raises:
        InfeasibleCorrelationError: If the target cannot be met.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> from scipy import stats
        >>> flow = jp.RandomSeries(stats.lognorm(0.5), [1, 0.8, 0.7])
        >>> x = flow.sample(0, 100_000, 3)
        >>> print(x.shape, np.corrcoef(x[..., 0].T)[0].round(1))
        (100000, 3, 1) [1.  0.8 0.7]
    """

    kind: str = eqx.field(static=True)
    _plan: Plan = eqx.field(static=True)
    _stored: Marginals
    _held: Correlations  # for each link
    _paths: paths.PathSampler
    _seal: Scalar

    __getattribute__ = object.__getattribute__  # as for `RandomVector`

    @standard_promotion
    def __init__(
        self,
        marginals: Any,
        corr: Any,
        *,
        kind: str = "pearson",
        repair: bool = False,
        throw: bool = True,
    ):
        with on_failure(throw=throw):
            names, converted, target = read_season(marginals, corr, None)
            plan = Plan(names, Calendar(1.0, 1), len(target) - 1)
            built = RandomSeries._meeting(plan, converted, target, kind, repair)
            vars(self).update(vars(built))

    @staticmethod
    @standard_promotion
    def periodic(
        seasons: Iterable[tuple[Any, Any]],
        *,
        kind: str = "pearson",
        repair: bool = False,
        throw: bool = True,
    ) -> "RandomSeries":
        """A series that cycles through `(marginals, corr)` pairs, one for each step.

        Each `corr` ties its own step to the steps before it. Paths start with the first pair.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> wet, dry = (stats.gamma(9), [1, 0.3]), (stats.gamma(2), [1, 0.7])
            >>> print(jp.RandomSeries.periodic([wet, dry]).corr[:, 1, 0, 0])
            [0.3 0.7]
        """
        with on_failure(throw=throw):
            given = list(seasons)
            if not 0 < len(given) <= LONGEST_CYCLE or not all(map(_is_pair, given)):
                raise TypeError("`periodic` takes a list with a `(marginals, corr)` for each step.")
            names, marginals, targets = None, [], []
            for number, season in enumerate(given):
                try:
                    with warnings_about(f"Season {number}"):
                        names, converted, target = read_season(*season, names)
                except (TypeError, ValueError) as error:
                    error.args = (f"Season {number}: {error}",)
                    raise
                marginals, targets = [*marginals, *converted], [*targets, target]
                if len(target) != len(targets[0]):
                    raise ValueError(
                        f"Season {number} has lags up to {len(target) - 1}, but the first has "
                        f"them up to {len(targets[0]) - 1}. Give every season the same lags."
                    )
            plan = Plan(names or (), Calendar(float(len(given)), len(given)), len(targets[0]) - 1)
            target = stacked(targets)[plan.links.now, plan.links.lag]
            return RandomSeries._meeting(plan, tuple(marginals), target, kind, repair)

    @staticmethod
    def _meeting(
        plan: Plan, marginals: Marginals, target: Reals, kind: str, repair: bool
    ) -> "RandomSeries":
        """From a target for each link."""
        chosen, links, variables = kind_of(kind), plan.links, _variables(plan, marginals)
        tied = (target != 0) & ~links.own
        alone = ~(tied.any(axis=(0, 1)) | tied.any(axis=(0, 2)))
        messages = [f"Variable {name!r} {chosen.why_not}" for name in variables.names]
        holds = (chosen.defined(variables).reshape(-1, links.d) | alone).ravel()
        target = require_each(chosen.checked(variables, target), holds, messages)
        held = matched(plan, chosen.measure(variables), kind, target, repair=repair)
        return RandomSeries._of(plan, marginals, held, kind)

    @staticmethod
    def _of(plan: Plan, marginals: Marginals, held: Correlations, kind: str) -> "RandomSeries":
        """From correlations that are matched already."""
        links = plan.links
        parts = recursion(links.windows(held.normal), links.d, int(links.cycle[0]))
        if_concrete(_check_float32, *parts, links.cycle, otherwise=None)
        sampler = paths.PathSampler(
            ready_to_sample(_variables(plan, marginals)),
            Autoregressive.of(*parts, links.cycle),
            as_result(plan.calendar.cycle),
        )
        series = object.__new__(RandomSeries)
        vars(series).update(
            kind=kind, _plan=plan, _stored=marginals, _held=held, _paths=sampler, _seal=SEAL
        )
        return series

    @property
    def names(self) -> Names:
        """The variables' names, in the order of the last axis."""
        return self._plan.names

    @property
    def seasons(self) -> int:
        """The number of seasons. With several, `marginals` and `corr` have an entry for each."""
        return self._plan.calendar.seasons

    @property
    def period(self) -> float:
        """The steps in a cycle of the seasons."""
        return self._plan.calendar.period

    @property
    def marginals(self) -> tuple[Any, ...]:
        """The variables' marginals; with seasons, a tuple of them for each."""
        stored, d = self._intact._stored, len(self.names)
        by_season = tuple(stored[start : start + d] for start in range(0, len(stored), d))
        return by_season if self.seasons > 1 else stored

    @property
    def corr(self) -> Float[Array, "*batch lags d d"]:
        """The correlation, of this series' `kind`, that the paths really have at lags 0 to p."""
        return self._by_lag(self._intact._held.achieved)

    @property
    def normal_corr(self) -> Float[Array, "*batch lags d d"]:
        """The same for the underlying normals."""
        return self._by_lag(self._intact._held.normal)

    @property
    def _intact(self) -> "RandomSeries":
        return as_built(self, self._seal)

    def __repr__(self) -> str:
        cycle = f", period={self.period:g}, seasons={self.seasons}" * (self.seasons > 1)
        names = listed(self.names, 12)
        return f"RandomSeries({names}, order={self._plan.order}{cycle}, kind={self.kind!r})"

    def sample(self, key: Key, n: int, steps: int) -> Float[Array, "n steps d"]:
        """Draw `n` paths. A key gives each path the same values, whatever `n` and `steps` are."""
        n = whole_number(n, "n", most=paths.MOST)
        steps = whole_number(steps, "steps", most=paths.MOST)
        return paths.sample(self._intact._paths, key, n, steps)

    def season_of(self, step: Any) -> np.ndarray:
        """The season, from 0, of each step of a path, such as `numpy.arange(steps)`."""
        steps = np.asarray(step)
        if steps.dtype.kind not in "iu":
            raise TypeError(f"`step` must hold whole numbers, not {steps.dtype}.")
        return self._plan.calendar.season_of(steps.astype(np.int64))

    def to_frame(self, x: Any) -> Any:
        """Paths as a pandas DataFrame, indexed by `path` and `step`; one path, by `step` alone."""
        pandas = import_extra("pandas", "pandas", "`to_frame`")
        values = np.asarray(vectors(x, self.names, "x"))
        if values.ndim not in (2, 3):
            raise ValueError(
                f"`x` must have shape (n, steps, d) or (steps, d), not {values.shape}."
            )
        frame = as_frame(values.reshape(-1, len(self.names)), self.names, self._typical())
        if values.ndim == 2:
            return frame.rename_axis("step")
        sides = [range(side) for side in values.shape[:2]]
        return frame.set_axis(pandas.MultiIndex.from_product(sides, names=["path", "step"]))

    def report(self) -> Report:
        """Each marginal's fit error, and each lagged pair's target, bounds, ρz and result."""
        refuse_traced(self, NOT_TRACED)
        plan, kind, variables = self._plan, kind_of(self.kind), self._variables()
        target, normal, achieved = (np.asarray(part, float).ravel() for part in self._held)
        places = np.flatnonzero((plan.links.copies > 0) & ~plan.links.own)
        urgency, total = abs(achieved - target) + 1e-9 * abs(normal), len(places)
        places = np.sort(places[np.argsort(-urgency[places], kind="stable")[:_REPORTED]])
        first, second = (side.flat[places] for side in np.broadcast_arrays(*plan.links.pairs))
        bounds = pair_bounds(kind, kind.measure, variables, first, second)
        numbers = np.c_[target[places], bounds, normal[places], achieved[places]].tolist()
        pairs = (PairRow(*plan.names_at(at), *row) for at, row in zip(places, numbers, strict=True))
        rows = marginal_rows(self._stored, variables)
        change, labels = abs(achieved - target).max(), labels_rows(self.names, self._typical())
        return Report(self.kind, rows, tuple(pairs), float(change), labels, _total=total)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this series as JSON, whole or not at all. `load` gives one with the same paths."""
        from jaxpoly._models.saved import save

        save(self, path)

    def _variables(self) -> Variables:
        return _variables(self._plan, self._intact._stored)

    def _by_lag(self, matrices: Reals) -> Array:
        usual = self._plan.links.usual
        return as_result(matrices[..., usual if self.seasons > 1 else usual[0], :, :])

    def _typical(self) -> Marginals:
        """For each variable, a marginal that is of counts or labels only if all of its are."""
        stored, d = self._intact._stored, len(self.names)
        for name, own in zip(self.names, (stored[i::d] for i in range(d)), strict=True):
            if len({marginal.levels for marginal in own}) > 1:
                raise ValueError(
                    f"{name!r} has other labels in other seasons, so its codes cannot be read. "
                    "Give each season the same labels in the same order, some with weight 0."
                )
        return tuple(min(stored[i::d], key=is_count) for i in range(d))


def _is_pair(season: Any) -> bool:
    return isinstance(season, tuple | list) and len(season) == 2


def _variables(plan: Plan, marginals: Marginals) -> Variables:
    if (seasons := plan.calendar.seasons) == 1:
        return variables_of(marginals, plan.names)
    names = tuple(
        f"{name}{plan.within(season)}" for season in range(seasons) for name in plan.names
    )
    return variables_of(marginals, names)


def _check_float32(weights: np.ndarray, opening: np.ndarray, cycle: np.ndarray) -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float32 or not np.isfinite(weights).all():
        return
    if (drift := drift_in_float32(weights, opening, cycle)) > MOST_DRIFT:
        warn(
            "This series has so long a memory that float32 cannot hold its recursion: along a long "
            f"path the normals' variance drifts by {drift:.1g}. Turn on `jax_enable_x64`, or take "
            "longer steps."
        )
