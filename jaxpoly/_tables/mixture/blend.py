"""A mixture's probabilities, densities and moments, as sums over its components."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Flag, Flags, Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._tables import inverse
from jaxpoly._tables.assemble import padded, stacked_tables
from jaxpoly._tables.table import (
    BODY,
    CONSTANT,
    REACH,
    Table,
    confine,
    edges_of,
    evaluate,
    is_atom,
    region_at,
)


class Blend(NamedTuple):
    tables: list[Table]
    weights: Reals  # which sum to 1


def _each(function: Callable[..., Any], blend: Blend, *args: Any) -> Any:
    """`function(table, *args)` for each component, stacked. In JAX it is compiled only once."""
    size = max(len(table.pieces) for table in blend.tables)
    tables = [dataclasses.replace(t, pieces=padded(t.pieces, size)) for t in blend.tables]
    if namespace(blend, args) is np:
        return jax.tree.map(lambda *x: np.stack(x), *(function(t, *args) for t in tables))
    stacked = jax.tree.map(jnp.asarray, stacked_tables(tables, has_atoms=has_atoms(blend)))
    return jax.vmap(lambda t: function(t, *args))(stacked)


def _against(weights: Reals, parts: Reals) -> Reals:
    return weights.reshape(-1, *(1,) * (parts.ndim - 1))


def _log_sum(weights: Reals, logs: Reals) -> Reals:
    """log Σ weights · exp(logs), with finite derivatives where terms vanish."""
    xp, weights = namespace(weights, logs), _against(weights, logs)
    top = stop_gradient(xp.where(weights > 0, logs, -np.inf).max(axis=0))
    finite = xp.isfinite(top)
    terms = xp.exp(xp.minimum(xp.where(finite & xp.isfinite(logs), logs - top, -np.inf), 60))
    return top + xp.log(xp.where(finite, (weights * terms).sum(axis=0), 1))


def has_atoms(blend: Blend) -> bool:
    return any(table.has_atoms for table in blend.tables)


def cdf(blend: Blend, x: Reals) -> Reals:
    parts = _each(inverse.cdf, blend, x)
    return (_against(blend.weights, parts) * parts).sum(axis=0).clip(0, 1)


def sf(blend: Blend, x: Reals) -> Reals:
    parts = _each(inverse.sf, blend, x)
    return (_against(blend.weights, parts) * parts).sum(axis=0).clip(0, 1)


def log_prob(blend: Blend, x: Reals) -> Reals:
    """Where any component has a point mass, the others' densities count for nothing."""
    logs, on_atom = _each(lambda t, x: (inverse.log_prob(t, x), inverse.on_atom(t, x)), blend, x)
    on_any = (on_atom & (_against(blend.weights, logs) > 0)).any(axis=0)
    return _log_sum(blend.weights, namespace(logs).where(on_atom == on_any, logs, -np.inf))


def own_scores(table: Table, x: Reals) -> tuple[Reals, Reals]:
    """One component's z just below and at x, stacked; and its log density."""
    xp = namespace(table, x)
    low, high, log_density, _ = inverse.preimage(table, x)
    low = xp.where(x <= table.support[0], -np.inf, low)
    return xp.stack([low, xp.where(x >= table.support[1], np.inf, high)]), log_density


def scores(blend: Blend, x: Reals) -> tuple[Reals, Reals, Reals]:
    """The z just below and at x, and the log density, before any rounding to a lattice."""
    xp = namespace(blend, x)
    z, log_density = _each(own_scores, blend, x)
    finite = xp.isfinite(z)
    lesser = xp.where(finite, normal.log_ndtr(xp.where(finite, xp.where(z < 0, z, -z), 0)), -np.inf)
    greater = xp.log1p(-xp.exp(lesser))
    tails = xp.stack([xp.where(z < 0, lesser, greater), xp.where(z < 0, greater, lesser)], axis=1)
    below, above = _log_sum(blend.weights, tails)
    depth = normal.ndtri_exp(xp.maximum(xp.where(below <= above, below, above), -(REACH**2)))
    low, high = xp.where(below <= above, 1, -1) * xp.maximum(depth, -REACH)
    return low, high, _log_sum(blend.weights, log_density)


