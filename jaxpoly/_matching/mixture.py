"""Pearson's and Spearman's correlation under Student's t copula.

The t variables are normals G, all multiplied by one random scale. Given the scale, the copula is
Gaussian, and each marginal is a map of G with a Hermite series of its own. Averaging over the scale
gives a power series in ρz again, now with a constant term.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxpoly._matching import blur
from jaxpoly._matching.blur import Blur
from jaxpoly._matching.expansion import Expansion, hermite_expansion
from jaxpoly._matching.integration import NearBound
from jaxpoly._matching.measure import Measure
from jaxpoly._matching.scales import GROUP_COUNT, GROUP_SIZE, Scales, scale_rule
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Indices, Reals, Scalar
from jaxpoly._numerics.loops import branch, in_any_batch, map_rows
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.polynomials import dot, hermite_basis
from jaxpoly._numerics.precision import (
    compiled_if_traced,
    if_concrete,
    namespace,
    stacked,
    stop_gradient,
)
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.student import StudentLaw, stretched
from jaxpoly._tables.assemble import stacked_tables
from jaxpoly._tables.series import TERMS
from jaxpoly._tables.table import Table, edges_of

_TOLERANCE = 1e-7  # see `Expansion.tolerance`

# A marginal's reach is the score beyond which it has no variance to speak of.
_PROBE_SPACING = 0.5
_PROBES = np.arange(-48.0, 48.5, _PROBE_SPACING)
_NEGLIGIBLE = 1e-5  # of the standardised map, times √φ
_LEAST_REACH = 7
_TRACED_REACH = 32
_LOG_BEYOND_REACH = 9  # a stretch of exp(9) takes an edge past any reach

# The edges of panels in G. A large scale squeezes the middle of a marginal into a sliver around 0.
_POSITIVE_PANELS = np.concatenate(
    [0.5 / 3.0 ** np.arange(10, 0, -1), np.arange(0.5, 24, 0.5), np.arange(24, 49, 2)]
)
_PANELS = np.concatenate([-_POSITIVE_PANELS[::-1], [0], _POSITIVE_PANELS])
_MANY_EDGES = 1000  # of a table, which then make panels so narrow that each needs few nodes
_NARROW_PANELS = np.arange(-12, 12, 1 / 32)

Features = Float[AnyArray, "... degrees scales"]  # Hermite coefficients, from degree 0


class MixedExpansion(Expansion):
    """A table's features are its Hermite coefficients at each scale, times that scale's √weight."""

    at_bounds: Measure | None  # at ρz = ±1 the copula is the Gaussian one, which is quicker

    def __init__(self, law: StudentLaw, tables: Sequence[Table], which: np.ndarray, kind: Blur):
        mixture = ScaleMixture(law, kind, tables)
        features = _features(mixture, tables)
        constants = stacked([own[0] for own in features])
        higher = [own[1:] for own in features]
        # Given a large scale every marginal is steep, so no series is known to converge.
        steep = [dataclasses.replace(t, smooth=False, mostly_smooth=False) for t in tables]
        super().__init__(steep, which, higher, mixture, constants=constants, tolerance=_TOLERANCE)
        # A curve that may turn can have its extremes anywhere.
        self.at_bounds = None if self.may_turn else hermite_expansion(tables, which, kind)

    def bounds(self, first: Indices, second: Indices) -> tuple[Reals, Reals]:
        if self.at_bounds is None:
            return super().bounds(first, second)
        return self.at_bounds.bounds(first, second)


class ScaleMixture(Module):
    """Integrates the maps of G that the marginals are, given each scale. An `Integrator`."""

    law: StudentLaw
    gaussian: Blur
    scales: Scales
    needed: Any  # a flag for each group of scales
    reach: int = eqx.field(static=True)  # in G
    cell_width: float = eqx.field(static=True)  # near ρz = ±1

    def __init__(self, law: StudentLaw, gaussian: Blur, tables: Sequence[Table]):
        self.law = law
        self.gaussian = gaussian
        reach = stacked([_reach(gaussian, table) for table in tables]).max()
        self.reach = if_concrete(math.ceil, reach, otherwise=_TRACED_REACH)
        has_steps = any(table.has_atoms for table in tables)
        self.cell_width = blur.CELL_WIDTH if has_steps else 4 * blur.CELL_WIDTH

        scales = scale_rule(law.df)
        too_rare = stop_gradient(scales.log_weights) < -(reach**2) / 2
        needed = ~too_rare.all(axis=1)  # so NaN is needed, and reaches the result
        count = if_concrete(np.count_nonzero, needed, otherwise=GROUP_COUNT)
        self.needed = needed[:count]
        self.scales = Scales(scales.logs[:count], scales.log_weights[:count])

    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar:
        """At ρz = ±1 the copula is the Gaussian one."""
        return self.gaussian.bound(first, second, side)

    def prepare(self, tables: Table) -> NearBound:
        """As `Blur.prepare`, summed over the scales."""
        xp = namespace(self, tables)
        cell_count = 2 * round(self.reach / self.cell_width)

        def averages(table: Table, scale: Scales) -> Reals:
            edges = xp.concatenate([self.edges(table, scale.logs), self.panels()])
            psi = functools.partial(self.standardised, table, scale)
            return blur.cell_averages(psi, edges, self.cell_width, cell_count)

        def of_group(group: Scales) -> Reals:
            def of_table(table: Table) -> Reals:
                return map_rows(functools.partial(averages, table), group)

            return blur.correlations_at_nodes(map_rows(of_table, tables), self.cell_width)

        return blur.look_up(self.map_groups(of_group).sum(axis=0), self.cell_width)

    def map_groups(self, function: Callable[[Scales], Reals]) -> Reals:
        """`function` of each group of scales. Traced code gives zeros for those not needed."""
        xp = namespace(self)

        def if_needed(item: tuple[Any, Scales]) -> Reals:
            is_needed, group = item

            def run() -> Reals:
                return function(group)

            def skip() -> Reals:
                return xp.zeros_like(jax.eval_shape(run))

            return branch(in_any_batch(is_needed), run, skip)

        return map_rows(if_needed, (self.needed, self.scales))

    def panels(self) -> np.ndarray:
        """The edges in G of the panels that every table is integrated on."""
        return np.unique(_PANELS.clip(-self.reach, self.reach))

    def edges(self, table: Table, log_scale: Reals) -> Reals:
        """The G at which the table's pieces meet. They move with `df`, and so do any steps."""
        xp = namespace(self, table)
        scores = edges_of(table.pieces)
        if xp is np:
            scores = scores[abs(scores) < self.reach]
        t = self.law.variate(scores)
        g = t.held * xp.exp(xp.minimum(t.excess - log_scale, _LOG_BEYOND_REACH))
        return xp.clip(g, -self.reach, self.reach)

    def scores(self, scales: Scales, g: Reals) -> tuple[Reals, Reals]:
        """Each G's score z, and the factor that turns √φ(z) into √(the scale's weight · φ(G))."""
        z = self.law.score(stretched(g, scales.logs))
        log_density_ratio = (z - g) * (z + g) / 2
        return z, namespace(z).exp((scales.log_weights + log_density_ratio) / 2)

    def standardised(self, table: Table, scales: Scales, g: Reals) -> Reals:
        """As `Blur.standardised`, for the map of G at each scale, times that scale's √weight."""
        z, reweighting = self.scores(scales, g)
        return self.gaussian.standardised(table, z) * reweighting


