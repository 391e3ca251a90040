"""The one way from a log density on the whole line to its quantiles, in NumPy or JAX alike.

1. The caller cuts the line into panels, which do not move under `grad`.
2. `integrate` finds each panel's mass by a Gauss–Legendre sum, and adds them up from both ends.
3. `locate` finds the panel that holds each quantile.
4. `solve` finds the quantile by Newton's method, with derivatives of every order.

A probability is always that of a tail, lower or `upper`, so that both tails keep their digits.
The density need not be normalised.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Flags, Reals, Scalar
from jaxpoly._numerics.precision import namespace, stop_gradient
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.roots import bracketed_newton, implicit

LogDensity = Callable[[Any], Reals]

_NEWTON_STEPS = 40


def _with_origin(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A rule with one more node, of no weight, at 0: the density there is Newton's slope."""
    return np.array([np.r_[0, nodes], np.r_[0, weights]])


_LEGENDRE = _with_origin(*panel_rule(np.zeros(()), np.ones(())))  # on (0, 1)
_LAGUERRE = _with_origin(*np.polynomial.laguerre.laggauss(8))  # on (0, inf)
_LAGUERRE[1] *= np.exp(_LAGUERRE[0])  # the integrand brings its own exponential


class Integral(NamedTuple):
    """A density's masses on some panels, in units of exp(`peak`)."""

    edges: Reals
    peak: Scalar  # the greatest log density that was seen
    masses: Reals  # of the panels
    below: Reals  # the mass below each edge
    above: Reals
    total: Scalar


class Bracket(NamedTuple):
    """Where each quantile is sought."""

    outer: Reals  # the end on the side of the tail
    inner: Reals
    start: Reals
    covered: Reals  # the share of the tail's probability that lies beyond `outer`


class FarTail(NamedTuple):
    """Marks the quantiles that lie past the panels, where the masses would underflow."""

    is_far: Flags
    decay_length: Reals  # the step outward, with its sign, over which the density falls by e


def weighted_sum(weights: Reals, heights: Reals) -> Reals:
    """The sum of a quadrature rule, whose few nodes lie along the last axis."""
    terms = weights * heights
    xp = namespace(terms)
    if xp is np:
        return terms.sum(axis=-1)
    # Not `jnp.sum`: on a CPU, JAX 0.10 gives wrong float32 sums of a large product with a
    # broadcast factor, as `vmap` makes, if arithmetic follows the sum.
    return functools.reduce(xp.add, xp.unstack(terms, axis=-1))


def integrate(log_density: LogDensity, edges: Reals, log_rests: Reals | None = None) -> Integral:
    """Sum the panels. `log_rests` are the logs of the masses before and after them, if any."""
    nodes, weights = panel_rule(edges[:-1], edges[1:])
    logs = log_density(nodes)
    xp = namespace(logs)
    peak = stop_gradient(logs).max()
    masses = weighted_sum(weights, xp.exp(logs - peak))
    rests = xp.zeros(2, masses.dtype) if log_rests is None else xp.exp(log_rests - peak)
    parts = xp.concatenate([rests[:1], masses, rests[1:]])
    rising, falling = xp.cumsum(xp.stack([parts, parts[::-1]]), axis=1)
    return Integral(edges, peak, masses, rising[:-1], falling[:-1][::-1], rising[-1])


def tail_at(z: Reals) -> tuple[Reals, Flags]:
    """The log probability of the smaller tail at a normal score, and whether it is the upper."""
    upper = z > 0
    return normal.log_ndtr(namespace(z).where(upper, -z, z)), upper


def locate(integral: Integral, log_tail: Reals, upper: Flags) -> Bracket:
    """The panel in which each tail reaches its probability; failing that, the outermost one."""
    xp = namespace(integral, log_tail)
    edges, below, above = map(xp.asarray, (integral.edges, integral.below, integral.above))
    with np.errstate(all="ignore"):
        # The log odds rise along the line and resolve both tails, so one search serves the two.
        edge_odds = xp.log(stop_gradient(below)) - xp.log(stop_gradient(above))
        tail_odds = stop_gradient(log_tail - xp.log(-xp.expm1(log_tail)))
        right = xp.searchsorted(edge_odds, xp.where(upper, -tail_odds, tail_odds))
        right = xp.clip(right, 1, len(edges) - 1)
        left = right - 1

        outer = xp.where(upper, edges[right], edges[left])
        inner = xp.where(upper, edges[left], edges[right])
        per_tail = xp.exp(-log_tail)
        at_outer = xp.where(upper, above[right], below[left]) / integral.total * per_tail
        at_inner = xp.where(upper, above[left], below[right]) / integral.total * per_tail

        # Start as if the tail's mass grew exponentially across the panel.
        log_outer, log_inner = map(xp.log, stop_gradient((at_outer, at_inner)))
        fraction = xp.nan_to_num(log_outer / (log_outer - log_inner), nan=0.5).clip(0, 1)
    return Bracket(outer, inner, outer + fraction * (inner - outer), at_outer)


def solve(
    log_density: LogDensity,
    integral: Integral,
    bracket: Bracket,
    log_tail: Reals,
    upper: Flags,
    far: FarTail | None = None,
) -> Reals:
    """The point in each bracket beyond which the probability is exp(`log_tail`)."""
    outer, inner, start, covered = bracket
    xp = namespace(integral, bracket)
    inward = xp.where(upper, -1, 1).astype(start.dtype)
    log_wanted = log_tail + xp.log(integral.total)
    fractions, weights = _LEGENDRE.astype(start.dtype)
    if far is not None:
        where, is_far = namespace(far.is_far).where, far.is_far[..., None]
        far_fractions, far_weights = _LAGUERRE.astype(start.dtype)
        fractions = where(is_far, far_fractions, fractions)
        weights = where(is_far, far_weights, weights)

    def excess(y: Reals) -> tuple[Reals, Reals]:
        """By what share the mass beyond y misses the wanted, signed to rise with y; its slope."""
        span = outer - y if far is None else xp.where(far.is_far, far.decay_length, outer - y)
        logs = log_density(y[..., None] + span[..., None] * fractions) - integral.peak
        # In units of the wanted mass, small tails and their derivatives stay in range.
        logs = logs - log_wanted[..., None]
        shift = 0 if far is None else xp.where(far.is_far, stop_gradient(logs[..., 0]), 0)
        heights = xp.exp(logs - xp.asarray(shift)[..., None])
        mass = -inward * span * weighted_sum(weights, heights)
        miss, slope = mass + (covered - 1), heights[..., 0]
        if far is not None:  # a far start may be many powers of e off, so it is solved in logs
            far_mass = xp.where(far.is_far, mass, 1)
            miss = xp.where(far.is_far, shift + xp.log(far_mass), miss)
            slope = slope / far_mass
        return inward * miss, slope

    low, high = xp.minimum(outer, inner), xp.maximum(outer, inner)
    eps = float(np.finfo(start.dtype).eps)
    # Newton's method doubles the digits, so after a step this small none are left to gain.
    tolerance = eps**0.6 * (high - low) + 4 * eps * abs(start)
    root = bracketed_newton(
        lambda y: stop_gradient(excess(y)), low, high, start, tolerance, _NEWTON_STEPS
    )
    return implicit(lambda y: excess(y)[0], root)


def quantile(log_density: LogDensity, integral: Integral, log_tail: Reals, upper: Flags) -> Reals:
    """The point within the panels beyond which the probability is exp(`log_tail`)."""
    return solve(log_density, integral, locate(integral, log_tail, upper), log_tail, upper)
