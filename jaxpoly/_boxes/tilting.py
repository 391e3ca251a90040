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
from jaxpoly._boxes.interval import Interval, affine, finite
from jaxpoly._boxes.steps import Steps
from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.loops import scan, while_loop
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace, stop_gradient

_MOST_ITERATIONS = 30
_SOLVED = 1e-10  # a sum of squared residuals
_NOISES = 0.4 ** np.arange(1, 8)  # deviations that are lent to a row, in turn
_LENGTHS = 0.4 ** np.arange(12)  # of a Newton step, all tried at once


class Tilt(NamedTuple):
    """Where a proposal's draws are centred."""

    shift: Float[AnyArray, " b"]  # of each row's normal
    centre: Scalar  # of the scale
    log_bound: Scalar  # on every weight, and so on the probability


class _LogMass(NamedTuple):
    """g for each row, and its derivatives in t and in y = log s."""

    value: Reals
    dt: Reals
    dy: Reals
    dtt: Reals
    dty: Reals
    dyy: Reals


def _log_mass(low: Reals, high: Reals, point: Reals) -> _LogMass:
    """At each `point`, which holds the offsets t and then y."""
    xp = namespace(low, point)
    offsets = point[..., :-1]
    s = xp.exp(point[..., -1:])
    low = affine(low, s)
    high = affine(high, s)
    inside = Interval(low - offsets, high - offsets)
    at_low, at_high = inside.end_densities()
    # The rate at which the normal density falls at each end.
    fall_low = inside.low * at_low
    fall_high = inside.high * at_high

    low = finite(low)
    high = finite(high)
    dt = at_low - at_high
    dy = high * at_high - low * at_low
    return _LogMass(
        inside.log_mass,
        dt,
        dy,
        dtt=xp.clip(fall_low - fall_high - dt**2, -1, 0),
        dty=high * fall_high - low * fall_low - dt * dy,
        dyy=dy - dy**2 + low * (low * fall_low) - high * (high * fall_high),
    )


def tilt_of(steps: Steps, likely_scale: Scalar) -> Tilt:
    """The best tilt that Newton's method finds, from no shift and this guess at the scale."""
    steps, likely_scale = stop_gradient((steps, likely_scale))
    xp = namespace(steps)
    on_others = steps.matrix - np.eye(len(steps.low)) * steps.is_pivot  # C

    def solved(start: Reals, factors: Reals) -> tuple[Reals, None]:
        """The saddle point of the rows times these factors, in the rows' own units."""
        scaled = on_others * factors[:, None]
        coupling = scaled + scaled.T + dot(scaled, scaled.T)
        units = xp.append(factors, 1)
        point = _saddle(
            steps.low * factors, steps.high * factors, coupling, steps.df, start * units
        )
        return point / units, None

    stages = _softening(steps)
    start = xp.append(xp.zeros_like(steps.unit), xp.log(likely_scale))
    point, _ = scan(solved, start, stages)

    factors = stages[-1]
    last_stage = steps._replace(low=steps.low * factors, high=steps.high * factors)
    return _tilt_at(last_stage, on_others * factors[:, None], point * xp.append(factors, 1))


def _softening(steps: Steps) -> Float[AnyArray, "stages b"]:
    """The factor on each row in a series of problems, each of which starts from the last's answer.

    A row with little or no noise of its own is a wall, at which Newton's method stalls. So it is
    lent some, and then less and less. One that is no pivot keeps a little, to have a slope.
    """
    xp = namespace(steps)
    least_noise = float(np.finfo(steps.unit.dtype).eps) ** 0.25
    noises = np.maximum(_NOISES, least_noise)[:, None]
    factors = abs(steps.unit) / noises
    stages = xp.where(steps.is_pivot, xp.minimum(factors, 1), factors)
    last = xp.where(steps.is_pivot, 1, stages[-1])
    stages = xp.vstack([stages, last])
    if xp is np:  # which can leave out those that change nothing
        is_new = np.diff(stages, axis=0, prepend=0).any(axis=1)
        return stages[is_new]
    return stages


