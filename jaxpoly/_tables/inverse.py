"""The way back through a table: normal scores, probabilities and densities of given values."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Flags, Reals
from jaxpoly._numerics.polynomials import horner, slope_of
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.scaling import wide_log
from jaxpoly._tables.preimage import Preimage, preimage
from jaxpoly._tables.table import (
    BODY,
    CONSTANT,
    REACH,
    Table,
    is_atom,
    locate,
    piece_at,
    region_at,
    to_lattice,
)

# A tail's density has levelled off if its logarithm differs so little between these two depths.
_LEVEL = 0.03
_TAIL_PROBES = ((-4.5, 4.5), (-6.0, 6.0))


def cell(table: Table, x: Reals) -> Preimage:
    """As `preimage`, but a lattice value stands for all that is rounded to it."""
    if not table.has_atoms:
        return preimage(table, x)
    xp = namespace(table, x)
    nearest = to_lattice(table.lattice, x)
    floor = xp.where(nearest > x, nearest - 1, nearest)
    found = preimage(table, xp.stack([floor - 0.5, floor + 0.5, x]))
    cell_start, cell_stop, _ = found.high
    at_x = Preimage(*(field[-1] for field in found))

    is_rounded = (table.lattice[0] > 0) & ~at_x.on_atom
    is_value = (nearest == x) & (x >= table.support[0]) & (x <= table.support[1])
    is_never_drawn = is_rounded & ~is_value & ~xp.isnan(x)
    return Preimage(
        low=xp.where(is_rounded, xp.where(is_value, cell_start, cell_stop), at_x.low),
        high=xp.where(is_rounded, cell_stop, at_x.high),
        log_density=xp.where(is_never_drawn, -np.inf, at_x.log_density),
        on_atom=at_x.on_atom | (is_rounded & is_value),
    )


def _cell_as_drawn(table: Table, x: Reals) -> Preimage:
    """As `cell`, but a bound that draws are rounded to stands for the float next to it.

    A bound that no draw reaches has an infinite score, and the limit of the density.
    """
    xp = namespace(table, x)
    info = np.finfo(x.dtype)
    bounds = stop_gradient(table.support)
    is_open = _has_open_bounds(table)
    on_low = is_open[0] & (x == bounds[0])
    on_high = is_open[1] & (x == bounds[1])

    underflow = info.tiny * xp.maximum(2, abs(stop_gradient(table.ends.scale)))
    up, down = xp.maximum(info.eps * abs(bounds), underflow)
    inward = xp.where(on_low, up, xp.where(on_high, -down, 0))
    found = cell(table, x + inward)

    unreached = (on_low | on_high) & ~(abs(found.high) < BODY)
    infinite = xp.where(on_low, -np.inf, np.inf).astype(x.dtype)
    limit = xp.where(on_low, *_log_density_limits(table))
    return Preimage(
        low=xp.where(unreached, infinite, found.low),
        high=xp.where(unreached, infinite, found.high),
        log_density=xp.where(unreached, limit, found.log_density),
        on_atom=found.on_atom,
    )


def _has_open_bounds(table: Table) -> Flags:
    """For each side, whether it has a bound with no probability of its own."""
    xp = namespace(table)
    bounds = stop_gradient(table.support)
    is_open = xp.isfinite(bounds) & (table.lattice[0] == 0)
    if not table.has_atoms:
        return is_open
    starts_on_bound = table.pieces[:, CONSTANT] == bounds[:, None]
    return is_open & ~xp.any(is_atom(table.pieces, table.ends) & starts_on_bound, axis=1)


def _log_density_limits(table: Table) -> Reals:
    """The limit of the log density at each bound: finite if it has levelled off in the tail."""
    xp = namespace(table)
    z = np.array(_TAIL_PROBES, table.pieces.dtype)
    left, inverse_width, coefficients = piece_at(table.pieces, locate(table.pieces, z))
    t = (z - left) * inverse_width
    outer, _, scale = region_at(table.ends, z)
    slope = horner(slope_of(coefficients), t) * inverse_width
    log_slope = wide_log(abs(xp.where(slope != 0, slope, 1)))
    log_growth = xp.where(outer, wide_log(abs(scale)) + horner(coefficients, t), 0)
    near, far = normal.log_density(z) - log_slope - log_growth

    unbounded = xp.where(far > near, np.inf, -np.inf)
    limit = xp.where(abs(far - near) < _LEVEL, far, unbounded)
    return xp.where(slope[1] != 0, limit, -np.inf).astype(z.dtype)


def _is_sole_value(table: Table, x: Reals) -> Flags:
    """A traced spread of zero makes a point mass that `has_atoms` cannot know of."""
    return (x == table.support[0]) & (x == table.support[1])


def on_atom(table: Table, x: Reals) -> Flags:
    """Whether x is a point mass."""
    return cell(table, x).on_atom | _is_sole_value(table, x)


def score_and_density(table: Table, x: Reals) -> tuple[Reals, Reals]:
    """The normal score and the log density of a continuous variable: finite for every draw."""
    found = _cell_as_drawn(table, x)
    return found.high, found.log_density


def to_normal(table: Table, x: Reals) -> Reals:
    """The normal score of x; for a point mass, that of its middle probability."""
    xp = namespace(table, x)
    found = _cell_as_drawn(table, x)
    if not table.has_atoms:
        return xp.where(_is_sole_value(table, x), 0, found.high)
    low = xp.where(found.on_atom, found.low, 0)
    high = xp.where(found.on_atom, found.high, 0)
    below = (normal.ndtr(low) + normal.ndtr(high)) / 2
    above = (normal.ndtr(-low) + normal.ndtr(-high)) / 2
    middle = xp.clip(normal.score(below, above), low, high)
    return xp.where(found.on_atom, middle, found.high)


def cdf(table: Table, x: Reals) -> Reals:
    """P(X ≤ x)."""
    return normal.ndtr(cell(table, x).high)


def sf(table: Table, x: Reals) -> Reals:
    """P(X > x)."""
    return normal.ndtr(-cell(table, x).high)


def log_prob(table: Table, x: Reals) -> Reals:
    """The log density, or the log probability where x is a point mass."""
    return cell_and_log_prob(table, x)[1]


def cell_and_log_prob(table: Table, x: Reals) -> tuple[Preimage, Reals]:
    """The scores that are drawn as x, and its `log_prob`, from one search."""
    xp = namespace(table, x)
    found = _cell_as_drawn(table, x)
    low, high, log_density, on_atom = found
    if not table.has_atoms:
        return found, xp.where(_is_sole_value(table, x), 0, log_density)
    # A difference of two probabilities this close would be mostly rounding.
    narrow = (high - low < np.finfo(x.dtype).eps ** 0.33) & xp.isfinite(log_density)
    wide = on_atom & ~narrow & (high > low)
    log_mass = _log_normal_mass(xp.where(wide, low, 0), xp.where(wide, high, 1))
    return found, xp.where(wide, log_mass, log_density)


def _log_normal_mass(low: Reals, high: Reals) -> Reals:
    """log(Φ(high) - Φ(low)). A stretch above zero is mirrored, since Φ keeps its digits below."""
    xp = namespace(low, high)
    is_mirrored = low > 0
    start = xp.where(is_mirrored, -high, low)
    stop = xp.where(is_mirrored, -low, high)
    to_start = normal.log_ndtr(xp.maximum(start, -REACH))
    to_stop = normal.log_ndtr(xp.minimum(stop, REACH))
    return to_stop + xp.log(-xp.expm1(to_start - to_stop))
