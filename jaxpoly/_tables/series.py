"""Integrals of a table against the normal density: its moments and its Hermite series."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.polynomials import dot, hermite_basis
from jaxpoly._numerics.precision import if_concrete, namespace, stop_gradient
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.table import (
    LEFT,
    REACH,
    Ends,
    Pieces,
    Series,
    edges_of,
    is_atom,
    locate,
    polynomial_at,
    region_at,
)

TERMS = 128

_RANGE = 64.0  # heavy tails keep much of their variance beyond |z| = 8
_FAR = 48.0  # a moment that still gathers weight beyond this is taken to diverge
_HERMITE_RANGE = 28.0  # every basis function has died out by here
_HALF_GRID = np.concatenate([np.arange(0, 24, 0.5), np.arange(24, _RANGE + 1, 2)])
_GRID = np.concatenate([-_HALF_GRID[:0:-1], _HALF_GRID])
_FINE_GRID = np.union1d(_GRID, np.arange(-_HERMITE_RANGE, _HERMITE_RANGE, 1 / 32))


def rule(*edges: Reals, steps: bool = False) -> tuple[Reals, Reals]:
    """Nodes and weights, without the normal density, on panels that respect all these edges.

    Where the integrand has `steps` at the edges, its derivative needs the panels to move with them.
    """
    xp = namespace(edges)
    # Many edges make narrow panels, which need few nodes.
    grid, order = (_FINE_GRID, 3) if sum(len(e) for e in edges) > 2100 else (_GRID, 8)
    merged = xp.clip(xp.concatenate([*edges, grid.astype(edges[0].dtype)]), -_RANGE, _RANGE)
    merged = np.unique(merged) if xp is np else xp.sort(merged if steps else stop_gradient(merged))
    nodes, weights = panel_rule(merged[:-1], merged[1:], order)
    return nodes.ravel(), weights.ravel()


def damped(pieces: Pieces, ends: Ends, z: Reals, centre: Scalar, unit: Scalar) -> Reals:
    """(x - centre) / unit · √φ(z), formed in logarithms so that a heavy tail cannot overflow."""
    return _damped(polynomial_at(pieces, locate(pieces, z), z), ends, z, centre, unit)


def _damped(polynomial: Reals, ends: Ends, z: Reals, centre: Scalar, unit: Scalar) -> Reals:
    xp = namespace(polynomial, ends, z)
    outer, anchor, scale = region_at(ends, z)
    logs, log_root = xp.where(outer, polynomial, 0), normal.log_density(z) / 2
    root, ceiling = namespace(z).exp(log_root), _ceiling(logs)
    # Growth is counted from the junction, so that a narrow distribution keeps its digits.
    slight = xp.expm1(xp.where(logs < 1, logs, 0)) * root
    growth = xp.where(logs < 1, slight, xp.exp(xp.minimum(logs + log_root, ceiling)) - root)
    offset = xp.where(outer, (anchor - centre) + scale, polynomial - centre) / unit
    return offset * root + xp.where(outer, scale, 0) / unit * growth


def _ceiling(like: Reals) -> float:
    """The logarithm at which damped values are cut off, so that their squares can be summed."""
    return 0.4 * float(np.log(np.finfo(like.dtype).max))


def damped_ranks(pieces: Pieces, ends: Ends, z: Reals) -> Reals:
    """(mid-rank - 1/2) · √φ(z): the map whose Pearson correlation is Spearman's."""
    xp = namespace(pieces, z)
    below = normal.ndtr(edges_of(pieces))
    index = locate(pieces, z)
    middle = (below[:-1] + below[1:]) / 2
    rank = xp.where(is_atom(pieces, ends)[index], middle[index], normal.ndtr(z))
    return (rank - 0.5) * xp.exp(normal.log_density(z) / 2)


def value_series(pieces: Pieces, ends: Ends) -> Series:
    """A variance that does not exist is inf; a mean, ±inf or NaN."""
    lefts = pieces[:, LEFT]
    z, weights = rule(lefts[lefts < REACH] if namespace(pieces, ends) is np else lefts)
    return _series(z, weights, polynomial_at(pieces, locate(pieces, z), z), ends)


def fitted_series(edges: Reals, coefficients: Reals, ends: Ends) -> Series:
    """As `value_series`, with no search, for pieces that are narrow enough to be the panels."""
    z, weights = panel_rule(edges[:-1], edges[1:])
    powers = np.vander(panel_rule(np.zeros(()), np.ones(()))[0], 6, increasing=True).T
    weights = namespace(z).where(abs(z) < _RANGE, weights, 0)
    return _series(z.ravel(), weights.ravel(), dot(coefficients, powers).ravel(), ends)


def _series(z: Reals, weights: Reals, polynomial: Reals, ends: Ends) -> Series:
    xp = namespace(z, polynomial, ends)
    outer, anchor, scale = region_at(stop_gradient(ends), z)
    x = stop_gradient(xp.where(outer, anchor + scale * xp.exp(polynomial), polynomial))
    centre = xp.max(xp.where(abs(z) < 0.05, x, -np.inf))
    unit = xp.max(xp.where(abs(z) < 2, abs(x - centre) + 1e-6 * outer * abs(scale), 0))
    unit = xp.where(unit > 0, unit, 1)
    mean, std, hermite = _expand(z, weights, _damped(polynomial, ends, z, centre, unit))

    # The mean needs no squares, so it gets back what the ceiling cut off. The variance overflows.
    ceiling, log_density = _ceiling(polynomial), normal.log_density(z)
    cut = outer & (polynomial + log_density / 2 > ceiling) & (weights > 0)
    if if_concrete(np.any, cut, otherwise=True):
        whole = xp.exp(xp.minimum(xp.where(cut, polynomial, 0) + log_density, 2 * ceiling))
        rest = xp.where(cut, weights * (whole - namespace(z).exp(ceiling + log_density / 2)), 0)
        mean = mean + xp.sum(rest * (region_at(ends, z)[2] / unit))
        std, hermite = xp.where(cut.any(), np.inf, std), xp.where(cut.any(), 0, hermite)

    # The mean diverges on a side where x outgrows 1 / φ(z).
    outgrows = outer & (abs(abs(z) - _RANGE) < 1) & (polynomial + log_density > -16)
    lost = xp.sum(xp.where(outgrows, stop_gradient(z) * np.inf, 0))
    return Series(xp.where(lost == 0, centre + unit * mean, lost), unit * std, hermite)


def rank_series(pieces: Pieces, ends: Ends) -> Series:
    z, weights = rule(pieces[:, LEFT], steps=True)
    mean, std, hermite = _expand(z, weights, damped_ranks(pieces, ends, z))
    return Series(mean + 0.5, std, hermite)


def _expand(z: Reals, weights: Reals, values: Reals) -> Series:
    xp = namespace(z, values)
    root = namespace(z).exp(normal.log_density(z) / 2)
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
        near = (abs(z) < _HERMITE_RANGE) & ~(abs(standard) < 1e-20)  # the basis stays below 1
        z, root, standard = z[near], root[near], standard[near]
    hermite = dot(hermite_basis(z, TERMS, root)[1:], standard)
    return Series(mean, xp.where(usable, std, xp.where(finite, 0, np.inf)), hermite)
