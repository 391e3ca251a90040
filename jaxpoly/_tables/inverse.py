"""The way back through a table: normal scores, probabilities and densities of given values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.polynomials import horner
from jaxpoly._numerics.roots import solve, with_slope
from jaxpoly._tables.table import (
    COLUMNS,
    CONSTANT,
    INVERSE_WIDTH,
    LEFT,
    REACH,
    Table,
    is_atom,
    is_falling,
    locate,
    polynomial_at,
    region_at,
    take,
    to_lattice,
    unwarp,
)
from jaxpoly._tables.tails import wide_log

Values = Float[Array, "*batch"]


class Preimage(NamedTuple):
    """The z that map to x: the stretch from `low` to `high` for a point mass, else one point."""

    low: Values
    high: Values
    log_density: Values  # -inf off the support and on a point mass
    on_atom: Bool[Array, "*batch"]


def preimage(table: Table, x: Values) -> Preimage:
    rows, ends = table.pieces, table.ends
    used = rows[:, LEFT] < REACH
    starts = jax.lax.stop_gradient(unwarp(ends, rows[:, LEFT], rows[:, CONSTANT]))
    if table.may_turn:  # keep to the rising stretch around the median
        falling, upper = is_falling(rows, ends), rows[:, LEFT] >= 0
        used &= jnp.cumsum(falling & upper) == 0
        starts = jnp.where(jnp.cumsum((falling & ~upper)[::-1])[::-1] > 0, -jnp.inf, starts)
    index = jnp.searchsorted(jnp.where(used, starts, jnp.inf), x, side="right") - 1
    index = jnp.clip(index, 0, used.sum() - 1)
    atoms = is_atom(rows, ends) & table.has_atoms
    # A piece that starts at a point mass's own value must not hide it.
    before = jnp.maximum(index - 1, 0)
    index = jnp.where(take(atoms, before) & (take(starts, before) == x), before, index)

    left, inverse_width, *coefficients = (take(rows[:, k], index) for k in range(COLUMNS))
    right = jnp.minimum(take(jnp.append(rows[1:, LEFT], REACH), index), REACH)
    outer, anchor, scale = region_at(ends, left)
    ratio = jnp.where(outer & jnp.isfinite(x), x - anchor, scale) / scale
    inside = (x > table.support[0]) & (x < table.support[1]) & (ratio > 0)
    target = jnp.where(outer, wide_log(jnp.where(inside, ratio, 1)), x)

    # Values that no point of the piece takes solve a harmless stand-in, which keeps NaN out of
    # the gradients.
    rise = sum(coefficients[1:], jnp.zeros_like(x))
    share = (target - coefficients[0]) / jnp.where(rise == 0, 1, rise)
    slack = 1e-3 + 64 * jnp.finfo(x.dtype).eps * jnp.abs(target / jnp.where(rise == 0, 1, rise))
    attained = inside & (rise != 0) & (share > -slack) & (share < 1 + slack)
    excess = [coefficients[0] - target, *coefficients[1:]]
    excess = [jnp.where(attained, c, k == 1) for k, c in enumerate(excess)]
    direction = jnp.where(attained, jnp.sign(rise), 1)

    def rising(t: Array) -> Array:
        return direction * horner(excess, t)

    start = jnp.where(attained, jnp.clip(share, 0, 1), 0)
    t = solve(rising, 0 * start, 0 * start + 1, start, jnp.finfo(x.dtype).eps ** 0.6)
    slope = with_slope(rising, t)[1] * jnp.where(attained, inverse_width, 1)
    z = left + t / inverse_width
    stretch = jnp.where(outer & attained, jnp.log(jnp.abs(scale)) + target, 0)
    log_density = normal.log_density(z) - jnp.log(jnp.maximum(slope, jnp.finfo(x.dtype).tiny))

    on_atom = take(atoms, index) & (x == coefficients[0])
    below = (x <= table.support[0]) | (x < starts[0])
    above = (x >= table.support[1]) | (right >= REACH)
    missed = jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, right))
    z = jnp.where(attained, z, jnp.where(jnp.isnan(x), jnp.nan, missed))
    return Preimage(
        low=jnp.where(on_atom, jnp.where(left <= -REACH, -jnp.inf, left), z),
        high=jnp.where(on_atom, jnp.where(right >= REACH, jnp.inf, right), z),
        log_density=jnp.where(attained, log_density - stretch, jnp.where(x == x, -jnp.inf, x)),
        on_atom=on_atom,
    )


def _cell(table: Table, x: Values) -> Preimage:
    """As `preimage`, but a lattice value stands for all that is rounded to it."""
    if not table.has_atoms:
        return preimage(table, x)
    nearest = to_lattice(table.lattice, x)
    floor = jnp.where(nearest > x, nearest - 1, nearest)
    found = preimage(table, jnp.stack([floor - 0.5, floor + 0.5, x]))
    around, point = found.high, Preimage(*(field[2] for field in found))
    rounded = (table.lattice[0] > 0) & ~point.on_atom
    is_value = (nearest == x) & (x >= table.support[0]) & (x <= table.support[1])
    return Preimage(
        low=jnp.where(rounded, jnp.where(is_value, around[0], around[1]), point.low),
        high=jnp.where(rounded, around[1], point.high),
        log_density=jnp.where(rounded & ~is_value & (x == x), -jnp.inf, point.log_density),
        on_atom=point.on_atom | (rounded & is_value),
    )


@jax.jit
def to_normal(table: Table, x: Values) -> Values:
    """The normal score of x; for a point mass, that of its middle probability."""
    low, high, _, on_atom = _cell(table, x)
    if not table.has_atoms:
        return high
    a, b = jnp.where(on_atom, low, 0), jnp.where(on_atom, high, 0)
    below, above = normal.ndtr(a) + normal.ndtr(b), normal.ndtr(-a) + normal.ndtr(-b)
    return jnp.where(on_atom, jnp.clip(normal.score(below / 2, above / 2), a, b), high)


@jax.jit
def cdf(table: Table, x: Values) -> Values:
    return normal.ndtr(_cell(table, x).high)


@jax.jit
def log_prob(table: Table, x: Values) -> Values:
    """The log density, or the log probability where x is a point mass."""
    low, high, log_density, on_atom = _cell(table, x)
    log_density = with_bounds(table, x, log_density)
    if not table.has_atoms:
        return log_density
    # A difference of two probabilities this close would be mostly rounding.
    narrow = (high - low < jnp.finfo(x.dtype).eps ** 0.33) & jnp.isfinite(log_density)
    wide = on_atom & ~narrow & (high > low)
    a, b = jnp.where(wide, low, 0), jnp.where(wide, high, 1)
    a, b = jnp.where(a > 0, -b, a), jnp.where(a > 0, -a, b)
    outer, inner = normal.log_ndtr(jnp.maximum(a, -REACH)), normal.log_ndtr(jnp.minimum(b, REACH))
    return jnp.where(wide, inner + jnp.log(-jnp.expm1(outer - inner)), log_density)


def with_bounds(table: Table, x: Values, log_density: Values) -> Values:
    """`log_density`, with its limit from inside wherever x lies exactly on a bound."""
    for side in range(2):
        on_bound = (x == table.support[side]) & jnp.isfinite(x) & (table.lattice[0] == 0)
        log_density = jnp.where(on_bound, _log_density_at_bound(table, side), log_density)
    return log_density


def _log_density_at_bound(table: Table, side: int) -> Float[Array, ""]:
    """The limit of the log density at a bound: finite if it has levelled off in the tail."""
    z = jnp.array([4.5, 6.0]) * (2 * side - 1)
    index = locate(table.pieces, z)
    value, slope = with_slope(lambda z: polynomial_at(table.pieces, index, z), z)
    outer, _, scale = region_at(table.ends, z)
    sloped = (slope != 0) & (take(table.pieces[:, INVERSE_WIDTH], index) > 0)
    stretch = jnp.where(outer, jnp.log(jnp.abs(scale)) + value, 0)
    logs = normal.log_density(z) - jnp.log(jnp.abs(jnp.where(sloped, slope, 1))) - stretch
    change = logs[1] - logs[0]
    limit = jnp.where(jnp.abs(change) < 0.03, logs[1], jnp.where(change > 0, jnp.inf, -jnp.inf))
    return jnp.where(sloped[1], limit, -jnp.inf)
