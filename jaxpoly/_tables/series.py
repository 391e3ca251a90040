"""Integrals of a table against the normal density: its moments and its Hermite series."""

import jax
import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.polynomials import dot, hermite_basis
from jaxpoly._numerics.precision import Numbers, namespace
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.table import (
    LEFT,
    REACH,
    Ends,
    Series,
    edges_of,
    is_atom,
    locate,
    polynomial_at,
    region_at,
    unwarp,
)

TERMS = 128

_RANGE = 64.0  # heavy tails keep much of their variance beyond |z| = 8
_FAR = 48.0  # a moment that still gathers weight beyond this is taken to diverge
_HERMITE_RANGE = 28.0  # every basis function has died out by here
_HALF_GRID = np.concatenate([np.arange(0, 24, 0.5), np.arange(24, _RANGE + 1, 2)])
_GRID = np.concatenate([-_HALF_GRID[:0:-1], _HALF_GRID])
_FINE_GRID = np.union1d(_GRID, np.arange(-_HERMITE_RANGE, _HERMITE_RANGE, 1 / 32))


def rule(*edges: Numbers) -> tuple[Numbers, Numbers]:
    """Nodes and weights, without the normal density, on panels that respect all these edges."""
    xp = namespace(edges)
    # Many edges make narrow panels, which need few nodes.
    grid, order = (_FINE_GRID, 3) if sum(len(e) for e in edges) > 2100 else (_GRID, 8)
    merged = xp.clip(xp.concatenate([grid.astype(edges[0].dtype), *edges]), -_RANGE, _RANGE)
    merged = np.unique(merged) if xp is np else jax.lax.stop_gradient(xp.sort(merged))
    nodes, weights = panel_rule(merged[:-1], merged[1:], order)
    return nodes.ravel(), weights.ravel()


def damped(pieces: Numbers, ends: Ends, z: Numbers, centre: Numbers, unit: Numbers) -> Numbers:
    """(x - centre) / unit · √φ(z), formed in logarithms so that a heavy tail cannot overflow."""
    xp = namespace(pieces, z)
    polynomial = polynomial_at(pieces, locate(pieces, z), z)
    outer, anchor, scale = region_at(ends, z)
    log_root = normal.log_density(z) / 2
    ceiling = 0.4 * float(np.log(np.finfo(z.dtype).max))
    growth = xp.exp(xp.minimum(xp.where(outer, polynomial, 0) + log_root, ceiling))
    offset = (xp.where(outer, anchor, polynomial) - centre) / unit
    return offset * xp.exp(log_root) + xp.where(outer, scale / unit, 0) * growth


def damped_ranks(pieces: Numbers, ends: Ends, z: Numbers) -> Numbers:
    """(mid-rank - 1/2) · √φ(z): the map whose Pearson correlation is Spearman's."""
    xp = namespace(pieces, z)
    below = normal.ndtr(edges_of(pieces))
    index = locate(pieces, z)
    middle = (below[:-1] + below[1:]) / 2
    rank = xp.where(is_atom(pieces, ends)[index], middle[index], normal.ndtr(z))
    return (rank - 0.5) * xp.exp(normal.log_density(z) / 2)


def value_series(pieces: Numbers, ends: Ends) -> Series:
    """A variance that does not exist is inf; a mean, ±inf or NaN."""
    xp = namespace(pieces, ends)
    z, weights = rule(pieces[pieces[:, LEFT] < REACH, LEFT] if xp is np else pieces[:, LEFT])
    probes = xp.asarray([-2.0, 0.0, 2.0], dtype=z.dtype)
    low, centre, high = unwarp(ends, probes, polynomial_at(pieces, locate(pieces, probes), probes))
    unit = xp.where(high != low, abs(high - low), 1)
    if xp is not np:
        centre, unit = jax.lax.stop_gradient((centre, unit))
    mean, std, hermite = _expand(z, weights, damped(pieces, ends, z, centre, unit))

    # The mean diverges on a side where x outgrows 1 / φ(z).
    far = probes * (_RANGE / 2)
    log_size = polynomial_at(pieces, locate(pieces, far), far)
    diverges = region_at(ends, far)[0] & (log_size + normal.log_density(far) > -16)
    lost = xp.where(diverges[0], xp.where(diverges[2], np.nan, -np.inf), np.inf)
    mean = xp.where(diverges[0] | diverges[2], lost, centre + unit * mean)
    return Series(mean, unit * std, hermite)


def rank_series(pieces: Numbers, ends: Ends) -> Series:
    z, weights = rule(pieces[:, LEFT])
    mean, std, hermite = _expand(z, weights, damped_ranks(pieces, ends, z))
    return Series(mean + 0.5, std, hermite)


def _expand(z: Numbers, weights: Numbers, values: Numbers) -> Series:
    xp = namespace(z, values)
    root = xp.exp(normal.log_density(z) / 2)
    mean = xp.sum(weights * root * values)
    centred = values - mean * root
    squares = weights * centred**2
    variance = xp.sum(squares)
    finite = xp.sum(xp.where(abs(z) > _FAR, squares, 0)) <= 1e-7 * variance
    spoilt = xp.isnan(variance)
    usable = (finite & (variance > 0)) | spoilt
    std = xp.sqrt(xp.where(usable, variance, 1))
    standard = xp.where(usable, weights * centred / std, 0)
    if xp is np:
        near = abs(z) < _HERMITE_RANGE
        z, root, standard = z[near], root[near], standard[near]
    hermite = dot(hermite_basis(z, TERMS, root)[1:], standard)
    return Series(mean, xp.where(usable, std, xp.where(finite, 0, np.inf)), hermite)
