"""Making a `Patch`: which curves some pairs need, and integrating each of them once.

A curve belongs to two tables and a side, the sign of ρz. One integer, its code, holds all three.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Int

from jaxpoly._matching.patch import NODE_COUNT, WIDEST, AtNodes, Patch, terms_through
from jaxpoly._numerics.arrays import Flags, Indices, Reals, Scalar
from jaxpoly._numerics.loops import binned, branch, in_any_batch, map_rows
from jaxpoly._numerics.precision import namespace
from jaxpoly._tables.assemble import stacked_tables
from jaxpoly._tables.table import Table

_MOST_CACHED = 100_000  # curves, of under 1 kB each

# From the positions of two tables and a side: the least angle, and the values at the nodes.
NearBound = Callable[[Indices, Indices, Scalar], tuple[Scalar, AtNodes]]


class Integrator(Protocol):
    """Integrates one kind of correlation directly. `side` is the sign of ρz."""

    def bound(self, first: Table, second: Table, side: Scalar) -> Scalar:
        """The correlation at ρz = side."""
        ...

    def prepare(self, tables: Table) -> NearBound:
        """Does the work that all pairs of these stacked tables share."""
        ...


class CurveCache(dict[int, Any]):
    """Concrete curves by their codes: matching, repair and its check all ask for the same ones.

    As a static field it equals any other, so that it never causes a compilation.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CurveCache)

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 0


class _Integrals(NamedTuple):
    """Of one curve, or of several along a first axis."""

    least: Any  # the narrowest angle that the integration resolves
    values: Any  # at the nodes
    bound: Any


def table_at(tables: Table, position: Indices) -> Table:
    """One of some stacked tables."""
    return jax.tree.map(lambda leaf: leaf[position], tables)


def patch_for(
    integrator: Integrator,
    tables: list[Table],
    cache: CurveCache,
    first: Indices,
    second: Indices,
    side: Reals,
    *,
    bounds_only: bool,
) -> Patch:
    """The patch for those pairs of `tables` whose `side` is not 0.

    With `bounds_only` it is right at ρz = ±1 alone, and far quicker to make.
    """
    xp = namespace(tables, first, side)
    of_pairs = _encode(xp.minimum(first, second), xp.maximum(first, second), side > 0, len(tables))
    # Traced code cannot know which curves it will need, so it has room for all and skips some.
    codes = np.unique(of_pairs[side != 0]) if xp is np else _all_codes(len(tables))
    which = xp.minimum(xp.searchsorted(xp.asarray(codes), of_pairs), len(codes) - 1)
    if xp is np and not bounds_only and len(cache) < _MOST_CACHED:
        curves = _integrate_cached(integrator, tables, codes, cache)
    else:
        needed = binned(which.ravel(), abs(side).ravel(), len(codes)) > 0
        curves = _integrate(integrator, tables, codes, needed, bounds_only=bounds_only)
    terms = terms_through(curves.values)
    return Patch(terms, which, side, curves.least[which], curves.bound[which])


def _encode(first: Any, second: Any, is_positive: Any, table_count: int) -> Any:
    return (first * table_count + second) * 2 + is_positive


def _decode(codes: np.ndarray, table_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions of each curve's two tables, and its side."""
    pair, is_positive = np.divmod(codes, 2)
    first, second = np.divmod(pair, table_count)
    return first, second, np.where(is_positive, 1.0, -1.0)


def _all_codes(table_count: int) -> Int[np.ndarray, " curves"]:
    first, second = np.triu_indices(table_count)
    return _encode(first[:, None], second[:, None], np.arange(2), table_count).ravel()


def _integrate_cached(
    integrator: Integrator, tables: list[Table], codes: np.ndarray, cache: CurveCache
) -> _Integrals:
    """As `_integrate`, but works only on the curves that the cache lacks."""
    missing = np.array([code for code in codes if code not in cache])
    if len(missing):
        needed = np.ones(len(missing), bool)
        found = _integrate(integrator, tables, missing, needed, bounds_only=False)
        for code, least, values, bound in zip(missing, *found, strict=True):
            cache[code] = _Integrals(least, values, bound)
    by_field = zip(*(cache[code] for code in codes), strict=True)
    return _Integrals(*map(np.array, by_field))


def _integrate(
    integrator: Integrator,
    tables: list[Table],
    codes: np.ndarray,
    needed: Flags,
    *,
    bounds_only: bool,
) -> _Integrals:
    """The curve of each code; a harmless placeholder for those that are not `needed`."""
    xp = namespace(needed)
    firsts, seconds, sides = _decode(codes, len(tables))
    # Only the tables that are involved are stacked, so the pairs are numbered afresh.
    involved, positions = np.unique([firsts, seconds], return_inverse=True)
    firsts, seconds = positions.reshape(2, -1)
    placeholder = _Integrals(xp.full((), WIDEST / 2, float), xp.zeros(NODE_COUNT), xp.zeros(()))

    def integrate_all() -> _Integrals:
        stacked = stacked_tables([tables[i] for i in involved])
        near_bound = None if bounds_only else integrator.prepare(stacked)

        def integrate_one(first: Indices, second: Indices, side: Scalar) -> _Integrals:
            bound = integrator.bound(table_at(stacked, first), table_at(stacked, second), side)
            if near_bound is None:
                curve = placeholder._replace(bound=bound)
            else:
                curve = _Integrals(*near_bound(first, second, side), bound)
            return jax.tree.map(lambda field: xp.asarray(field, float), curve)

        def if_needed(item: Any) -> _Integrals:
            is_needed, first, second, side = item
            return branch(
                is_needed, lambda: integrate_one(first, second, side), lambda: placeholder
            )

        return map_rows(if_needed, (needed, firsts, seconds, sides))

    def skip_all() -> _Integrals:
        return jax.tree.map(lambda x: xp.broadcast_to(x, (len(codes), *x.shape)), placeholder)

    return branch(in_any_batch(needed.any()), integrate_all, skip_all)
