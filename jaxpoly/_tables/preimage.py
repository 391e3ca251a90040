"""Solving a table for z: the normal scores that map to a value, and the density there.

Written for NumPy and JAX alike. Where a value has no preimage, a harmless stand-in is solved in
its place, which keeps NaN out of the gradients.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Flags, Indices, Reals
from jaxpoly._numerics.polynomials import horner, slope_of
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.roots import bracketed_newton, implicit
from jaxpoly._numerics.scaling import log_ratio, wide_log
from jaxpoly._tables.table import (
    CONSTANT,
    REACH,
    Ends,
    Table,
    edges_of,
    is_atom,
    is_falling,
    piece_at,
    region_at,
    take,
)

_OVERSHOOT = 1e-3  # how far past its ends a piece still takes a value, as a share of its rise


class Preimage(NamedTuple):
    """The z that map to x: the stretch from `low` to `high` for a point mass, else one point."""

    low: Reals
    high: Reals
    log_density: Reals  # -inf off the support and on a point mass
    on_atom: Flags


def preimage(table: Table, x: Reals) -> Preimage:
    """Where the table takes the value x, before any rounding to a lattice."""
    xp = namespace(table, x)
    lowest, highest = table.support
    index = _piece_holding(stop_gradient(table), stop_gradient(x))
    left, inverse_width, coefficients = piece_at(table.pieces, index)
    right = take(edges_of(table.pieces), index + 1)
    outer, anchor, scale = region_at(table.ends, left)
    in_piece = _piece_takes(*stop_gradient((table.ends, left, coefficients, x)))
    taken = in_piece & (x > lowest) & (x < highest)

    # Solve the piece's polynomial, which in an outer region is a logarithm.
    in_logs = outer & taken
    logs = log_ratio(xp.where(in_logs, x - anchor, scale), scale)
    t, log_slope = _crossing(coefficients, xp.where(outer, logs, x), taken)
    t_per_z = xp.where(taken, inverse_width, 1)
    z = left + t / t_per_z

    # The density is φ(z) / (dx/dz), by the chain rule through t and any exponential.
    # Rounding may have left x just outside its piece, whose density is then that at its end.
    logs = logs + stop_gradient(horner(coefficients, t) - logs)
    log_growth = xp.where(in_logs, wide_log(abs(scale)) + logs, 0)
    log_density = normal.log_density(z) - log_slope - xp.log(t_per_z) - log_growth

    # Any other value lies in a gap, whose score is where the piece below ends, or off the support.
    before_first_piece = (index == 0) & ~outer & (x < coefficients[0])
    below_all = ((x <= lowest) & (x < highest)) | before_first_piece
    above_all = (x >= highest) | (right >= REACH)
    other_z = xp.where(above_all, np.inf, right)
    other_z = xp.where(below_all, -np.inf, other_z)
    is_nan = xp.isnan(x)
    z = xp.where(taken, z, xp.where(is_nan, x, other_z))
    log_density = xp.where(taken, log_density, xp.where(is_nan, x, -np.inf))
    if not table.has_atoms:
        return Preimage(z, z, log_density, xp.zeros_like(taken))

    on_atom = take(is_atom(table.pieces, table.ends), index) & (x == coefficients[0])
    start = xp.where(left <= -REACH, -np.inf, left)
    stop = xp.where(right >= REACH, np.inf, right)
    return Preimage(xp.where(on_atom, start, z), xp.where(on_atom, stop, z), log_density, on_atom)


def _value(ends: Ends, z: Reals, polynomial: Reals) -> Reals:
    """As `unwarp`, in two factors, lest the exponential leave the floats where x does not."""
    xp = namespace(ends, z, polynomial)
    outer, anchor, scale = region_at(ends, z)
    with np.errstate(over="ignore"):  # a heavy tail's last pieces do lie beyond all floats
        root = xp.exp(polynomial / 2)
        return xp.where(outer, anchor + scale * root * root, polynomial)


def _rise(coefficients: list[Reals]) -> Reals:
    """How much a piece's polynomial grows from t = 0 to t = 1."""
    return sum(coefficients[2:], coefficients[1])


