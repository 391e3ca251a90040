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
    is_outer,
    region_at,
)

_LARGEST_EXPONENT = 60  # of a term with no weight, which must not overflow float32


class Blend(NamedTuple):
    """A mixture's components."""

    tables: list[Table]
    weights: Reals  # which sum to 1


class Scores(NamedTuple):
    """Where values lie in a mixture, before any rounding to a lattice."""

    low: Reals  # the z just below each value
    high: Reals  # the z at it, which is greater at a point mass
    log_density: Reals


def _each(function: Callable[..., Any], blend: Blend, *args: Any) -> Any:
    """`function(table, *args)` for each component, stacked. In JAX it is compiled only once."""
    size = max(len(table.pieces) for table in blend.tables)
    tables = [dataclasses.replace(t, pieces=padded(t.pieces, size)) for t in blend.tables]
    if namespace(blend, args) is np:
        return jax.tree.map(lambda *x: np.stack(x), *(function(t, *args) for t in tables))
    stacked = jax.tree.map(jnp.asarray, stacked_tables(tables, has_atoms=has_atoms(blend)))
    return jax.vmap(lambda t: function(t, *args))(stacked)


def _weights_for(blend: Blend, parts: Reals) -> Reals:
    """The weights, shaped to broadcast against a result of `_each`."""
    return blend.weights.reshape(-1, *(1,) * (parts.ndim - 1))


def _log_sum(blend: Blend, logs: Reals) -> Reals:
    """log Σ weights · exp(logs), with finite derivatives where terms vanish."""
    xp = namespace(blend.weights, logs)
    weights = _weights_for(blend, logs)
    top = stop_gradient(xp.where(weights > 0, logs, -np.inf).max(axis=0))
    finite = xp.isfinite(top)
    relative = xp.where(finite & xp.isfinite(logs), logs - top, -np.inf)
    terms = xp.exp(xp.minimum(relative, _LARGEST_EXPONENT))
    return top + xp.log(xp.where(finite, (weights * terms).sum(axis=0), 1))


def has_atoms(blend: Blend) -> bool:
    """Whether any component has point masses."""
    return any(table.has_atoms for table in blend.tables)


def cdf(blend: Blend, x: Reals) -> Reals:
    """P(X ≤ x)."""
    parts = _each(inverse.cdf, blend, x)
    return (_weights_for(blend, parts) * parts).sum(axis=0).clip(0, 1)


def sf(blend: Blend, x: Reals) -> Reals:
    """P(X > x)."""
    parts = _each(inverse.sf, blend, x)
    return (_weights_for(blend, parts) * parts).sum(axis=0).clip(0, 1)


def log_prob(blend: Blend, x: Reals) -> Reals:
    """Where any component has a point mass, the others' densities count for nothing."""

    def of_component(table: Table, x: Reals) -> tuple[Reals, Flags]:
        return inverse.log_prob(table, x), inverse.on_atom(table, x)

    logs, on_atom = _each(of_component, blend, x)
    on_any = (on_atom & (_weights_for(blend, logs) > 0)).any(axis=0)
    return _log_sum(blend, namespace(logs).where(on_atom == on_any, logs, -np.inf))


def own_scores(table: Table, x: Reals) -> tuple[Reals, Reals]:
    """One component's z just below and at x, stacked; and its log density."""
    xp = namespace(table, x)
    low, high, log_density, _ = inverse.preimage(table, x)
    low = xp.where(x <= table.support[0], -np.inf, low)
    high = xp.where(x >= table.support[1], np.inf, high)
    return xp.stack([low, high]), log_density


def scores(blend: Blend, x: Reals) -> Scores:
    """The mixture's normal scores at x. Tails are summed in logarithms, to keep their digits."""
    xp = namespace(blend, x)
    z, log_density = _each(own_scores, blend, x)
    below, above = _log_sum(blend, _log_tails(z))
    is_lower = below <= above
    lesser_tail = xp.maximum(xp.where(is_lower, below, above), -(REACH**2))
    negative_z = xp.maximum(normal.ndtri_exp(lesser_tail), -REACH)
    low, high = xp.where(is_lower, 1, -1) * negative_z
    return Scores(low, high, _log_sum(blend, log_density))


