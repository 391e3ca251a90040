"""The random series."""

import dataclasses
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._array.array import RandomArray
from jaxpoly._array.marginals import Marginals
from jaxpoly._dependence.autoregressive import Autoregressive
from jaxpoly._dependence.base import Correlations
from jaxpoly._dependence.path import Path
from jaxpoly._dependence.yule_walker import MOST_DRIFT, drift_in_float32, recursion
from jaxpoly._errors import listed, warn
from jaxpoly._labels import Names
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.distinct import variables_of
from jaxpoly._matching.kinds import Kind, kind_of
from jaxpoly._matching.match import match
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.checks import on_failure, require_each, whole_number
from jaxpoly._numerics.modules import Module, assembled, replaced
from jaxpoly._numerics.precision import as_result, if_concrete, stacked, standard_promotion
from jaxpoly._processes.calendar import Calendar, Links
from jaxpoly._processes.lags import read_season, read_seasons
from jaxpoly._processes.places import InTime
from jaxpoly._processes.windows import Plan, SeriesLags
from jaxpoly._sampling import paths
from jaxpoly._sampling.keys import Key

if TYPE_CHECKING:
    from jaxpoly._array.report import Report

BySeason = tuple[Marginal, ...]  # of each season's variables in turn


class RandomSeries(Module):
    """Variables in time, with given marginals and given correlations at lags 0 to p.

    Paths have any length, and are stationary from their first step. Beyond lag p the correlation
    fades as that of an autoregression of order p does. `over(steps)` gives paths of one length
    as a `RandomArray`. A series is an immutable pytree: build it inside `jit` or `grad` to
    differentiate in the marginals and the target.

    Args:
        marginals: One marginal, or a list or dict of them, as for `RandomVector`.
        corr: `(p + 1, d, d)`, where `corr[k][i, j]` is the correlation of `X_i[t]` and
            `X_j[t - k]`; for one variable, `[1, r1, …, rp]`. A lag may be a labelled frame, or a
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
    _one_step: RandomArray  # which has all that a path of any length needs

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
            season = read_season(marginals, corr)
            plan = Plan(season.names, Calendar(period=1.0, seasons=1), len(season.target) - 1)
            built = RandomSeries._meeting(plan, season.marginals, season.target, kind, repair)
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
            read = read_seasons(list(seasons))
            calendar = Calendar(period=float(len(read)), seasons=len(read))
            plan = Plan(read[0].names, calendar, order=len(read[0].target) - 1)
            marginals = tuple(marginal for season in read for marginal in season.marginals)
            by_season = stacked([season.target for season in read])
            target = by_season[plan.links.now, plan.links.lag]
            return RandomSeries._meeting(plan, marginals, target, kind, repair)

    @staticmethod
    def _meeting(
        plan: Plan, marginals: BySeason, target: Reals, kind: str, repair: bool
    ) -> "RandomSeries":
        """From a target for each link."""
        chosen = kind_of(kind)
        variables = variables_of(marginals, _variable_names(plan))
        target = _require_defined(chosen, variables, plan.links, target)
        found = match(SeriesLags.of(plan, kind), chosen.measure(variables), target, repair=repair)
        held = Correlations(target, found.normal, found.achieved)
        return RandomSeries._of(plan, marginals, held, kind)

    @staticmethod
    def _of(plan: Plan, marginals: BySeason, held: Correlations, kind: str) -> "RandomSeries":
        """From correlations that are matched already."""
        links = plan.links
        parts = recursion(links.windows(held.normal), links.d, int(links.cycle[0]))
        if_concrete(_check_float32, *parts, links.cycle, otherwise=None)
        own = Marginals.of(_variable_names(plan), marginals)
        variables = own.variables()
        round_the_cycle = variables.which.reshape(-1, links.d)[plan.calendar.cycle].ravel()
        tables = dataclasses.replace(own.tables(variables), which=as_result(round_the_cycle))
        sampler = paths.PathSampler(tables, Path(Autoregressive.of(*parts, links.cycle), 1))
        one_step = RandomArray._of(kind, InTime(plan, 1, held), own, sampler)
        return assembled(RandomSeries, kind=kind, _one_step=one_step)

    @property
    def names(self) -> Names:
        """The variables' names, in the order of the last axis."""
        return self._one_step.names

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
        each = self._one_step._intact._marginals.each()
        d = len(self.names)
        by_season = tuple(each[start : start + d] for start in range(0, len(each), d))
        return by_season if self.seasons > 1 else each

    @property
    def corr(self) -> Float[Array, "*batch lags d d"]:
        """The correlation, of this series' `kind`, that the paths really have at lags 0 to p."""
        return self._by_lag(self._held.achieved)

    @property
    def normal_corr(self) -> Float[Array, "*batch lags d d"]:
        """The same for the underlying normals."""
        return self._by_lag(self._held.normal)

    def __repr__(self) -> str:
        cycle = f", period={self.period:g}, seasons={self.seasons}" if self.seasons > 1 else ""
        names = listed(self.names, 12)
        return f"RandomSeries({names}, order={self._plan.order}{cycle}, kind={self.kind!r})"

    if not TYPE_CHECKING:  # a type checker would take every name for an attribute

        def __getattr__(self, name):
            if not name.startswith("_") and hasattr(RandomArray, name):
                raise AttributeError(f"A series has any length. Use `over(steps).{name}`.")
            return object.__getattribute__(self, name)

    def over(self, steps: int) -> RandomArray:
        """The first `steps` steps, as a `RandomArray` of shape `(steps, d)` with all its methods.

        Example:
            >>> import jaxpoly as jp
            >>> from scipy import stats
            >>> flow = jp.RandomSeries({"flow": stats.norm()}, [1, 0.8])
            >>> ends = flow.over(3).select([(0, "flow"), (2, "flow")])
            >>> print(f"{ends.corr[0, 1]:.2f}")
            0.64
        """
        return self._over(whole_number(steps, "steps", least=1, most=paths.MOST))

    def sample(self, key: Key, n: int, steps: int) -> Float[Array, "n steps d"]:
        """Draw `n` paths. A key gives each path the same values, whatever `n` and `steps` are.

        This is short for `over(steps).sample(key, n)`, which has more options.
        """
        n = whole_number(n, "n", most=paths.MOST)
        return self._over(whole_number(steps, "steps", most=paths.MOST)).sample(key, n)

    def season_of(self, step: Any) -> np.ndarray:
        """The season, from 0, of each step of a path, such as `numpy.arange(steps)`."""
        steps = np.asarray(step)
        if steps.dtype.kind not in "iu":
            raise TypeError(f"`step` must hold whole numbers, not {steps.dtype}.")
        return self._plan.calendar.season_of(steps.astype(np.int64))

    def to_frame(self, x: Any) -> Any:
        """Paths as a pandas DataFrame, indexed by `path` and `step`; one path, by `step` alone."""
        return self._one_step.to_frame(x)

    def report(self) -> "Report":
        """Each marginal's fit error, and each lagged pair's target, bounds, ρz and result."""
        return self._one_step.report()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this series as JSON, whole or not at all. `load` gives one with the same paths."""
        from jaxpoly._models.saved import save  # which is built on this class

        save(self, path)

    @property
    def _plan(self) -> Plan:
        return cast(InTime, self._one_step._places).plan

    @property
    def _held(self) -> Correlations:
        return cast(InTime, self._one_step._intact._places).held

    def _over(self, steps: int) -> RandomArray:
        array = self._one_step
        path = replaced(array._sampler.dependence, steps=steps)
        places = replaced(array._places, steps=steps)
        return replaced(array, _places=places, _sampler=array._sampler._replace(dependence=path))

    def _by_lag(self, matrices: Reals) -> Array:
        usual = self._plan.links.usual
        return as_result(matrices[..., usual if self.seasons > 1 else usual[0], :, :])

    def _typical(self) -> tuple[Marginal, ...]:
        array = self._one_step._intact
        return array._places.typical(array._marginals)


def _require_defined(kind: Kind, variables: Variables, links: Links, target: Reals) -> Reals:
    """`target`, if this kind of correlation exists for every variable that is to have any."""
    correlated = (target != 0) & ~links.own
    involved = correlated.any(axis=(0, 1)) | correlated.any(axis=(0, 2))
    defined = kind.defined(variables).reshape(-1, links.d)  # by season
    messages = [f"Variable {name!r} {kind.why_not}" for name in variables.names]
    return require_each(kind.checked(variables, target), (defined | ~involved).ravel(), messages)


def _variable_names(plan: Plan) -> Names:
    """A series has a variable for each of its names in each season."""
    if (seasons := plan.calendar.seasons) == 1:
        return plan.names
    return tuple(f"{name}{plan.within(season)}" for season in range(seasons) for name in plan.names)


def _check_float32(weights: np.ndarray, opening: np.ndarray, cycle: np.ndarray) -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float32 or not np.isfinite(weights).all():
        return
    if (drift := drift_in_float32(weights, opening, cycle)) > MOST_DRIFT:
        warn(
            "This series has so long a memory that float32 cannot hold its recursion: along a long "
            f"path the normals' variance drifts by {drift:.1g}. Turn on `jax_enable_x64`, or take "
            "longer steps."
        )
