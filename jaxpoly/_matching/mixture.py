"""Pearson's and Spearman's correlation under Student's t copula.

The t variables are normals G, all multiplied by one random scale. Given the scale, the copula is
Gaussian, and each marginal is a map of G with a Hermite series of its own. Averaging over the scale
gives a power series in ρz again, now with a constant term.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxpoly._matching import blur
from jaxpoly._matching.blur import Blur
from jaxpoly._matching.expansion import Expansion
from jaxpoly._matching.measure import Measure
from jaxpoly._matching.patch import OnePair
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Indices, Reals, Scalar
from jaxpoly._numerics.loops import branch, in_any_batch, scan
from jaxpoly._numerics.polynomials import dot, hermite_basis
from jaxpoly._numerics.precision import (
    compiled_if_traced,
    if_concrete,
    namespace,
    stacked,
    stop_gradient,
)
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.student import StudentLaw, log_scale_density, stretched
from jaxpoly._tables.assemble import stacked_tables
from jaxpoly._tables.series import TERMS
from jaxpoly._tables.table import Table, edges_of

_GROUP, _GROUPS = 8, 18  # scales that are worked on together; enough for one degree of freedom
_PROBES = np.arange(-48.0, 48.5, 0.5)
# A large scale squeezes the middle of a marginal into a sliver around G = 0.
_HALF_PANELS = np.r_[
    0.5 / 3.0 ** np.arange(10, 0, -1), np.arange(0.5, 24, 0.5), np.arange(24, 49, 2)
]
_PANELS = np.r_[-_HALF_PANELS[::-1], 0, _HALF_PANELS]

Features = Float[AnyArray, "... degrees scales"]


class Scales(NamedTuple):
    """A trapezoid rule over the logarithm of the scale."""

    logs: Float[AnyArray, "... group"]
    log_weights: Float[AnyArray, "... group"]


@compiled_if_traced
def scales_of(df: Scalar) -> Scales:
    xp, fixed, count = namespace(df), stop_gradient(df), np.arange(_GROUP * _GROUPS) - 9.0
    step = (1 / 0.28**2 + 2 * fixed / 0.7**2) ** -0.5
    # Beyond a chance of 1e-8 only smooth tails count, and steps that are even in the score will do.
    beyond = count - (15 / fixed + 0.5) / step
    bend = xp.logaddexp(beyond, 0)
    logs = step * count + 0.245 / fixed * bend**2
    spacing = step + 0.49 / fixed * bend * xp.exp(beyond - bend)
    log_weights = xp.log(spacing) + log_scale_density(df, logs)
    log_weights = log_weights - xp.log(xp.exp(log_weights).sum())
    return Scales(logs.reshape(_GROUPS, _GROUP), log_weights.reshape(_GROUPS, _GROUP))


class ScaleMixture(eqx.Module):
    """Integrates the maps that the marginals are, given each scale. An `Integrator`."""

    law: StudentLaw
    gaussian: Blur
    scales: Scales
    needed: Any  # a flag for each group of scales
    reach: int = eqx.field(static=True)  # in G
    step: float = eqx.field(static=True)  # of the cells near ρz = ±1

    def __init__(self, law: StudentLaw, gaussian: Blur, tables: Sequence[Table]):
        reach = stacked([_reach(gaussian, table) for table in tables]).max()
        scales = scales_of(law.df)
        needed = ~(stop_gradient(scales.log_weights) < -(reach**2) / 2).all(axis=1)  # NaN must pass
        count = if_concrete(np.count_nonzero, needed, otherwise=_GROUPS)
        self.law, self.gaussian, self.needed = law, gaussian, needed[:count]
        self.scales = Scales(*(field[:count] for field in scales))
        self.reach = if_concrete(math.ceil, reach, otherwise=32)
        self.step = blur.STEP * (1 if any(table.has_atoms for table in tables) else 4)

    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar:
        return self.gaussian.bound(first, second, side)

    def prepare(self, tables: Table) -> OnePair:
        xp, count = namespace(self, tables), 2 * round(self.reach / self.step)

        def of_group(scales: Scales) -> Reals:
            def of_table(_: None, table: Table) -> tuple[None, Reals]:
                def of_scale(_: None, one: Scales) -> tuple[None, Reals]:
                    edges = xp.concatenate([self._edges(table, one.logs), self._panels()])
                    root = lambda g: self._damped(table, one, g)  # noqa: E731
                    return None, blur.cell_averages(root, edges, self.step, count)

                return scan(of_scale, None, scales)

            return blur.products(scan(of_table, None, tables)[1], self.step)

        values = self._over_groups(of_group).sum(axis=0)
        return lambda i, j, side: (2 * self.step, values[:, xp.where(side > 0, 1, 0), i, j])

    def _over_groups(self, function: Callable[[Scales], Reals]) -> Reals:
        """Traced code has room for every group, and gives zeros for those that are too rare."""
        xp = namespace(self)

        def step(_: None, item: tuple[Any, Scales]) -> tuple[None, Reals]:
            run = lambda: function(item[1])  # noqa: E731
            return None, branch(
                in_any_batch(item[0]), run, lambda: xp.zeros_like(jax.eval_shape(run))
            )

        return scan(step, None, (self.needed, self.scales))[1]

    def _edges(self, table: Table, log_scale: Reals) -> Reals:
        """The G at which the table's pieces meet. They move with `df`, and so do any steps."""
        xp, edges = namespace(self, table), edges_of(table.pieces)
        edges = edges[abs(edges) < self.reach] if xp is np else edges
        t = self.law.variate(edges)
        return xp.clip(
            t.held * xp.exp(xp.minimum(t.excess - log_scale, 9)), -self.reach, self.reach
        )

    def _scores(self, scales: Scales, g: Reals) -> tuple[Reals, Reals]:
        """Each G's score z, and the root of the density of the scale and of G, over that of z."""
        z = self.law.score(stretched(g, scales.logs))
        return z, namespace(z).exp((scales.log_weights + (z - g) * (z + g) / 2) / 2)

    def _damped(self, table: Table, scales: Scales, g: Reals) -> Reals:
        z, root = self._scores(scales, g)
        return self.gaussian.standardised(table, z) * root

    def _panels(self) -> np.ndarray:
        return np.unique(_PANELS.clip(-self.reach, self.reach))