def _piece_holding(table: Table, x: Reals) -> Indices:
    """The last piece that starts at or below x."""
    xp = namespace(table, x)
    rows = table.pieces
    used = table.lefts < REACH
    starts = _value(table.ends, table.lefts, rows[:, CONSTANT])
    if table.may_turn:  # keep to the rising stretch around the median
        falling = is_falling(rows, table.ends)
        upper = table.lefts >= 0
        above_stretch = xp.cumsum(falling & upper) > 0
        below_stretch = xp.cumsum((falling & ~upper)[::-1])[::-1] > 0
        used &= ~above_stretch
        starts = xp.where(below_stretch, -np.inf, starts)
    # NaN sorts last, after an infinite x too.
    index = xp.maximum(xp.searchsorted(xp.where(used, starts, np.nan), x, side="right") - 1, 0)

    if table.has_atoms:  # pieces that start at a point mass's own value must not hide it
        atoms = is_atom(rows, table.ends)
        running_max = np.maximum.accumulate if xp is np else jax.lax.cummax
        last_atom = take(running_max(xp.where(atoms, xp.arange(len(rows)), 0)), index)
        is_hit = take(atoms, last_atom) & (take(starts, last_atom) == x)
        return xp.where(is_hit, last_atom, index)
    # Nor must a flat sliver that jumps a gap hide the end of the piece below.
    _, _, coefficients = piece_at(rows, index)
    is_flat = sum(abs(c) for c in coefficients[1:]) == 0
    return xp.where(is_flat, xp.maximum(index - 1, 0), index)


def _piece_takes(ends: Ends, left: Reals, coefficients: list[Reals], x: Reals) -> Flags:
    """Whether a piece takes the value x, allowing for the rounding of x and of the piece."""
    xp = namespace(ends, left, x)
    outer, anchor, scale = region_at(ends, left)
    start = coefficients[0]
    rise = _rise(coefficients)
    first = _value(ends, left, start)
    last = _value(ends, left, start + rise)
    magnitude = abs(x) + xp.where(outer, abs(x - anchor) * (1 + abs(start)), abs(start))
    slack = _OVERSHOOT * abs(last - first) + 8 * np.finfo(x.dtype).eps * magnitude
    in_region = ~outer | ((x - anchor) * xp.sign(scale) > 0)
    return (rise != 0) & in_region & (x >= first - slack) & (x <= last + slack)


def _crossing(coefficients: list[Reals], target: Reals, taken: Flags) -> tuple[Reals, Reals]:
    """The t in [0, 1] at which a polynomial is nearest `target`, and the log of its slope there."""
    xp = namespace(coefficients, target)
    info = np.finfo(target.dtype)
    excess = [coefficients[0] - xp.where(taken, target, 0), *coefficients[1:]]
    stand_in = [0.0, 1.0, 0.0, 0.0, 0.0, 0.0]  # the polynomial t
    # In units of the rise, no derivative overflows, whatever the units of x.
    rise = stop_gradient(xp.where(taken, _rise(coefficients), 1))
    excess = [xp.where(taken, *pair) * (1 / rise) for pair in zip(excess, stand_in, strict=True)]
    fixed = stop_gradient(excess)

    def value_and_slope(t: Reals) -> tuple[Reals, Reals]:
        return horner(fixed, t), horner(slope_of(fixed), t)

    on_chord = xp.clip(-fixed[0], 0, 1)
    zero = 0 * on_chord
    tolerance = float(info.eps) ** 0.6  # Newton's last step squares it
    t = bracketed_newton(value_and_slope, zero, zero + 1, on_chord, tolerance)
    t = implicit(lambda t: horner(excess, t), t)
    slope = xp.maximum(horner(slope_of(excess), t), info.tiny)
    return t, xp.log(slope) + xp.log(abs(rise))
