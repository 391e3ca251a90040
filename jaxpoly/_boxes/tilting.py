"""Minimax tilting (Botev, 2017): the shift of each normal that makes the largest weight least.

The log mass g of a step's interval is concave in the interval's offset t and in the scale s. Take
its tangent anywhere, with slope m in t, and shift the normals by Cᵀm, where C holds the rows'
coefficients on other normals. Then the draws cancel out of the tangents' sum, which therefore
bounds every log weight. So draws are exact wherever the search stops. The bound is least where
t = (C + Cᵀ + CCᵀ) m.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpoly._boxes import scale
from jaxpoly._boxes.interval import Interval, finite, moved
from jaxpoly._boxes.steps import Steps
from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.loops import scan, while_loop
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace, stop_gradient

_MOST_ITERATIONS = 30
_NOISES = 0.4 ** np.arange(1, 8)
_LENGTHS = 0.4 ** np.arange(12)  # of a Newton step, all tried at once


class Tilt(NamedTuple):
    shift: Float[AnyArray, " b"]
    centre: Scalar  # of the scale
    log_bound: Scalar  # on every weight, and so on the probability


class _Tangent(NamedTuple):
    """g for each row, and its derivatives in t and in y = log s."""

    g: Reals
    t: Reals
    y: Reals
    tt: Reals
    ty: Reals
    yy: Reals


def _tangent(low: Reals, high: Reals, point: Reals) -> _Tangent:
    """At each `point`, which holds the offsets and then y."""
    xp = namespace(low, point)
    low, high = (moved(end, xp.exp(point[..., -1:])) for end in (low, high))
    inside = Interval(low - point[..., :-1], high - point[..., :-1])
    at_low, at_high = inside.end_densities()
    low, high = finite(low), finite(high)
    t, y = at_low - at_high, high * at_high - low * at_low
    fall_low, fall_high = inside.low * at_low, inside.high * at_high
    return _Tangent(
        inside.log_mass,
        t,
        y,
        tt=xp.clip(fall_low - fall_high - t**2, -1, 0),
        ty=high * fall_high - low * fall_low - t * y,
        yy=y - y**2 + low * (low * fall_low) - high * (high * fall_high),
    )


def tilt_of(steps: Steps, likely_scale: Scalar) -> Tilt:
    steps, likely_scale = stop_gradient((steps, likely_scale))
    xp, df, spread = namespace(steps), steps.df, abs(steps.unit)
    among = steps.matrix - np.eye(len(spread)) * steps.draws

    def solved(point: Reals, units: Reals) -> tuple[Reals, None]:
        others, both = among * units[:, None], xp.append(units, 1)
        coupling = others + others.T + dot(others, others.T)
        return _saddle(
            steps.low * units, steps.high * units, coupling, df, point * both
        ) / both, None

    # A row with little or no noise of its own is a wall, at which Newton's method stalls. So it is
    # lent some, and then less and less. One that does not draw keeps a little, to have a slope.
    noises = np.maximum(_NOISES, float(np.finfo(spread.dtype).eps) ** 0.25)[:, None]
    stages = xp.where(steps.draws, xp.minimum(spread / noises, 1), spread / noises)
    units = xp.where(steps.draws, 1, stages[-1])
    start = xp.append(xp.zeros_like(spread), xp.log(likely_scale))
    stages = xp.vstack([stages, units])
    if xp is np:  # which can leave out those that change nothing
        stages = stages[np.diff(stages, axis=0, prepend=0).any(axis=1)]
    point = scan(solved, start, stages)[0] * xp.append(units, 1)
    low, high, others = steps.low * units, steps.high * units, among * units[:, None]

    g, s = _tangent(low, high, point), xp.exp(point[-1])
    shift = dot(g.t, others)
    own = shift**2 / 2 + g.g + g.t * (shift - point[:-1])
    # For a row that does not draw, the tangent gives way to a line through the end that binds.
    end = s * finite(xp.where(g.t > 0, low, high))
    log_bound = xp.where(steps.draws, own, -g.t * end).sum()
    if df is None:
        return Tilt(shift, s, log_bound)
    # This centre makes the tangent level in s too.
    rate = df * s - xp.where(steps.draws, g.y, -g.t * end).sum() / s
    centre = xp.where(rate > 0, scale.power(df) / rate, s)
    rise = (s - centre) * (rate - df * (s + centre) / 2)
    log_bound += scale.proposed(df, centre, xp.zeros(()))[1] + rise
    return Tilt(shift, centre, xp.where(rate > 0, log_bound, np.inf))


def _saddle(low: Reals, high: Reals, coupling: Reals, df: Scalar | None, start: Reals) -> Reals:
    """The offsets and y, by Newton's method with a line search."""
    xp, size, eps = namespace(low, coupling), len(low), float(np.finfo(low.dtype).eps)
    # Each equation is measured against the size of its terms.
    sizes = xp.append(xp.sqrt(1 + xp.diagonal(coupling)), 1 if df is None else xp.sqrt(df))

    def misses(point: Reals, g: _Tangent) -> Reals:
        last = point[..., -1:]
        if df is not None:
            last = df * xp.expm1(2 * last) + (df - scale.power(df)) - g.y.sum(-1, keepdims=True)
        return xp.concatenate([point[..., :-1] - dot(g.t, coupling), last], axis=-1) / sizes

    def jacobian(point: Reals, g: _Tangent) -> Reals:
        upper = -xp.column_stack([coupling * g.tt, dot(coupling, g.ty)])
        last = xp.zeros(size + 1)
        if df is not None:
            last = xp.append(-g.ty, 2 * df * xp.exp(2 * point[-1]) - g.yy.sum() - 1)
        matrix = xp.vstack([upper, last]) + np.eye(size + 1)
        return matrix * (1 + 4 * eps * np.eye(size + 1)) / sizes[:, None]

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, step, least, _, count = state
        trials = point - _LENGTHS[:, None] * step
        tangents = _tangent(low, high, trials)
        miss = misses(trials, tangents)
        squares = (miss**2).sum(axis=1)
        best = xp.argmin(xp.where(squares < least, squares, np.inf))
        better, g = squares[best] < least, _Tangent(*(field[best] for field in tangents))
        step = xp.linalg.solve(jacobian(trials[best], g), miss[best])
        step /= xp.maximum(abs(step[-1]), 1)
        going = better & (squares[best] > 1e-10) & (count < _MOST_ITERATIONS)
        return xp.where(better, trials[best], point), step, squares[best], going, count + 1

    first = start, xp.zeros_like(start), xp.asarray(np.inf), xp.asarray(True), xp.asarray(0)
    return while_loop(lambda state: state[3], advance, first)[0]
