"""Where a quantile function can be trusted, how its tails are stored, and how they go on.

Written for NumPy and JAX alike, without branches on values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Reals, Same, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.scaling import wide_log
from jaxpoly._tables.table import BODY, Ends, Pair, region_at

# x as a function of z, elementwise. NaN stands for "not known here".
Quantile = Callable[[Any], Any]

_SIDES = np.array([-1.0, 1.0])
_RATIO = 1.125  # between the points that a continuation is fitted to


def trusted_reach(dtype: np.dtype) -> float:
    """How far out normal probabilities stay clear of underflow."""
    return 36.0 if dtype == np.float64 else 10.0


def resolution(x: Reals) -> Reals:
    """The least distance from x to a bound that floats give with digits to spare."""
    info = np.finfo(x.dtype)
    return namespace(x).maximum(info.eps**0.6 * abs(x), info.tiny**0.9)


def trusted_range(z: Reals, x: Reals, support: Pair) -> AnyArray:
    """Indices of the first and last probe of the sound stretch nearest the median.

    A probe is sound if it is finite and floats still resolve its distance to the bounds.
    """
    xp = namespace(z, x, support)
    info = np.finfo(x.dtype)
    clear = xp.minimum(x - support[0], support[1] - x) > resolution(x)
    sound = clear & (abs(x) < info.max**0.9) & (abs(z) <= trusted_reach(x.dtype))
    position = xp.arange(len(z))
    seed = xp.argmin(xp.where(sound, abs(z), np.inf))
    first = xp.max(xp.where(~sound & (position < seed), position, -1)) + 1
    last = xp.min(xp.where(~sound & (position > seed), position, len(z))) - 1
    return xp.stack([first, last])


def choose_ends(z: Reals, x: Reals, support: Pair, trusted: AnyArray) -> Ends:
    """Put the outer regions where x nears a bound or grows fast, and wherever it is not trusted."""
    xp = namespace(z, x, support)
    x, position = stop_gradient(x), xp.arange(len(z))

    def nearest(score: Scalar) -> AnyArray:
        return xp.clip(xp.argmin(abs(z - score)), trusted[0], trusted[1])

    median, spread = x[nearest(0)], x[nearest(2)] - x[nearest(-2)]
    known = (position >= trusted[0]) & (position <= trusted[1])
    gaps = [x - support[0], support[1] - x]

    def at_bound(side: int) -> tuple[AnyArray, Scalar]:
        """Measured from the bound, and reaching inward as far as x stays close to it."""
        close = known & (gaps[side] < 1.5 * spread) & (gaps[side] <= gaps[1 - side])
        candidates = xp.where(close, position, trusted[side])
        return candidates.min() if side else candidates.max(), support[side]

    def at_infinity(side: int) -> tuple[AnyArray, Scalar]:
        """Beyond all draws, unless the tail is steep."""
        sign, other = 2 * side - 1, stop_gradient(support[1 - side])
        near, far = (abs(x[nearest(sign * depth)] - median) for depth in (2, BODY))
        # Measured from the other bound, the tails of most positive families are pure powers.
        anchor = xp.where(abs(other - median) < 4 * spread, other, median)
        return nearest(sign * xp.where(far > 30 * near, 2, BODY)), anchor

    def region(side: int) -> list[AnyArray]:
        """The probe at which it starts, and its anchor."""
        choices = zip(at_bound(side), at_infinity(side), strict=True)
        return [xp.where(xp.isfinite(support[side]), *choice) for choice in choices]

    (lower, lower_anchor), (upper, upper_anchor) = region(0), region(1)
    switch = xp.stack([xp.minimum(lower, upper), upper])
    anchor = xp.stack([lower_anchor, upper_anchor])
    return Ends(z[switch], anchor, stop_gradient(x[switch] - anchor))


class Continuation(NamedTuple):
    """A tail's logarithm past its last trusted point: start + slope · (r^power - 1) / power.

    r is the depth into the tail, relative to that at `z`. Depth is |z|, in which normal and
    lognormal tails have this form exactly, or -log(tail probability), in which exponential,
    Weibull and power-law tails have it.
    """

    z: Reals
    by_score: Reals
    start: Reals
    slope: Reals
    power: Reals


def _box_cox(log_ratio: Reals | float, power: Reals) -> Reals:
    xp = namespace(log_ratio, power)
    small = abs(power) < 1e-4
    series = log_ratio * (1 + power * log_ratio / 2)
    return xp.where(small, series, xp.expm1(power * log_ratio) / xp.where(small, 1, power))


def continuation_probes(limits: Same) -> Same:
    """The z, (2 depths, 4 steps inward, 2 sides), whose values `continuation` needs."""
    xp = namespace(limits)
    sides = _SIDES.astype(limits.dtype)
    inward = (_RATIO ** -np.arange(4.0)[:, None]).astype(limits.dtype)
    by_probability = -sides * normal.ndtri(xp.exp(normal.log_ndtr(-sides * limits) * inward))
    return xp.clip(xp.stack([limits * inward, by_probability]), limits[0], limits[1])


def continuation(limits: Pair, x: Reals, ends: Ends) -> Continuation:
    """Fit each depth to three probes, and keep the one that better predicts the fourth."""
    xp = namespace(limits, x, ends)
    step, tiny = float(np.log(_RATIO)), np.finfo(x.dtype).tiny ** 0.25
    ratio = (x - ends.anchor) / ends.scale
    logs = wide_log(xp.where(ratio > 0, ratio, 1))
    # The logarithm must go on falling towards a bound, and rising towards infinity.
    sides = _SIDES.astype(x.dtype)
    outward = xp.sign(ends.scale) * sides
    rises = xp.maximum(outward * (logs[:, :-1] - logs[:, 1:]), tiny)
    powers = xp.log(rises[:, :-1] / rises[:, 1:]) / step
    drift = abs(powers[:, 0] - powers[:, 1])
    by_score = (drift[0] < 2 * drift[1] - 1e-6) & (abs(limits) > 4) & (limits * sides > 0)
    power = xp.where(by_score, powers[0, 0], powers[1, 0])
    # No tail falls more slowly than a power law for long; past that is noise.
    power = xp.clip(power, -0.5, xp.where(by_score, 2.0, 1.0))
    slope = outward * xp.where(by_score, rises[0, 0], rises[1, 0]) / -_box_cox(-step, power)
    return Continuation(limits, by_score, logs[0, 0], slope, power)


def stored_values(z: Reals, x: Same, left: Reals, ends: Ends, tail: Continuation) -> Same:
    """What the polynomials must equal at z, (pieces, points), given x at z clipped to `tail.z`."""
    xp = namespace(z, x, ends)
    outer, anchor, scale = region_at(ends, left[:, None])
    values = xp.where(outer, wide_log(xp.where(outer, (x - anchor) / scale, 1)), x)
    for side, sign in enumerate((-1, 1)):
        limit, by_score, start, slope, power = (field[side] for field in tail)
        beyond = sign * z > sign * limit
        out = xp.where(beyond, z, limit)
        by_probability = normal.log_ndtr(-sign * out) / normal.log_ndtr(-sign * limit)
        depth = xp.where(by_score, out / xp.where(by_score, limit, 1), by_probability)
        values = xp.where(beyond & outer, start + slope * _box_cox(xp.log(depth), power), values)
    return values
