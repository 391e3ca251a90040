"""Quantiles from a table. At the probability of a step or a gap, that is the lower value."""

import jax.numpy as jnp
import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._tables.table import Table, evaluate

_GAP_WIDTH = 1e-9  # in z: a table places a gap more closely than this
_LONGEST_STEP = 1e-3  # in z, when looking back for a jump
_JUMP = 100  # times the rise over the step before


def icdf(table: Table, p: Reals) -> Reals:
    """The least x with P(X ≤ x) ≥ p."""
    return _quantile(table, p, sign=1)


def isf(table: Table, q: Reals) -> Reals:
    """The least x with P(X > x) ≤ q."""
    return _quantile(table, q, sign=-1)


def _quantile(table: Table, p: Reals, sign: int) -> Reals:
    """The table at z = sign · Φ⁻¹(p); or just before a jump that rounding may have put z past."""
    xp = namespace(table, p)
    z = sign * normal.ndtri(p)
    doubt = _rounding_in_z(stop_gradient(p), stop_gradient(z), sign)
    step = xp.minimum(doubt + _GAP_WIDTH, _LONGEST_STEP)
    x, one_back, two_back, least = evaluate(table, xp.stack([z, z - step, z - 2 * step, z - doubt]))

    rise = stop_gradient(one_back - two_back)
    jumps = x - one_back > _JUMP * abs(rise) + 64 * np.finfo(x.dtype).eps * abs(x)
    before_jump = one_back + rise  # the curve below, continued to z
    if not table.has_atoms:
        return xp.where(jumps, before_jump, x)
    among_atoms = xp.where(jumps | (doubt > step), least, x)
    return xp.where(jumps & (rise > 0), before_jump, among_atoms)


def _rounding_in_z(p: Reals, z: Reals, sign: int) -> Reals:
    """How far below z the score that was meant may lie, given the rounding of p and of z."""
    xp = namespace(p, z)
    default_type = jnp.result_type(float)
    eps = float(jnp.finfo(default_type).eps)
    # A p that float32 holds may have come from it.
    rounding = xp.where(p.astype(default_type) == p, eps, np.finfo(p.dtype).eps)
    nudged = xp.minimum(p * (1 - sign * 4 * rounding), (1 + p) / 2)
    least = sign * normal.ndtri(nudged)
    doubt = xp.where(xp.isfinite(z), z - least + 4 * eps * abs(least), 0).astype(z.dtype)
    return xp.where(xp.isfinite(doubt), doubt, 0)