def _tilt_at(steps: Steps, on_others: Reals, point: Reals) -> Tilt:
    """The tilt and the bound that the tangents at this point give."""
    xp = namespace(steps)
    df = steps.df
    offsets = point[:-1]
    s = xp.exp(point[-1])
    g = _log_mass(steps.low, steps.high, point)
    shift = dot(g.dt, on_others)

    of_pivots = shift**2 / 2 + g.value + g.dt * (shift - offsets)
    # For any other row, the tangent gives way to a line through the end that binds.
    binding_end = s * finite(xp.where(g.dt > 0, steps.low, steps.high))
    of_others = -g.dt * binding_end
    log_bound = xp.where(steps.is_pivot, of_pivots, of_others).sum()
    if df is None:
        return Tilt(shift, s, log_bound)

    # This centre makes the tangent level in s too.
    rate = df * s - xp.where(steps.is_pivot, g.dy, of_others).sum() / s
    centre = xp.where(rate > 0, scale.power(df) / rate, s)
    _, log_weight_at_centre = scale.proposed(df, centre, xp.zeros(()))
    rise = (s - centre) * (rate - df * (s + centre) / 2)
    log_bound += log_weight_at_centre + rise
    return Tilt(shift, centre, xp.where(rate > 0, log_bound, np.inf))


class _Newton(NamedTuple):
    point: Reals
    step: Reals  # to be taken away from it, in whole or part
    squared_residual: Scalar
    goes_on: Any
    iterations: Any


def _saddle(low: Reals, high: Reals, coupling: Reals, df: Scalar | None, start: Reals) -> Reals:
    """The offsets and y, by Newton's method with a line search. Without `df`, y is held at 0."""
    xp = namespace(low, coupling)
    identity = np.eye(len(low) + 1)
    eps = float(np.finfo(low.dtype).eps)
    # Each equation is measured against the size of its terms.
    sizes = xp.append(xp.sqrt(1 + xp.diagonal(coupling)), 1 if df is None else xp.sqrt(df))

    def residuals(point: Reals, g: _LogMass) -> Reals:
        of_offsets = point[..., :-1] - dot(g.dt, coupling)
        y = point[..., -1:]
        of_scale = y
        if df is not None:
            of_scale = df * xp.expm1(2 * y) + (df - scale.power(df)) - g.dy.sum(-1, keepdims=True)
        return xp.concatenate([of_offsets, of_scale], axis=-1) / sizes

    def jacobian(point: Reals, g: _LogMass) -> Reals:
        # These two are its rows, less those of the identity.
        of_offsets = -xp.column_stack([coupling * g.dtt, dot(coupling, g.dty)])
        of_scale = xp.zeros(len(identity))
        if df is not None:
            of_scale = xp.append(-g.dty, 2 * df * xp.exp(2 * point[-1]) - g.dyy.sum() - 1)
        matrix = xp.vstack([of_offsets, of_scale]) + identity
        # A diagonal that is larger by a few roundings keeps it from being exactly singular.
        return matrix * (1 + 4 * eps * identity) / sizes[:, None]

    def iterate(state: _Newton) -> _Newton:
        trials = state.point - _LENGTHS[:, None] * state.step
        at_trials = _log_mass(low, high, trials)
        misses = residuals(trials, at_trials)
        squares = (misses**2).sum(axis=1)
        best = xp.argmin(xp.where(squares < state.squared_residual, squares, np.inf))
        is_better = squares[best] < state.squared_residual

        at_best = _LogMass(*(field[best] for field in at_trials))
        step = xp.linalg.solve(jacobian(trials[best], at_best), misses[best])
        step /= xp.maximum(abs(step[-1]), 1)  # y moves by 1 at most
        return _Newton(
            point=xp.where(is_better, trials[best], state.point),
            step=step,
            squared_residual=squares[best],
            goes_on=is_better & (squares[best] > _SOLVED) & (state.iterations < _MOST_ITERATIONS),
            iterations=state.iterations + 1,
        )

    first = _Newton(
        point=start,
        step=xp.zeros_like(start),
        squared_residual=xp.asarray(np.inf),
        goes_on=xp.asarray(True),
        iterations=xp.asarray(0),
    )
    return while_loop(lambda state: state.goes_on, iterate, first).point
