"""Pearson's and Spearman's correlation of one pair near ρz = ±1, where the series crawls.

With ψ = g·√φ, E[g1 g2] is ψ1 against a Gaussian blur of ψ2, which an FFT gives at any ρz. Cell
averages of ψ place each step to within δ², so ρz is off by about δ² / 6 = 6e-7 at most.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpoly._numerics.precision import Numbers, namespace
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.series import damped, damped_ranks, rule
from jaxpoly._tables.table import LEFT, Table

_STEP, _CELLS = 1 / 512, 2**15
_EDGES = (np.arange(_CELLS + 1) - _CELLS // 2) * _STEP


class Pair(NamedTuple):
    first: Numbers
    second: Numbers


def _standardised(table: Table, z: Numbers, ranks: bool) -> Numbers:
    """ψ of the standardised map; for ranks, `table.series` must be that of the ranks."""
    xp = namespace(table, z)
    std = xp.where(table.series.std > 0, table.series.std, 1)
    if ranks:
        return damped_ranks(table.pieces, table.ends, z) / std
    return damped(table.pieces, table.ends, z, table.series.mean, std)


def bound(first: Table, second: Table, side: Numbers, ranks: bool) -> Numbers:
    """The correlation at ρz = `side`, ±1: a single integral."""
    z, weights = rule(first.pieces[:, LEFT], side * second.pieces[:, LEFT])
    product = _standardised(first, z, ranks) * _standardised(second, side * z, ranks)
    return namespace(product).clip((weights * product).sum(), -1, 1)


def cell_averages(table: Table, ranks: bool) -> Numbers:
    xp = namespace(table)
    grid = _EDGES.astype(table.pieces.dtype)
    edges = xp.sort(xp.concatenate([grid, xp.clip(table.pieces[:, LEFT], grid[0], grid[-1])]))
    z, weights = panel_rule(edges[:-1], edges[1:], 2)
    integrals = (weights * _standardised(table, z, ranks)).sum(axis=1)
    cell = xp.minimum(xp.floor(edges[:-1] / _STEP).astype(int) + _CELLS // 2, _CELLS - 1)
    return xp.bincount(cell, integrals, **{"minlength" if xp is np else "length": _CELLS}) / _STEP


def least_angle(pair: Pair) -> float:
    """Below this the blur is narrower than the cells."""
    return 2 * _STEP


def correlation(pair: Pair, side: Array, angle: Array) -> Array:
    """At ρz = side · cos(angle)."""
    rho = jnp.maximum(jnp.cos(angle), 0.05)
    centres = (jnp.arange(_CELLS) - (_CELLS - 1) / 2) * _STEP
    window = jnp.exp(-((jnp.tan(angle / 2) * centres) ** 2) / 4)
    second = jnp.where(side > 0, pair.second, pair.second[::-1])
    a, b = jnp.fft.rfft(window * jnp.stack([pair.first, second]))
    cycles = jnp.arange(_CELLS // 2 + 1) / _CELLS
    variance = jnp.sin(angle) ** 2 / rho
    # Dividing by sinc² undoes the averaging over cells.
    blur = jnp.exp(-variance * (2 * jnp.pi * cycles / _STEP) ** 2 / 2) / jnp.sinc(cycles) ** 2
    spectrum = (a * b.conj()).real * blur
    return (2 * spectrum.sum() - spectrum[0]) * _STEP / _CELLS / jnp.sqrt(rho)
