"""Integrals of a table against the normal density: its moments and its Hermite series."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.polynomials import dot, hermite_basis
from jaxpoly._numerics.precision import if_concrete, namespace, stop_gradient
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._tables.table import (
    LEFT,
    QUINTIC_TERMS,
    REACH,
    Ends,
    Pieces,
    Series,
    edges_of,
    is_atom,
    is_outer,
    locate,
    polynomial_at,
    region_at,
)

TERMS = 128  # of a Hermite series

_RANGE = 64.0  # heavy tails keep much of their variance beyond |z| = 8
_FAR = 48.0  # a moment that still gathers weight beyond this is taken to diverge
_FAR_SHARE = 1e-7  # of the variance: the most that may lie out there
_HERMITE_RANGE = 28.0  # every basis function has died out by here
_MANY_EDGES = 2100
_HALF_GRID = np.concatenate([np.arange(0, 24, 0.5), np.arange(24, _RANGE + 1, 2)])
_GRID = np.concatenate([-_HALF_GRID[:0:-1], _HALF_GRID])
_FINE_GRID = np.union1d(_GRID, np.arange(-_HERMITE_RANGE, _HERMITE_RANGE, 1 / 32))


def rule(*edges: Reals, steps: bool = False) -> tuple[Reals, Reals]:
    """Nodes and weights, without the normal density, on panels that respect all these edges.

    Where the integrand has `steps` at the edges, its derivative needs the panels to move with them.
    """
    xp = namespace(edges)
    if sum(map(len, edges)) > _MANY_EDGES:  # they make narrow panels, which need few nodes
        grid, order = _FINE_GRID, 3
    else:
        grid, order = _GRID, 8
    merged = xp.clip(xp.concatenate([*edges, grid.astype(edges[0].dtype)]), -_RANGE, _RANGE)
    if not steps:
        merged = stop_gradient(merged)
    merged = np.unique(merged) if xp is np else xp.sort(merged)
    nodes, weights = panel_rule(merged[:-1], merged[1:], order)
    return nodes.ravel(), weights.ravel()


def damped(pieces: Pieces, ends: Ends, z: Reals, centre: Scalar, unit: Scalar) -> Reals:
    """(x - centre) / unit · √φ(z), formed in logarithms so that a heavy tail cannot overflow."""
    return _damped(polynomial_at(pieces, locate(pieces, z), z), ends, z, centre, unit)


def _damped(polynomial: Reals, ends: Ends, z: Reals, centre: Scalar, unit: Scalar) -> Reals:
    xp = namespace(polynomial, ends, z)
    outer, anchor, scale = region_at(ends, z)
    logs = xp.where(outer, polynomial, 0)
    log_root = normal.log_density(z) / 2
    root = namespace(z).exp(log_root)
    # Growth is counted from the junction, so that a narrow distribution keeps its digits.
    is_slight = logs < 1
    slight = xp.expm1(xp.where(is_slight, logs, 0)) * root
    large = xp.exp(xp.minimum(logs + log_root, _ceiling(logs))) - root
    growth = xp.where(is_slight, slight, large)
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
    """The series of the values. A variance that does not exist is inf; a mean, ±inf or NaN."""
    lefts = pieces[:, LEFT]
    if namespace(pieces, ends) is np:
        lefts = lefts[lefts < REACH]
    z, weights = rule(lefts)
    return _series(z, weights, polynomial_at(pieces, locate(pieces, z), z), ends)


def fitted_series(edges: Reals, coefficients: Reals, ends: Ends) -> Series:
    """As `value_series`, with no search, for pieces that are narrow enough to be the panels."""
    z, weights = panel_rule(edges[:-1], edges[1:])
    weights = namespace(z).where(abs(z) < _RANGE, weights, 0)
    t, _ = panel_rule(np.zeros(()), np.ones(()))  # the same nodes, in each piece's own variable
    polynomial = dot(coefficients, np.vander(t, QUINTIC_TERMS, increasing=True).T)
    return _series(z.ravel(), weights.ravel(), polynomial.ravel(), ends)


def _series(z: Reals, weights: Reals, polynomial: Reals, ends: Ends) -> Series:
    """From the pieces' polynomials at the nodes of a rule."""
    xp = namespace(z, polynomial, ends)
    centre, unit = _centre_and_unit(z, polynomial, ends)
    scaled = _expand(z, weights, _damped(polynomial, ends, z, centre, unit))
    scaled = _past_the_ceiling(scaled, z, weights, polynomial, ends, unit)
    divergence = _divergence_of_mean(z, polynomial, ends)
    mean = xp.where(divergence == 0, centre + unit * scaled.mean, divergence)
    return Series(mean, unit * scaled.std, scaled.hermite)