@compiled_if_traced
def _reach(gaussian: Blur, table: Table) -> Scalar:
    """The score beyond which a marginal has no variance to speak of."""
    xp = namespace(table)
    probes = _PROBES.astype(table.pieces.dtype)
    matters = abs(gaussian.standardised(stop_gradient(table), xp.asarray(probes))) > _NEGLIGIBLE
    return xp.max(xp.where(matters, abs(probes) + _PROBE_SPACING, _LEAST_REACH))


def _features(mixture: ScaleMixture, tables: Sequence[Table]) -> list[Features]:
    """Each table's features: from its own Hermite series if that has converged, which is quick."""
    smooth, rough = [], []
    for i, table in enumerate(tables):
        converged = if_concrete(_has_converged, table.series.hermite, otherwise=table.smooth)
        (smooth if converged else rough).append(i)

    features = {}
    if smooth:
        hermite = stacked([tables[i].series.hermite for i in smooth])
        features.update(zip(smooth, _features_from_series(mixture, hermite), strict=True))
    if rough:
        together = stacked_tables([tables[i] for i in rough])
        features.update(zip(rough, _features_from_tables(mixture, together), strict=True))
    return [features[i] for i in range(len(tables))]


def _has_converged(hermite: np.ndarray) -> bool:
    """A constant, whose terms are all 0, counts too."""
    missing_variance = 1 - (hermite**2).sum()
    return not 1e-12 < missing_variance < 1