@compiled_if_traced
def _reach(gaussian: Blur, table: Table) -> Scalar:
    """The score beyond which a marginal has no variance to speak of."""
    xp, probes = namespace(table), _PROBES.astype(table.pieces.dtype)
    matters = abs(gaussian.standardised(stop_gradient(table), xp.asarray(probes))) > 1e-5
    return xp.max(xp.where(matters, abs(probes) + 0.5, 7))


def _basis(z: Float[AnyArray, "... nodes"]) -> Float[AnyArray, "... degrees nodes"]:
    """Hermite functions; 0 where they underflow, since a backward pass would overflow there."""
    xp = namespace(z)
    inside = z**2 < 3.2 * math.log(np.finfo(z.dtype).max)
    z = xp.where(inside, z, 0)
    return xp.moveaxis(hermite_basis(z, TERMS, inside * xp.exp(normal.log_density(z) / 2)), 0, -2)


def _joined(groups: Float[AnyArray, "groups group degrees ..."]) -> Features:
    return groups.reshape(-1, *groups.shape[2:]).T


@compiled_if_traced
def _of_series(mixture: ScaleMixture, hermite: Float[AnyArray, "tables terms"]) -> Features:
    """For marginals that their Hermite series describe, one linear map serves all."""
    xp, panels = namespace(mixture, hermite), mixture._panels()
    g, weights = (xp.asarray(part.ravel()) for part in panel_rule(panels[:-1], panels[1:]))
    basis = _basis(g) * weights

    def of_group(scales: Scales) -> Reals:
        z, root = mixture._scores(Scales(*(field[:, None] for field in scales)), g)
        return dot(dot(basis * root[:, None], _basis(z)[:, 1:].mT), hermite.T)

    return _joined(mixture._over_groups(of_group))


def _of_pieces(mixture: ScaleMixture, table: Table) -> Features:
    """For any marginal, on panels that respect its steps and kinks."""
    xp, panels, order = namespace(mixture, table), mixture._panels(), 8
    if len(mixture._edges(table, xp.zeros(()))) > 1000:  # narrow panels need few nodes
        panels, order = np.union1d(panels, np.arange(-12, 12, 1 / 32)), 3

    def of_group(scales: Scales) -> Reals:
        scales = Scales(*(field[:, None] for field in scales))
        common = xp.broadcast_to(xp.asarray(panels), (_GROUP, len(panels)))
        edges = xp.sort(xp.concatenate([common, mixture._edges(table, scales.logs)], axis=1))
        rule = panel_rule(edges[:, :-1], edges[:, 1:], order)
        g, weights = (part.reshape(_GROUP, -1) for part in rule)
        return dot(_basis(g), (weights * mixture._damped(table, scales, g))[..., None])[..., 0]

    return _joined(mixture._over_groups(of_group))


@compiled_if_traced
def _of_each(mixture: ScaleMixture, tables: Table) -> Features:
    return scan(lambda _, table: (None, _of_pieces(mixture, table)), None, tables)[1]


def _features(mixture: ScaleMixture, tables: Sequence[Table]) -> list[Features]:
    """Each table's Hermite coefficients, from degree 0, at each scale."""

    def has_converged(hermite: np.ndarray) -> bool:
        return not 1e-12 < 1 - (hermite**2).sum() < 1

    smooth = [if_concrete(has_converged, t.series.hermite, otherwise=t.smooth) for t in tables]
    series = [table.series.hermite for table, yes in zip(tables, smooth, strict=True) if yes]
    others = [table for table, yes in zip(tables, smooth, strict=True) if not yes]
    by_series = iter(_of_series(mixture, stacked(series)) if series else ())
    by_pieces = iter(_of_each(mixture, stacked_tables(others)) if others else ())
    return [next(by_series if yes else by_pieces) for yes in smooth]


class MixedExpansion(Expansion):
    ends: Measure | None  # at ρz = ±1 the copula is the Gaussian one, whose bounds come quickly

    def __init__(self, law: StudentLaw, tables: Sequence[Table], which: np.ndarray, kind: Blur):
        mixture = ScaleMixture(law, kind, tables)
        found = _features(mixture, tables)
        # Given a large scale every marginal is steep, so no series is known to converge.
        steep = [dataclasses.replace(t, smooth=False, mostly_smooth=False) for t in tables]
        higher, constants = [own[1:] for own in found], stacked([own[0] for own in found])
        super().__init__(steep, which, higher, mixture, constants=constants, doubt=1e-7)
        own_series = [table.series.hermite[:, None] for table in tables]
        self.ends = None if self.may_turn else Expansion(tables, which, own_series, kind)

    def bounds(self, first: Indices, second: Indices) -> tuple[Reals, Reals]:
        return (super() if self.ends is None else self.ends).bounds(first, second)
