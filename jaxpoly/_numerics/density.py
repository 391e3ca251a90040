"""Quantiles from a log density on the whole line, in JAX, differentiable to any order.

The line is cut into panels that do not move under `grad`. Gauss–Legendre sums give each panel's
mass, and a quantile is the implicit root of the mass up to a point.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.refine import refine
from jaxpoly._numerics.roots import bracketed_newton, implicit

LogDensity = Callable[[Array], Array]
Edges = Float[Array, " edges"]


def adaptive_edges(log_density: LogDensity, low: Array | float, high: Array | float) -> Edges:
    """For any density: halving panels whose mass is uncertain finds its peaks and kinks."""

    def urgency(edges: Edges) -> Array:
        rules = [panel_rule(edges[:-1], edges[1:], order) for order in (8, 5)]
        logs = jnp.split(
            log_density(jnp.concatenate([nodes for nodes, _ in rules], axis=1)), [8], 1
        )
        peak = jnp.maximum(logs[0].max(), logs[1].max())
        mass, rough = (
            jnp.sum(w * jnp.exp(v - peak), axis=1) for (_, w), v in zip(rules, logs, strict=True)
        )
        upper = jnp.maximum(mass, rough)
        tail = jnp.minimum(jnp.cumsum(upper), jnp.cumsum(upper[::-1])[::-1])
        # A kink can hide between a panel's last node and its edge, so sheer mass counts a little.
        error = jnp.abs(mass - rough) + 1e-5 * upper * (upper / upper.sum()) ** 2
        return jnp.log(error) - 0.9 * jnp.log(tail + jnp.finfo(tail.dtype).tiny)

    grid = jnp.sinh(jnp.linspace(jnp.arcsinh(low), jnp.arcsinh(high), 513))
    return refine(grid, urgency, rounds=48, per_round=32)


def masses(log_density: LogDensity, edges: Edges) -> tuple[Array, Array]:
    """The masses before, in and after the panels, in units of exp(peak); and that peak."""
    nodes, weights = panel_rule(edges[:-1], edges[1:])
    logs = log_density(nodes)
    peak = jax.lax.stop_gradient(logs.max())
    # Past the edges, the density is taken to fall exponentially.
    end, inner = log_density(edges[jnp.array([0, -1])] + jnp.array([[0.0, 0.0], [1.0, -1.0]]))
    matters = end - peak > 0.9 * jnp.log(jnp.finfo(logs.dtype).tiny)
    decay = jnp.where(matters, jnp.maximum(inner - end, 1e-6), 1)
    rest = jnp.exp(jnp.where(matters, end - peak, -jnp.inf)) / decay
    inside = jnp.sum(weights * jnp.exp(logs - peak), axis=1)
    return jnp.concatenate([rest[:1], inside, rest[1:]]), peak


def quantile(log_density: LogDensity, edges: Edges, z: Array) -> Array:
    """The point with probability Φ(z) below it. The density need not be normalised."""
    parts, peak = masses(log_density, edges)
    # Row 0 runs inward from the lower end, and row 1 from the upper: each tail keeps its digits.
    beyond = jnp.cumsum(jnp.stack([parts, parts[::-1]]), axis=1)
    inward = jnp.stack([edges, edges[::-1]])
    side = (z > 0).astype(int)
    sign = 1.0 - 2 * side
    wanted = normal.ndtr(sign * z) * beyond[0, -1]
    # One search serves both sides, since -1 / mass rises with the mass and is negative.
    keys = jax.lax.stop_gradient(jnp.concatenate([-1 / beyond[0, :-1], beyond[1, :-1]]))
    found = jnp.searchsorted(keys, jnp.where(side, wanted, -1 / wanted)) - side * len(edges)
    panel = jnp.clip(found, 1, len(edges) - 1) - 1
    origin, end = inward[side, panel], inward[side, panel + 1]
    before, after = beyond[side, panel], beyond[side, panel + 1]
    low, high = jnp.minimum(origin, end), jnp.maximum(origin, end)
    # Working in units of the wanted mass keeps far tails, and their derivatives, in range.
    unit = jax.lax.stop_gradient(wanted)
    log_unit, shortfall = peak + jnp.log(unit), sign * (before - wanted) * (1 / unit)

    def excess(y: Array) -> Array:
        nodes, weights = panel_rule(origin, y)
        partial = jnp.sum(weights * jnp.exp(log_density(nodes) - log_unit[..., None]), axis=-1)
        return partial + shortfall

    def with_density(y: Array) -> tuple[Array, Array]:
        return jax.lax.stop_gradient((excess(y), jnp.exp(log_density(y) - log_unit)))

    share = jnp.nan_to_num(jnp.log(wanted / before) / jnp.log(after / before), nan=0.5).clip(0, 1)
    start = jax.lax.stop_gradient(origin + share * (end - origin))
    eps = jnp.finfo(start.dtype).eps
    tolerance = eps**0.5 * (high - low) + 4 * eps * jnp.abs(start)
    return implicit(excess, bracketed_newton(with_density, low, high, start, tolerance, steps=30))