@compiled_if_traced
def _features_from_series(
    mixture: ScaleMixture, hermite: Float[AnyArray, "tables terms"]
) -> Features:
    """For marginals that their Hermite series describe, one linear map serves all."""
    xp = namespace(mixture, hermite)
    panels = mixture.panels()
    g, weights = (xp.asarray(part.ravel()) for part in panel_rule(panels[:-1], panels[1:]))
    basis_in_g = _hermite_functions(g) * weights

    def of_group(group: Scales) -> Reals:
        z, reweighting = mixture.scores(group.as_columns(), g)
        basis_in_z = _hermite_functions(z)[:, 1:]  # a standardised map has no degree 0
        change_of_basis = dot(basis_in_g * reweighting[:, None], basis_in_z.mT)
        return dot(change_of_basis, hermite.T)

    return _ungrouped(mixture.map_groups(of_group))


@compiled_if_traced
def _features_from_tables(mixture: ScaleMixture, tables: Table) -> Features:
    return map_rows(functools.partial(_features_from_table, mixture), tables)


def _features_from_table(mixture: ScaleMixture, table: Table) -> Features:
    """For any marginal, on panels that respect its steps and kinks."""
    xp = namespace(mixture, table)
    panels = mixture.panels()
    order = 8
    if len(mixture.edges(table, xp.zeros(()))) > _MANY_EDGES:
        panels = np.union1d(panels, _NARROW_PANELS)
        order = 3

    def of_group(group: Scales) -> Reals:
        scales = group.as_columns()
        common = xp.broadcast_to(xp.asarray(panels), (GROUP_SIZE, len(panels)))
        edges = xp.sort(xp.concatenate([common, mixture.edges(table, scales.logs)], axis=1))
        rule = panel_rule(edges[:, :-1], edges[:, 1:], order)
        g, weights = (part.reshape(GROUP_SIZE, -1) for part in rule)
        weighted = weights * mixture.standardised(table, scales, g)
        return dot(_hermite_functions(g), weighted[..., None])[..., 0]

    return _ungrouped(mixture.map_groups(of_group))


def _hermite_functions(z: Float[AnyArray, "... nodes"]) -> Float[AnyArray, "... degrees nodes"]:
    """H_k √φ; 0 where they nearly underflow, since a backward pass would overflow there."""
    xp = namespace(z)
    inside = z**2 < 3.2 * math.log(np.finfo(z.dtype).max)  # where √φ is over max^-0.8
    z = xp.where(inside, z, 0)
    root_density = inside * xp.exp(normal.log_density(z) / 2)
    return xp.moveaxis(hermite_basis(z, TERMS, root_density), 0, -2)


def _ungrouped(groups: Float[AnyArray, "groups group degrees ..."]) -> Features:
    return groups.reshape(-1, *groups.shape[2:]).T
