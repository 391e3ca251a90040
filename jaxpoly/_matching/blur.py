"""Pearson's and Spearman's correlation near ρz = ±1, by direct integration.

With ψ = g·√φ, E[g1 g2] is ψ1 against a Gaussian blur of ψ2, which an FFT gives at any ρz. Averages
of ψ under hats of half-width δ keep each step's place to within δ³.
"""

import dataclasses
from typing import Any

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

_STEP, _CELLS = 1 / 512, 2**15
_LEAST = 2 * _STEP  # at a narrower angle the blur is narrower than the cells


@dataclasses.dataclass(frozen=True)
class Blur:
    ranks: bool  # then a table's series must be that of its ranks

    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar:
        z, weights = rule(edges_of(first.pieces), side * edges_of(second.pieces), steps=self.ranks)
        product = self._standardised(first, z) * self._standardised(second, side * z)
        return namespace(product).clip((weights * product).sum(), -1, 1)

    def prepare(self, tables: Table) -> OnePair:
        xp = namespace(tables)
        cells = scan(lambda _, table: (None, self._cell_averages(table)), None, tables)[1]
        values = _products(cells)
        return lambda i, j, side: (_LEAST, values[:, xp.where(side > 0, 1, 0), i, j])

    def _standardised(self, table: Table, z: Reals) -> Reals:
        std = namespace(table, z).where(table.series.std > 0, table.series.std, 1)
        if self.ranks:
            return damped_ranks(table.pieces, table.ends, z) / std
        return damped(table.pieces, table.ends, z, table.series.mean, std)

    def _cell_averages(self, table: Table) -> Float[AnyArray, " cells"]:
        xp = namespace(table)
        grid = (xp.arange(_CELLS, dtype=table.pieces.dtype) - (_CELLS - 1) / 2) * _STEP
        edges = xp.sort(xp.concatenate([xp.clip(edges_of(table.pieces), grid[0], grid[-1]), grid]))
        z, weights = panel_rule(edges[:-1], edges[1:], 2)
        cell = xp.minimum(xp.floor(edges[:-1] / _STEP - 0.5).astype(int) + _CELLS // 2, _CELLS - 2)
        mass = weights * self._standardised(table, z) / _STEP
        above = (mass * (z - grid[cell, None])).sum(axis=1) / _STEP
        return binned(cell, mass.sum(axis=1) - above, _CELLS) + binned(cell + 1, above, _CELLS)


def _products(cells: Float[AnyArray, "t cells"]) -> Float[AnyArray, "nodes 2 t t"]:
    """Every pair's correlation at ρz = -cos(angle) and at +cos(angle), for each node's angle."""
    xp: Any = namespace(cells)
    centres = (xp.arange(_CELLS) - (_CELLS - 1) / 2) * _STEP
    cycles = xp.arange(_CELLS // 2 + 1) / _CELLS
    # Dividing by sinc² undoes the averaging under hats. With this turn of phase, a spectrum's real
    # part belongs to the even half of ψ, and its imaginary part to the odd half.
    weights = xp.sqrt(xp.where(cycles > 0, 2, 1) * _STEP / _CELLS) / xp.sinc(cycles) ** 2
    weights = weights * xp.exp(-1j * np.pi * cycles)

    floor = -0.4 * float(np.log(np.finfo(cells.dtype).tiny))  # underflow is slow

    def bell(x: Reals) -> Reals:
        return xp.exp(-xp.minimum(x**2 / 4, floor))

    def at(_: None, angle: Scalar) -> tuple[None, Reals]:
        blur = bell(xp.sqrt(xp.sin(angle) * xp.tan(angle)) * 2 * np.pi / _STEP * cycles)
        spectra = xp.fft.rfft(bell(xp.tan(angle / 2) * centres) * cells) * (weights * blur)
        even, odd = (dot(part, part.T) for part in xp.stack([spectra.real, spectra.imag]))
        return None, xp.stack([even - odd, even + odd]) / xp.sqrt(xp.cos(angle))

    return scan(at, None, xp.asarray(angles(_LEAST)))[1]
