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
from jaxpoly._tables.table import BODY, TRUSTED_REACH, Ends, Pair, region_at

# x as a function of z, elementwise. NaN stands for "not known here".
Quantile = Callable[[Any], Any]

LOWER, UPPER = 0, 1  # the sides, as places in a `Pair`
SIGNS = (-1, 1)  # of z, on each side
NEAR_UNDERFLOW = 1e-280  # smaller differences in x are lost to rounding in float64

_TRUSTED_REACH_IN_FLOAT32 = 10.0
_NEAR_BOUND = 1.5  # spreads: so close to a bound, x is measured from it
_NEAR_OTHER_BOUND = 4  # spreads from the median: so close, a bound anchors the opposite tail too
_STEEP = 30  # a tail is steep if it grows so many times from |z| = 2 to the end of the body
_LEAST_SCORE_DEPTH = 4  # a tail that is trusted only to a lesser |z| is continued by probability
_RATIO = 1.125  # between the points that a continuation is fitted to


def trusted_reach(dtype: np.dtype) -> float:
    """How far out normal probabilities stay clear of underflow."""
    return TRUSTED_REACH if dtype == np.float64 else _TRUSTED_REACH_IN_FLOAT32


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
    has_headroom = abs(x) < info.max**0.9
    sound = clear & has_headroom & (abs(z) <= trusted_reach(x.dtype))
    position = xp.arange(len(z))
    central = xp.argmin(xp.where(sound, abs(z), np.inf))
    first = xp.max(xp.where(~sound & (position < central), position, -1)) + 1
    last = xp.min(xp.where(~sound & (position > central), position, len(z))) - 1
    return xp.stack([first, last])


def choose_ends(z: Reals, x: Reals, support: Pair, trusted: AnyArray) -> Ends:
    """Put the outer regions where x nears a bound or grows fast, and wherever it is not trusted."""
    xp = namespace(z, x, support)
    x = stop_gradient(x)
    position = xp.arange(len(z))

    def nearest(score: Scalar) -> AnyArray:
        """The trusted probe that is nearest to this z."""
        return xp.clip(xp.argmin(abs(z - score)), trusted[LOWER], trusted[UPPER])

    median = x[nearest(0)]
    spread = x[nearest(2)] - x[nearest(-2)]
    is_trusted = (position >= trusted[LOWER]) & (position <= trusted[UPPER])
    to_bound = [x - support[LOWER], support[UPPER] - x]

    def start_near_bound(side: int) -> AnyArray:
        """As far inward as x stays close to the bound."""
        own, opposite = to_bound[side], to_bound[1 - side]
        is_close = is_trusted & (own < _NEAR_BOUND * spread) & (own <= opposite)
        candidates = xp.where(is_close, position, trusted[side])
        return candidates.min() if side == UPPER else candidates.max()

    def start_of_open_tail(side: int) -> AnyArray:
        """Beyond all draws, unless the tail is steep."""
        near, far = (abs(x[nearest(SIGNS[side] * depth)] - median) for depth in (2, BODY))
        return nearest(SIGNS[side] * xp.where(far > _STEEP * near, 2, BODY))

    def start_of(side: int) -> AnyArray:
        return xp.where(
            xp.isfinite(support[side]), start_near_bound(side), start_of_open_tail(side)
        )

    def anchor_of(side: int) -> AnyArray:
        # Measured from the other bound, the tails of most positive families are pure powers.
        other = stop_gradient(support[1 - side])
        of_open_tail = xp.where(abs(other - median) < _NEAR_OTHER_BOUND * spread, other, median)
        return xp.where(xp.isfinite(support[side]), support[side], of_open_tail)

    upper = start_of(UPPER)
    starts = xp.stack([xp.minimum(start_of(LOWER), upper), upper])
    anchor = xp.stack([anchor_of(LOWER), anchor_of(UPPER)])
    return Ends(switch=z[starts], anchor=anchor, scale=stop_gradient(x[starts] - anchor))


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
    """(r^power - 1) / power from log r, by its series where the power is near zero."""
    xp = namespace(log_ratio, power)
    small = abs(power) < 1e-4
    series = log_ratio * (1 + power * log_ratio / 2)
    return xp.where(small, series, xp.expm1(power * log_ratio) / xp.where(small, 1, power))


def continuation_probes(limits: Same) -> Same:
    """The z, (2 depths, 4 steps inward, 2 sides), whose values `continuation` needs."""
    xp = namespace(limits)
    signs = np.array(SIGNS, limits.dtype)
    inward = (_RATIO ** -np.arange(4.0)[:, None]).astype(limits.dtype)
    by_score = limits * inward
    log_tail = normal.log_ndtr(-signs * limits)
    by_probability = -signs * normal.ndtri(xp.exp(log_tail * inward))
    return xp.clip(xp.stack([by_score, by_probability]), limits[LOWER], limits[UPPER])


def continuation(limits: Pair, x: Reals, ends: Ends) -> Continuation:
    """Fit each depth to three probes, and keep the one that better predicts the fourth."""
    xp = namespace(limits, x, ends)
    signs = np.array(SIGNS, x.dtype)
    log_step = float(np.log(_RATIO))
    ratio = (x - ends.anchor) / ends.scale
    logs = wide_log(xp.where(ratio > 0, ratio, 1))

    # The logarithm must go on falling towards a bound, and rising towards infinity.
    outward = xp.sign(ends.scale) * signs
    least_rise = np.finfo(x.dtype).tiny ** 0.25
    rises = xp.maximum(outward * (logs[:, :-1] - logs[:, 1:]), least_rise)

    # Each two successive rises give a power. In the right depth, they all give the same.
    powers = xp.log(rises[:, :-1] / rises[:, 1:]) / log_step
    drift_by_score, drift_by_probability = abs(powers[:, 0] - powers[:, 1])
    is_deep = (abs(limits) > _LEAST_SCORE_DEPTH) & (limits * signs > 0)
    by_score = is_deep & (drift_by_score < 2 * drift_by_probability - 1e-6)

    def outermost(values: Reals) -> Reals:
        return xp.where(by_score, values[0, 0], values[1, 0])

    # No tail falls more slowly than a power law for long; past that is noise.
    power = xp.clip(outermost(powers), -0.5, xp.where(by_score, 2.0, 1.0))
    slope = outward * outermost(rises) / -_box_cox(-log_step, power)
    return Continuation(z=limits, by_score=by_score, start=logs[0, 0], slope=slope, power=power)


def stored_values(z: Reals, x: Same, left: Reals, ends: Ends, tail: Continuation) -> Same:
    """What the polynomials must equal at z, (pieces, points), given x at z clipped to `tail.z`."""
    xp = namespace(z, x, ends)
    outer, anchor, scale = region_at(ends, left[:, None])
    logs = wide_log(xp.where(outer, (x - anchor) / scale, 1))
    values = xp.where(outer, logs, x)
    for side, sign in enumerate(SIGNS):
        own = Continuation(*(field[side] for field in tail))
        beyond = sign * z > sign * own.z
        continued = _continued(own, xp.where(beyond, z, own.z), sign)
        values = xp.where(beyond & outer, continued, values)
    return values


def _continued(tail: Continuation, z: Reals, sign: int) -> Reals:
    """One side's logarithm, at z that lie beyond its last trusted point."""
    xp = namespace(tail, z)
    by_score = z / xp.where(tail.by_score, tail.z, 1)
    by_probability = normal.log_ndtr(-sign * z) / normal.log_ndtr(-sign * tail.z)
    depth = xp.where(tail.by_score, by_score, by_probability)
    return tail.start + tail.slope * _box_cox(xp.log(depth), tail.power)