def _log_tails(z: Reals) -> Reals:
    """log Φ(z) and log Φ(-z), along a new second axis, with finite derivatives at z = ±inf."""
    xp = namespace(z)
    finite = xp.isfinite(z)
    is_lower = z < 0
    negative_z = xp.where(finite, xp.where(is_lower, z, -z), 0)
    lesser = xp.where(finite, normal.log_ndtr(negative_z), -np.inf)
    greater = xp.log1p(-xp.exp(lesser))
    below = xp.where(is_lower, lesser, greater)
    above = xp.where(is_lower, greater, lesser)
    return xp.stack([below, above], axis=1)


def knots(blend: Blend) -> Reals:
    """Both ends of all the components' pieces, in order: between them the mixture is smooth.

    A point mass's value comes at least twice, ahead of any equal one. Those that are too far out
    for the moments to be summed repeat a lesser one.
    """
    xp = namespace(blend)
    largest = float(np.finfo(blend.weights.dtype).max)

    def of_component(table: Table) -> tuple[Reals, Flags, Flags, Flags]:
        """x at both ends of each piece; which are used; which are central; which are atoms."""
        rows = table.pieces
        polynomial = xp.stack([rows[:, CONSTANT], rows[:, CONSTANT:].sum(axis=1)])
        outer, anchor, scale = region_at(table.ends, table.lefts)
        log_size = polynomial + xp.log(xp.maximum(abs(scale), 1))
        fits_floats = ~outer | (log_size < 0.9 * np.log(largest))
        growth = xp.exp(xp.where(outer & fits_floats, polynomial, 0))
        x = xp.where(outer, anchor + scale * growth, polynomial)
        used = fits_floats & (table.lefts < REACH)
        edges = edges_of(rows)
        central = used & (edges[:-1] < 2) & (edges[1:] > -2)
        return confine(table.support, table.lefts, x), used, central, is_atom(rows, table.ends)

    x, used, central, atoms = _each(of_component, blend)
    typical = xp.where(central, abs(x), 0).max()
    used &= abs(x) * largest**-0.4 <= typical  # so that squares can be summed
    greatest = stop_gradient(xp.where(used, x, -np.inf).max())
    x = xp.where(used, x, greatest).ravel()
    yields_to_atoms = ~(atoms[:, None] & used).ravel()
    return x[xp.lexsort((yields_to_atoms, stop_gradient(x)))]


def moments(blend: Blend) -> tuple[Scalar, Scalar]:
    """The mean and the standard deviation."""
    xp = namespace(blend)
    weights = blend.weights
    own = xp.stack([xp.stack([table.series.mean, table.series.std]) for table in blend.tables]).T
    # An infinite moment counts for nothing if its component is never drawn.
    means, stds = xp.where((weights > 0) | xp.isfinite(own), own, 0)
    mean = (weights * means).sum()

    # The variance is that within the components plus that between them.
    has_variance = xp.isfinite(stds).all()
    spreads = xp.where(has_variance, xp.stack([stds, means - mean]), 0)
    unit = stop_gradient(abs(spreads).max())  # a square would leave float32 at 1e±19
    variance = (weights * (spreads / xp.where(unit > 0, unit, 1)) ** 2).sum()
    varies = variance > 0
    std = xp.where(varies, unit * xp.sqrt(xp.where(varies, variance, 1)), 0)
    return mean, xp.where(has_variance, std, stds.sum())


def support(blend: Blend) -> Reals:
    """The least and the greatest value of the components that are drawn."""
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
    is_shared = rounded.max() > 0
    is_needed = False
    for table in blend.tables:
        is_rounded = table.lattice[0] > 0
        has_same_lattice = (table.lattice[1] - origin) % 1 == 0
        is_shared &= xp.where(is_rounded, has_same_lattice, _lists_only_lattice(table, origin))
        is_needed |= is_rounded & is_outer(table.ends, np.array([-BODY, BODY])).any()
    shared = xp.stack([xp.ones_like(origin), origin])
    return xp.where(is_shared, shared, 0), is_shared | ~is_needed


def _lists_only_lattice(table: Table, origin: Scalar) -> Flag:
    """Whether every piece is a point mass at `origin` plus an integer."""
    is_whole = (table.pieces[:, CONSTANT] - origin) % 1 == 0
    is_padding = table.lefts >= REACH
    return ((is_atom(table.pieces, table.ends) & is_whole) | is_padding).all()