def knots(blend: Blend) -> Reals:
    """Both ends of all the components' pieces, in order: between them the mixture is smooth.

    A point mass's value comes at least twice, ahead of any equal one. Those that are too far out
    for the moments to be summed repeat a lesser one.
    """
    xp, largest = namespace(blend), float(np.finfo(blend.weights.dtype).max)

    def ends_of(table: Table) -> tuple[Reals, Flags, Flags, Flags]:
        rows, edges = table.pieces, edges_of(table.pieces)
        values = xp.stack([rows[:, CONSTANT], rows[:, CONSTANT:].sum(axis=1)])
        outer, anchor, scale = region_at(table.ends, table.lefts)
        held = ~outer | (values + xp.log(xp.maximum(abs(scale), 1)) < 0.9 * np.log(largest))
        x = xp.where(outer, anchor + scale * xp.exp(xp.where(outer & held, values, 0)), values)
        body = (edges[:-1] < 2) & (edges[1:] > -2)
        used = held & (table.lefts < REACH)
        return confine(table.support, table.lefts, x), used, body & used, is_atom(rows, table.ends)

    x, used, body, atoms = _each(ends_of, blend)
    used &= abs(x) * largest**-0.4 <= xp.where(body, abs(x), 0).max()
    x = xp.where(used, x, stop_gradient(xp.where(used, x, -np.inf).max())).ravel()
    return x[xp.lexsort((~(atoms[:, None] & used).ravel(), stop_gradient(x)))]


def moments(blend: Blend) -> tuple[Scalar, Scalar]:
    """The mean and the standard deviation."""
    xp, weights = namespace(blend), blend.weights
    means, stds = xp.stack([xp.stack(table.series[:2]) for table in blend.tables]).T
    means, stds = (xp.where((weights > 0) | xp.isfinite(m), m, 0) for m in (means, stds))
    mean, finite = (weights * means).sum(), xp.isfinite(stds).all()
    spreads = xp.where(finite, xp.stack([stds, means - mean]), 0)
    unit = stop_gradient(abs(spreads).max())  # a square would leave float32 at 1e±19
    variance = (weights * (spreads / xp.where(unit > 0, unit, 1)) ** 2).sum()
    std = xp.where(variance > 0, unit * xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
    return mean, xp.where(finite, std, stds.sum())


def support(blend: Blend) -> Reals:
    xp = namespace(blend)
    lows, highs = xp.stack([table.support for table in blend.tables]).T
    drawn = blend.weights > 0
    return xp.stack([xp.where(drawn, lows, np.inf).min(), xp.where(drawn, highs, -np.inf).max()])


def within_range(blend: Blend) -> dict[str, Flag]:
    """That no component lies beyond the values that a table can follow, by the message if so."""
    xp = namespace(blend)
    largest = float(np.finfo(xp.asarray(blend.weights).dtype).max) ** 0.9
    message = (
        f"A component of this mixture takes values beyond {largest:.0e}, which floats cannot hold "
        "with room to compute. Rescale all the components."
    )
    sizes = abs(_each(evaluate, blend, np.array([-2.0, 2.0]))).max(axis=1)
    return {message: ((sizes < largest) | (blend.weights == 0)).all()}


def lattice(blend: Blend) -> tuple[Reals, Flag]:
    """The lattice that all components share, if any; and whether none is lost that was needed.

    A count with too many values to list is a smooth map, rounded. Rounding can wait until after
    the mixing only if it leaves every other component as it is.
    """
    xp = namespace(blend)
    rounded, origins = stop_gradient(xp.stack([table.lattice for table in blend.tables])).T
    origin = origins[rounded.argmax()]
    shared, needed = rounded.max() > 0, False
    for table in blend.tables:
        is_rounded, offset = table.lattice[0] > 0, (table.pieces[:, CONSTANT] - origin) % 1
        whole = (is_atom(table.pieces, table.ends) & (offset == 0)) | (table.lefts >= REACH)
        shared &= xp.where(is_rounded, (table.lattice[1] - origin) % 1 == 0, whole.all())
        needed |= is_rounded & region_at(table.ends, np.array([-BODY, BODY]))[0].any()
    return xp.where(shared, xp.stack([1 + 0 * origin, origin]), 0), shared | ~needed