def _centre_and_unit(z: Reals, polynomial: Reals, ends: Ends) -> tuple[Scalar, Scalar]:
    """About the median and the spread, in terms of which sums keep their digits in any units."""
    xp = namespace(z, polynomial, ends)
    outer, anchor, scale = region_at(stop_gradient(ends), z)
    x = stop_gradient(xp.where(outer, anchor + scale * xp.exp(polynomial), polynomial))
    centre = xp.max(xp.where(abs(z) < 0.05, x, -np.inf))
    distance = abs(x - centre) + 1e-6 * outer * abs(scale)  # not zero where x underflows
    unit = xp.max(xp.where(abs(z) < 2, distance, 0))
    return centre, xp.where(unit > 0, unit, 1)


def _past_the_ceiling(
    series: Series, z: Reals, weights: Reals, polynomial: Reals, ends: Ends, unit: Scalar
) -> Series:
    """The mean needs no squares, so it gets back what the ceiling cut. The variance overflows."""
    xp = namespace(z, polynomial, ends)
    outer, _, scale = region_at(ends, z)
    ceiling = _ceiling(polynomial)
    log_density = normal.log_density(z)
    is_cut = outer & (polynomial + log_density / 2 > ceiling) & (weights > 0)
    if not if_concrete(np.any, is_cut, otherwise=True):
        return series
    whole = xp.exp(xp.minimum(xp.where(is_cut, polynomial, 0) + log_density, 2 * ceiling))
    counted = namespace(z).exp(ceiling + log_density / 2)
    missing = xp.where(is_cut, weights * (whole - counted), 0)
    overflows = is_cut.any()
    return Series(
        mean=series.mean + xp.sum(missing * (scale / unit)),
        std=xp.where(overflows, np.inf, series.std),
        hermite=xp.where(overflows, 0, series.hermite),
    )


def _divergence_of_mean(z: Reals, polynomial: Reals, ends: Ends) -> Scalar:
    """±inf if x outgrows 1 / φ(z) on that side, NaN if it does on both, and otherwise 0."""
    xp = namespace(z, polynomial, ends)
    is_at_end = is_outer(ends, z) & (abs(abs(z) - _RANGE) < 1)
    has_not_died_out = polynomial + normal.log_density(z) > -16
    return xp.sum(xp.where(is_at_end & has_not_died_out, stop_gradient(z) * np.inf, 0))


def rank_series(pieces: Pieces, ends: Ends) -> Series:
    """The series of the mid-ranks."""
    z, weights = rule(pieces[:, LEFT], steps=True)
    mean, std, hermite = _expand(z, weights, damped_ranks(pieces, ends, z))
    return Series(mean + 0.5, std, hermite)


def _expand(z: Reals, weights: Reals, values: Reals) -> Series:
    """The series of a map, from its values times √φ(z) at the nodes of a rule."""
    xp = namespace(z, values)
    root = namespace(z).exp(normal.log_density(z) / 2)
    mean = xp.sum(weights * root * values)
    centred = values - mean * root
    squares = weights * centred**2
    variance = xp.sum(squares)
    converges = xp.sum(xp.where(abs(z) > _FAR, squares, 0)) <= _FAR_SHARE * variance
    usable = (converges & (variance > 0)) | xp.isnan(variance)  # NaN must show in the result
    std = xp.sqrt(xp.where(usable, variance, 1))

    standard = xp.where(usable, weights * centred / std, 0)
    if xp is np:  # skip the nodes that add nothing; the basis stays below 1
        counts = (abs(z) < _HERMITE_RANGE) & ~(abs(standard) < 1e-20)
        z, root, standard = z[counts], root[counts], standard[counts]
    hermite = dot(hermite_basis(z, TERMS, root)[1:], standard)
    zero_or_infinite = xp.where(converges, 0, np.inf)
    return Series(mean, xp.where(usable, std, zero_or_infinite), hermite)
