"""The way back through a table: normal scores, probabilities and densities of given values.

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
    BODY,
    CONSTANT,
    LEFT,
    REACH,
    Ends,
    Table,
    edges_of,
    is_atom,
    is_falling,
    locate,
    piece_at,
    region_at,
    take,
    to_lattice,
)


class Preimage(NamedTuple):
    """The z that map to x: the stretch from `low` to `high` for a point mass, else one point."""

    low: Reals
    high: Reals
    log_density: Reals  # -inf off the support and on a point mass
    on_atom: Flags


def preimage(table: Table, x: Reals) -> Preimage:
    xp, (lowest, highest) = namespace(table, x), table.support
    index = _piece_holding(stop_gradient(table), stop_gradient(x))
    left, inverse_width, coefficients = piece_at(table.pieces, index)
    right = take(edges_of(table.pieces), index + 1)
    outer, anchor, scale = region_at(table.ends, left)
    taken = (
        _takes(*stop_gradient((table.ends, left, coefficients, x))) & (x > lowest) & (x < highest)
    )

    in_logs = outer & taken
    logs = log_ratio(xp.where(in_logs, x - anchor, scale), scale)
    t, log_slope = _crossing(coefficients, xp.where(outer, logs, x), taken)
    per_z = xp.where(taken, inverse_width, 1)
    z = left + t / per_z
    # Rounding may have left x just outside its piece, whose density is then that at its end.
    logs = logs + stop_gradient(horner(coefficients, t) - logs)
    stretch = xp.where(in_logs, wide_log(abs(scale)) + logs, 0)
    log_density = normal.log_density(z) - log_slope - xp.log(per_z) - stretch

    # Any other value lies in a gap, whose score is where the piece below ends, or off the support.
    below = ((x <= lowest) & (x < highest)) | ((index == 0) & ~outer & (x < coefficients[0]))
    missed = xp.where(below, -np.inf, xp.where((x >= highest) | (right >= REACH), np.inf, right))
    z = xp.where(taken, z, xp.where(x == x, missed, x))
    log_density = xp.where(taken, log_density, xp.where(x == x, -np.inf, x))
    if not table.has_atoms:
        return Preimage(z, z, log_density, xp.zeros_like(taken))
    on_atom = take(is_atom(table.pieces, table.ends), index) & (x == coefficients[0])
    low = xp.where(on_atom, xp.where(left <= -REACH, -np.inf, left), z)
    high = xp.where(on_atom, xp.where(right >= REACH, np.inf, right), z)
    return Preimage(low, high, log_density, on_atom)


def _value(ends: Ends, z: Reals, polynomial: Reals) -> Reals:
    """As `unwarp`, in two factors, lest the exponential leave the floats where x does not."""
    xp, (outer, anchor, scale) = namespace(ends, z, polynomial), region_at(ends, z)
    with np.errstate(over="ignore"):  # a heavy tail's last pieces do lie beyond all floats
        root = xp.exp(polynomial / 2)
        return xp.where(outer, anchor + scale * root * root, polynomial)


def _piece_holding(table: Table, x: Reals) -> Indices:
    """The last piece that starts at or below x."""
    xp, rows = namespace(table, x), table.pieces
    used, starts = rows[:, LEFT] < REACH, _value(table.ends, rows[:, LEFT], rows[:, CONSTANT])
    if table.may_turn:  # keep to the rising stretch around the median
        falling, upper = is_falling(rows, table.ends), rows[:, LEFT] >= 0
        used &= xp.cumsum(falling & upper) == 0
        starts = xp.where(xp.cumsum((falling & ~upper)[::-1])[::-1] > 0, -np.inf, starts)
    # NaN sorts last, after an infinite x too.
    index = xp.maximum(xp.searchsorted(xp.where(used, starts, np.nan), x, side="right") - 1, 0)
    if table.has_atoms:  # pieces that start at a point mass's own value must not hide it
        atoms = xp.where(is_atom(rows, table.ends), xp.arange(len(rows)), 0)
        atom = take(np.maximum.accumulate(atoms) if xp is np else jax.lax.cummax(atoms), index)
        return xp.where(
            take(is_atom(rows, table.ends), atom) & (take(starts, atom) == x), atom, index
        )
    # Nor must a flat sliver that jumps a gap hide the end of the piece below.
    flat = sum(abs(c) for c in piece_at(rows, index)[2][1:]) == 0
    return xp.where(flat, xp.maximum(index - 1, 0), index)


def _takes(ends: Ends, left: Reals, coefficients: list[Reals], x: Reals) -> Flags:
    """Whether a piece takes the value x, allowing for the rounding of x and of the piece."""
    xp, (outer, anchor, scale) = namespace(ends, left, x), region_at(ends, left)
    start, rise = coefficients[0], sum(coefficients[2:], coefficients[1])
    first, last = _value(ends, left, start), _value(ends, left, start + rise)
    size = abs(x) + xp.where(outer, abs(x - anchor) * (1 + abs(start)), abs(start))
    slack = 1e-3 * abs(last - first) + 8 * np.finfo(x.dtype).eps * size
    in_region = ~outer | ((x - anchor) * xp.sign(scale) > 0)
    return (rise != 0) & in_region & (x >= first - slack) & (x <= last + slack)


def _crossing(coefficients: list[Reals], target: Reals, taken: Flags) -> tuple[Reals, Reals]:
    """The t in [0, 1] at which a polynomial is nearest `target`, and the log of its slope there."""
    xp = namespace(coefficients, target)
    # In units of the rise, no derivative overflows, whatever the units of x.
    rise = stop_gradient(xp.where(taken, sum(coefficients[2:], coefficients[1]), 1))
    excess = [coefficients[0] - xp.where(taken, target, 0), *coefficients[1:]]
    excess = [xp.where(taken, c, float(k == 1)) * (1 / rise) for k, c in enumerate(excess)]
    fixed, info = stop_gradient(excess), np.finfo(target.dtype)
    start = xp.clip(-fixed[0], 0, 1)

    def value_and_slope(t: Reals) -> tuple[Reals, Reals]:
        return horner(fixed, t), horner(slope_of(fixed), t)

    t = bracketed_newton(value_and_slope, 0 * start, 0 * start + 1, start, float(info.eps) ** 0.6)
    t = implicit(lambda t: horner(excess, t), t)
    return t, xp.log(xp.maximum(horner(slope_of(excess), t), info.tiny)) + xp.log(abs(rise))


def cell(table: Table, x: Reals) -> Preimage:
    """As `preimage`, but a lattice value stands for all that is rounded to it."""
    if not table.has_atoms:
        return preimage(table, x)
    xp, nearest = namespace(table, x), to_lattice(table.lattice, x)
    floor = xp.where(nearest > x, nearest - 1, nearest)
    found = preimage(table, xp.stack([floor - 0.5, floor + 0.5, x]))
    around, point = found.high, Preimage(*(field[2] for field in found))
    rounded = (table.lattice[0] > 0) & ~point.on_atom
    is_value = (nearest == x) & (x >= table.support[0]) & (x <= table.support[1])
    return Preimage(
        low=xp.where(rounded, xp.where(is_value, around[0], around[1]), point.low),
        high=xp.where(rounded, around[1], point.high),
        log_density=xp.where(rounded & ~is_value & (x == x), -np.inf, point.log_density),
        on_atom=point.on_atom | (rounded & is_value),
    )


def _as_drawn(table: Table, x: Reals) -> Preimage:
    """As `cell`, but a bound that draws are rounded to stands for the float next to it.

    A bound that no draw reaches has an infinite score, and the limit of the density.
    """
    xp, info, bounds = namespace(table, x), np.finfo(x.dtype), stop_gradient(table.support)
    open_ended = xp.isfinite(bounds) & (table.lattice[0] == 0)
    if table.has_atoms:
        is_bound = table.pieces[:, CONSTANT] == bounds[:, None]
        open_ended &= ~xp.any(is_atom(table.pieces, table.ends) & is_bound, axis=1)
    on_low, on_high = (open_ended[side] & (x == bounds[side]) for side in range(2))
    underflow = info.tiny * xp.maximum(2, abs(stop_gradient(table.ends.scale)))
    step = xp.maximum(info.eps * abs(bounds), underflow)
    found = cell(table, x + xp.where(on_low, step[0], xp.where(on_high, -step[1], 0)))
    unreached = (on_low | on_high) & ~(abs(found.high) < BODY)
    z, limits = xp.where(on_low, -np.inf, np.inf).astype(x.dtype), _log_density_limits(table)
    return Preimage(
        xp.where(unreached, z, found.low),
        xp.where(unreached, z, found.high),
        xp.where(unreached, xp.where(on_low, limits[0], limits[1]), found.log_density),
        found.on_atom,
    )


def _log_density_limits(table: Table) -> Reals:
    """The limit of the log density at each bound: finite if it has levelled off in the tail."""
    xp, z = namespace(table), np.array([[-4.5, 4.5], [-6, 6]], table.pieces.dtype)
    left, inverse_width, coefficients = piece_at(table.pieces, locate(table.pieces, z))
    t, (outer, _, scale) = (z - left) * inverse_width, region_at(table.ends, z)
    slope = horner(slope_of(coefficients), t) * inverse_width
    stretch = xp.where(outer, wide_log(abs(scale)) + horner(coefficients, t), 0)
    near, far = normal.log_density(z) - wide_log(abs(xp.where(slope != 0, slope, 1))) - stretch
    limit = xp.where(abs(far - near) < 0.03, far, xp.where(far > near, np.inf, -np.inf))
    return xp.where(slope[1] != 0, limit, -np.inf).astype(z.dtype)


def _is_sole_value(table: Table, x: Reals) -> Flags:
    """A traced spread of zero makes a point mass that `has_atoms` cannot know of."""
    return (x == table.support[0]) & (x == table.support[1])


def on_atom(table: Table, x: Reals) -> Flags:
    """Whether x is a point mass."""
    return cell(table, x).on_atom | _is_sole_value(table, x)


def score_and_density(table: Table, x: Reals) -> tuple[Reals, Reals]:
    """The normal score and the log density of a continuous variable: finite for every draw."""
    found = _as_drawn(table, x)
    return found.high, found.log_density


def to_normal(table: Table, x: Reals) -> Reals:
    """The normal score of x; for a point mass, that of its middle probability."""
    xp, (low, high, _, on_atom) = namespace(table, x), _as_drawn(table, x)
    if not table.has_atoms:
        return xp.where(_is_sole_value(table, x), 0, high)
    a, b = xp.where(on_atom, low, 0), xp.where(on_atom, high, 0)
    below, above = normal.ndtr(a) + normal.ndtr(b), normal.ndtr(-a) + normal.ndtr(-b)
    return xp.where(on_atom, xp.clip(normal.score(below / 2, above / 2), a, b), high)


def cdf(table: Table, x: Reals) -> Reals:
    return normal.ndtr(cell(table, x).high)


def sf(table: Table, x: Reals) -> Reals:
    return normal.ndtr(-cell(table, x).high)


def log_prob(table: Table, x: Reals) -> Reals:
    """The log density, or the log probability where x is a point mass."""
    return cell_and_log_prob(table, x)[1]


def cell_and_log_prob(table: Table, x: Reals) -> tuple[Preimage, Reals]:
    xp, found = namespace(table, x), _as_drawn(table, x)
    low, high, log_density, on_atom = found
    if not table.has_atoms:
        return found, xp.where(_is_sole_value(table, x), 0, log_density)
    # A difference of two probabilities this close would be mostly rounding.
    narrow = (high - low < np.finfo(x.dtype).eps ** 0.33) & xp.isfinite(log_density)
    wide = on_atom & ~narrow & (high > low)
    a, b = xp.where(wide, low, 0), xp.where(wide, high, 1)
    a, b = xp.where(a > 0, -b, a), xp.where(a > 0, -a, b)
    outer, inner = normal.log_ndtr(xp.maximum(a, -REACH)), normal.log_ndtr(xp.minimum(b, REACH))
    return found, xp.where(wide, inner + xp.log(-xp.expm1(outer - inner)), log_density)
