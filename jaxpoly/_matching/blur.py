"""Pearson's and Spearman's correlation near ρz = ±1, by direct integration.

With ψ = g·√φ, E[g1 g2] is ψ1 against a Gaussian blur of ψ2, which an FFT gives at any ρz. Averages
of ψ under hats of half-width δ keep each step's place to within δ³.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpoly._matching.patch import OnePair, angles
from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.loops import binned, scan
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.series import damped, damped_ranks, rule
from jaxpoly._tables.table import Table, edges_of

STEP, _CELLS = 1 / 512, 2**15


class Blur(eqx.Module):
    ranks: bool = eqx.field(static=True)  # then a table's series must be that of its ranks

    __getattribute__ = object.__getattribute__  # as in `Measure`

    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar:
        z, weights = rule(edges_of(first.pieces), side * edges_of(second.pieces), steps=self.ranks)
        product = self.standardised(first, z) * self.standardised(second, side * z)
        return namespace(product).clip((weights * product).sum(), -1, 1)

    def prepare(self, tables: Table) -> OnePair:
        xp = namespace(tables)

        def of_table(_: None, table: Table) -> tuple[None, Reals]:
            root = functools.partial(self.standardised, table)
            return None, cell_averages(root, edges_of(table.pieces), STEP, _CELLS)

        values = products(scan(of_table, None, tables)[1][:, None], STEP)
        return lambda i, j, side: (2 * STEP, values[:, xp.where(side > 0, 1, 0), i, j])

    def standardised(self, table: Table, z: Reals) -> Reals:
        std = namespace(table, z).where(table.series.std > 0, table.series.std, 1)
        if self.ranks:
            return damped_ranks(table.pieces, table.ends, z) / std
        return damped(table.pieces, table.ends, z, table.series.mean, std)


def cell_averages(
    function: Callable[[Reals], Reals], edges: Reals, step: float, count: int
) -> Float[AnyArray, " cells"]:
    """Under `count` hats around zero, of a function that is smooth between its `edges`."""
    xp = namespace(edges)
    grid = (xp.arange(count, dtype=edges.dtype) - (count - 1) / 2) * step
    edges = xp.sort(xp.concatenate([xp.clip(edges, grid[0], grid[-1]), grid]))
    z, weights = panel_rule(edges[:-1], edges[1:], 2)
    cell = xp.minimum(xp.floor(edges[:-1] / step - 0.5).astype(int) + count // 2, count - 2)
    mass = weights * function(z) / step
    above = (mass * (z - grid[cell, None])).sum(axis=1) / step
    return binned(cell, mass.sum(axis=1) - above, count) + binned(cell + 1, above, count)


def products(cells: Float[AnyArray, "t parts cells"], step: float) -> Float[AnyArray, "n 2 t t"]:
    """Every pair's correlation, summed over the parts, at ρz = ∓cos(angle) for each node's angle.

    The least angle is two steps: past that, the blur would be narrower than the cells.
    """
    xp: Any = namespace(cells)
    count = cells.shape[-1]
    centres = (xp.arange(count) - (count - 1) / 2) * step
    cycles = xp.arange(count // 2 + 1) / count
    # Dividing by sinc² undoes the averaging under hats. With this turn of phase, a spectrum's real
    # part belongs to the even half of ψ, and its imaginary part to the odd half.
    weights = xp.sqrt(xp.where(cycles > 0, 2, 1) * step / count) / xp.sinc(cycles) ** 2
    weights = weights * xp.exp(-1j * np.pi * cycles)

    floor = -0.4 * float(np.log(np.finfo(cells.dtype).tiny))  # underflow is slow

    def bell(x: Reals) -> Reals:
        return xp.exp(-xp.minimum(x**2 / 4, floor))

    def at(_: None, angle: Scalar) -> tuple[None, Reals]:
        blur = bell(xp.sqrt(xp.sin(angle) * xp.tan(angle)) * 2 * np.pi / step * cycles)
        spectra = xp.fft.rfft(bell(xp.tan(angle / 2) * centres) * cells) * (weights * blur)
        spectra = spectra.reshape(len(cells), -1)
        even, odd = (dot(part, part.T) for part in xp.stack([spectra.real, spectra.imag]))
        return None, xp.stack([even - odd, even + odd]) / xp.sqrt(xp.cos(angle))

    return scan(at, None, xp.asarray(angles(2 * step)))[1]
