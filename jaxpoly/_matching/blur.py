"""Pearson's and Spearman's correlation near ρz = ±1, by direct integration.

Let g be a marginal's standardised map, and ψ = g·√φ. Then E[g1 g2] is ψ1 against a Gaussian blur of
ψ2, which an FFT gives at any ρz. The FFT takes ψ as its averages under hat functions of half-width
δ, which keep the place of each jump to within δ³.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpoly._matching.integration import NearBound
from jaxpoly._matching.patch import AtNodes, node_angles
from jaxpoly._numerics.arrays import AnyArray, Indices, Reals, Scalar
from jaxpoly._numerics.loops import binned, map_rows
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.series import damped, damped_ranks, rule
from jaxpoly._tables.table import Table, edges_of

CELL_WIDTH = 1 / 512  # in z
_CELL_COUNT = 2**15

AllPairs = Float[AnyArray, "nodes 2 tables tables"]  # for a negative ρz, then for a positive one


class Blur(Module):
    """The `Integrator` of Pearson's correlation, or with `ranks` of Spearman's."""

    ranks: bool = eqx.field(static=True)  # then a table's series must be that of its ranks

    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar:
        """At ρz = ±1 the second score is ± the first, so one integral is enough."""
        z, weights = rule(edges_of(first.pieces), side * edges_of(second.pieces), steps=self.ranks)
        product = self.standardised(first, z) * self.standardised(second, side * z)
        return namespace(product).clip((weights * product).sum(), -1, 1)

    def prepare(self, tables: Table) -> NearBound:
        """Integrates every pair at once, since each table's FFT serves all of its pairs."""

        def averages(table: Table) -> Reals:
            psi = functools.partial(self.standardised, table)
            return cell_averages(psi, edges_of(table.pieces), CELL_WIDTH, _CELL_COUNT)

        cells = map_rows(averages, tables)
        return look_up(correlations_at_nodes(cells[:, None], CELL_WIDTH), CELL_WIDTH)

    def standardised(self, table: Table, z: Reals) -> Reals:
        """ψ(z): the value or rank at z, less its mean and over its deviation, times √φ(z)."""
        std = namespace(table, z).where(table.series.std > 0, table.series.std, 1)
        if self.ranks:
            return damped_ranks(table.pieces, table.ends, z) / std
        return damped(table.pieces, table.ends, z, table.series.mean, std)


def cell_averages(
    function: Callable[[Reals], Reals], edges: Reals, width: float, count: int
) -> Float[AnyArray, " cells"]:
    """Under `count` hats around zero, of a function that is smooth between its `edges`."""
    xp = namespace(edges)
    centres = (xp.arange(count, dtype=edges.dtype) - (count - 1) / 2) * width
    edges = xp.clip(edges, centres[0], centres[-1])
    edges = xp.sort(xp.concatenate([edges, centres]))
    z, weights = panel_rule(edges[:-1], edges[1:], 2)

    # Each panel lies between two centres, and its mass is shared between their hats.
    below = xp.floor(edges[:-1] / width - 0.5).astype(int) + count // 2
    below = xp.minimum(below, count - 2)
    mass = weights * function(z) / width
    to_above = (mass * (z - centres[below, None])).sum(axis=1) / width
    to_below = mass.sum(axis=1) - to_above
    return binned(below, to_below, count) + binned(below + 1, to_above, count)


def correlations_at_nodes(cells: Float[AnyArray, "tables parts cells"], width: float) -> AllPairs:
    """Every pair's correlation, summed over the parts, at ρz = ∓cos(angle) for each node."""
    xp = namespace(cells)
    count = cells.shape[-1]
    centres = (xp.arange(count) - (count - 1) / 2) * width
    frequencies = xp.arange(count // 2 + 1) / count  # in cycles for each cell

    copies = xp.where(frequencies > 0, 2, 1)  # a real FFT leaves out the negative frequencies
    hat_spectrum = xp.sinc(frequencies) ** 2  # dividing by it undoes the averaging
    # With this turn of phase, a spectrum's real part belongs to the even half of ψ, and its
    # imaginary part to the odd half.
    phase = xp.exp(-1j * np.pi * frequencies)
    weights = xp.sqrt(copies * width / count) / hat_spectrum * phase

    largest_exponent = -0.4 * float(np.log(np.finfo(cells.dtype).tiny))  # underflow is slow

    def bell(x: Reals) -> Reals:
        return xp.exp(-xp.minimum(x**2 / 4, largest_exponent))

    def at_angle(angle: Scalar) -> Reals:
        """Mehler's kernel is a taper, a blur and a taper again. Each table takes half of that."""
        taper = bell(xp.tan(angle / 2) * centres)
        blur_width = xp.sqrt(xp.sin(angle) * xp.tan(angle))
        blur = bell(blur_width * 2 * np.pi / width * frequencies)
        spectra = xp.fft.rfft(taper * cells) * (weights * blur)
        spectra = spectra.reshape(len(cells), -1)
        even, odd = (dot(half, half.T) for half in xp.stack([spectra.real, spectra.imag]))
        return xp.stack([even - odd, even + odd]) / xp.sqrt(xp.cos(angle))

    return map_rows(at_angle, xp.asarray(node_angles(_least_angle(width))))


def look_up(correlations: AllPairs, width: float) -> NearBound:
    """Reads one curve at a time from a result of `correlations_at_nodes`."""

    def curve(first: Indices, second: Indices, side: Scalar) -> tuple[Scalar, AtNodes]:
        side_index = namespace(correlations, side).where(side > 0, 1, 0)
        return _least_angle(width), correlations[:, side_index, first, second]

    return curve


def _least_angle(width: float) -> float:
    """Below it, the blur would be narrower than the cells."""
    return 2 * width
