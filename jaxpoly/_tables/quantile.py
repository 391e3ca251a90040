"""Quantiles from a table. At the probability of a step or a gap, that is the lower value."""

import jax.numpy as jnp
import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._tables.table import Table, evaluate

_GAP_WIDTH = 1e-9  # in z: a table places a gap more closely than this


def icdf(table: Table, p: Reals) -> Reals:
    return _at(table, p, 1)


def isf(table: Table, q: Reals) -> Reals:
    return _at(table, q, -1)


def _at(table: Table, p: Reals, sign: int) -> Reals:
    xp, eps = namespace(table, p), float(jnp.finfo(jnp.result_type(float)).eps)
    z = sign * normal.ndtri(p)
    # How far rounding may have moved z past a step. A p that float32 holds may have come from it.
    given, finite = stop_gradient(p), xp.isfinite(z)
    rounding = xp.where(given.astype(jnp.result_type(float)) == given, eps, np.finfo(p.dtype).eps)
    least = sign * normal.ndtri(xp.minimum(given * (1 - sign * 4 * rounding), (1 + given) / 2))
    doubt = xp.where(finite, stop_gradient(z) - least + 4 * eps * abs(least), 0).astype(z.dtype)
    doubt = xp.where(xp.isfinite(doubt), doubt, 0)
    step = xp.minimum(doubt + _GAP_WIDTH, 1e-3)
    x, before, earlier, lower = evaluate(table, xp.stack([z, z - step, z - 2 * step, z - doubt]))
    rise = stop_gradient(before - earlier)
    jumps = x - before > 100 * abs(rise) + 64 * np.finfo(x.dtype).eps * abs(x)
    if not table.has_atoms:
        return xp.where(jumps, before + rise, x)
    return xp.where(jumps & (rise > 0), before + rise, xp.where(jumps | (doubt > step), lower, x))
