"""One pair at a time, by integration: for the few pairs that a series or a formula cannot serve."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpoly._correlation import blur, kendall
from jaxpoly._numerics.precision import Numbers
from jaxpoly._numerics.roots import bracketed_newton, with_slope
from jaxpoly._tables.table import Table


class Curve(NamedTuple):
    """One pair's correlation as a function of ρz, on one side of zero."""

    pair: Any
    side: Numbers
    bound: Numbers


def summary(table: Table, kind: str) -> Any:
    """What `curve` needs of one variable."""
    if kind == "kendall":
        return kendall.ties(table)
    return blur.cell_averages(table, kind == "spearman")


def bound(first: Table, second: Table, side: Numbers, kind: str) -> Numbers:
    if kind == "kendall":
        return kendall.bound(first, second, side)
    return blur.bound(first, second, side, kind == "spearman")


def curve(summaries: tuple[Any, Any], side: Numbers, end: Numbers, kind: str) -> Curve:
    return Curve((kendall if kind == "kendall" else blur).Pair(*summaries), side, end)


def _at_angle(curve: Curve, angle: Array) -> tuple[Array, Array]:
    """The correlation at ρz = side · cos(angle), and its slope in the angle."""
    method: Any = kendall if isinstance(curve.pair, kendall.Pair) else blur
    least = method.least_angle(curve.pair)
    resolved = angle >= least
    function = functools.partial(method.correlation, curve.pair, curve.side)
    value, slope = with_slope(function, jnp.where(resolved, angle, least))
    # The last sliver is a parabola in the angle, from the exact bound. A shared step leaves the
    # bound linearly, and smooth maps quadratically; a curve flatter still has already arrived.
    gap, share = value - curve.bound, angle / least
    power = jnp.clip(slope * least / jnp.where(gap == 0, 1, gap), 1, 2)
    sliver = curve.bound + gap * share * (2 - power + (power - 1) * share)
    sliver_slope = gap * (2 - power + 2 * (power - 1) * share) / least
    return jnp.where(resolved, value, sliver), jnp.where(resolved, slope, sliver_slope)


@jax.jit
def value(curve: Curve, rho: Array) -> Array:
    return _at_angle(curve, jnp.arccos(jnp.abs(rho)))[0]


@jax.jit
def invert(curve: Curve, target: Array, guess: Array) -> Array:
    """The ρz that gives `target`; ±1 for a target at or past the bound."""
    eps = jnp.finfo(target.dtype).eps

    def shortfall(angle: Array) -> tuple[Array, Array]:
        reached, slope = _at_angle(curve, angle)
        return curve.side * (target - reached), -curve.side * slope

    at_bound = jnp.abs(target) >= jnp.abs(curve.bound) * (1 - max(1e-12, 8 * eps))
    widest = jnp.where(at_bound, 0, jnp.pi / 2)
    start = jnp.minimum(jnp.maximum(jnp.arccos(jnp.abs(guess)), 0.02), widest)
    return curve.side * jnp.cos(bracketed_newton(shortfall, 0 * start, widest, start, eps**0.45))


def taylor(curve: Curve, rho: Array) -> Array:
    """The correlation at `rho` and its first two derivatives; those are not taken at ±1 itself."""

    def value_and_slope(rho: Array) -> tuple[Array, Array]:
        angle = jnp.arccos(curve.side * rho)
        reached, slope = _at_angle(curve, angle)
        return reached, -curve.side * slope / jnp.sin(angle)

    inside = curve.side * jnp.minimum(jnp.abs(rho), 1 - jnp.finfo(rho.dtype).eps)
    (reached, slope), (_, bend) = jax.jvp(value_and_slope, (inside,), (jnp.ones_like(rho),))
    return jnp.stack([jnp.where(jnp.abs(rho) == 1, curve.bound, reached), slope, bend])
