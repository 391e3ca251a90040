"""Any JAX log density as a marginal."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warn
from jaxpoly._marginals.base import Marginal, Tabulated, pending
from jaxpoly._numerics import density
from jaxpoly._numerics.arrays import Flag
from jaxpoly._numerics.precision import if_concrete, setup, standard_promotion
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.refine import refine
from jaxpoly._numerics.warp import Warp, read_support
from jaxpoly._tables import build
from jaxpoly._tables.function import InJax, elementwise

Scalar = Float[Array, ""]
Edges = Float[Array, " edges"]

_TOLERANCE = 1e-8
_FIRST_PANELS = 512
_ORDER, _ROUGH_ORDER, _FINE_ORDER = 8, 5, 11  # of Gauss–Legendre rules; their gaps are the errors
_LEAST_DECAY = 1e-6  # a tail that does not fall gets this, and so a mass too great to pass
_NEGLIGIBLE_DENSITY = 1e-12

_NOT_A_DENSITY = (
    "`logpdf` is not a density on this support: it is NaN where there is mass, is -inf throughout, "
    "or does not have a finite integral. Check the function and `support`."
)


@standard_promotion
def from_logpdf(logpdf: Callable[[Scalar], Scalar], support: tuple[Any, Any]) -> Marginal:
    """The marginal with this JAX log density, normalised or not.

    Gradients reach what `logpdf` closes over, and the bounds.

    Args:
        logpdf: A function of one number. It is searched for its mass, so it needs no starting
            point; but of several very narrow peaks far apart, only the highest is sure to be found.
        support: `(low, high)`. An open end is ±inf or None; a traced end must be finite.

    Example:
        >>> import jax.numpy as jnp, jaxpoly as jp
        >>> gamma = jp.from_logpdf(lambda x: jnp.log(x) - x, (0, jnp.inf))
        >>> print(f"{gamma.mean:.4f} {gamma.from_normal(1.0):.4f}")
        2.0000 3.2995
    """
    return density_marginal(elementwise(logpdf, "logpdf"), support)


@standard_promotion
def density_marginal(logpdf: Callable[[Array], Array], support: Any) -> Marginal:
    """`logpdf` is a pytree that takes arrays, so its compiled code serves all of its like."""
    low, high = read_support(support)
    has_low, has_high = (if_concrete(math.isfinite, end, otherwise=True) for end in (low, high))
    warp = Warp((has_low, has_high), low, high)
    waiting = pending({"`support` must be (low, high) with low < high.": low < high})
    edges, is_density, error = setup(_survey)(logpdf, warp)
    waiting |= pending({_NOT_A_DENSITY: is_density})
    quantile = InJax(eqx.Partial(_quantile, logpdf, warp, edges))
    table = build.tabulate_quantile(quantile, (low, high), find_kinks=True)
    error = if_concrete(np.asarray, error, otherwise=np.asarray(np.nan))
    if error > _TOLERANCE:
        warn(
            f"`from_logpdf` integrates this density to {error:.1e}, not to 1e-08: it is noisy, or "
            "has many kinks or a pole. Compute it in the type of its argument, or move a pole to 0."
        )
    return Tabulated(table, error, _pending=waiting)


class _Survey(NamedTuple):
    edges: Edges
    is_density: Flag
    error: Array  # of the integral, relative to it


def _on_line(logpdf: Callable[[Array], Array], warp: Warp) -> density.LogDensity:
    """The log density of y, the variable that `warp` maps onto the support."""

    def unguarded(y: Array) -> Array:
        return logpdf(warp.to_support(y)) + warp.log_stretch(y)

    def log_density(y: Array) -> Array:
        value = jax.lax.stop_gradient(unguarded(y))
        has_mass = jnp.isfinite(value) & (value > -(jnp.finfo(y.dtype).max ** 0.3))
        # Where there is no mass the slope may be NaN, so the densest point is asked in its place.
        densest = jax.lax.stop_gradient(y.ravel()[jnp.argmax(jnp.where(has_mass, value, -jnp.inf))])
        return jnp.where(has_mass, unguarded(jnp.where(has_mass, y, densest)), -jnp.inf)

    return log_density


def _adaptive_edges(log_density: density.LogDensity, low: Array, high: Array) -> Edges:
    """Halving the panels whose mass is uncertain finds the density's peaks and kinks."""

    def urgency(edges: Edges) -> Array:
        nodes, weights = panel_rule(edges[:-1], edges[1:], _ORDER)
        rough_nodes, rough_weights = panel_rule(edges[:-1], edges[1:], _ROUGH_ORDER)
        logs = log_density(jnp.concatenate([nodes, rough_nodes], axis=1))  # compiled once
        heights = jnp.exp(logs - logs.max())
        mass = density.weighted_sum(weights, heights[:, :_ORDER])
        rough_mass = density.weighted_sum(rough_weights, heights[:, _ORDER:])
        larger = jnp.maximum(mass, rough_mass)
        # A kink can hide between a panel's last node and its edge, so sheer mass counts a little.
        error = jnp.abs(mass - rough_mass) + 1e-5 * larger * (larger / larger.sum()) ** 2
        # Relative accuracy is wanted in the tails, but less of it the further out they are.
        tail = jnp.minimum(jnp.cumsum(larger), jnp.cumsum(larger[::-1])[::-1])
        return jnp.log(error) - 0.9 * jnp.log(tail + jnp.finfo(tail.dtype).tiny)

    grid = jnp.sinh(jnp.linspace(jnp.arcsinh(low), jnp.arcsinh(high), _FIRST_PANELS + 1))
    return refine(grid, urgency, rounds=48, per_round=32)


def _integrate(log_density: density.LogDensity, edges: Edges) -> density.Integral:
    """Past the edges, the density is taken to fall as it does over their last unit."""
    ends = edges[jnp.array([0, -1])]
    at_ends, further_in = log_density(jnp.stack([ends, ends + jnp.array([1.0, -1.0])]))
    has_mass = at_ends > -jnp.inf
    decay = jnp.where(has_mass, jnp.maximum(further_in - at_ends, _LEAST_DECAY), 1)
    return density.integrate(log_density, edges, at_ends - jnp.log(decay))


@eqx.filter_jit
def _survey(logpdf: Callable[[Array], Array], warp: Warp) -> _Survey:
    """Choose the panels, and check their integral against a finer rule."""
    log_density = _on_line(logpdf, warp)
    low, high = map(jnp.asarray, warp.extent(jnp.result_type(float)))
    edges = _adaptive_edges(log_density, low, high)
    integral = jax.lax.stop_gradient(_integrate(log_density, edges))
    total, widths = integral.total, jnp.diff(edges)

    nodes, weights = panel_rule(edges[:-1], edges[1:], _FINE_ORDER)
    heights = jnp.exp(jax.lax.stop_gradient(log_density(nodes)) - integral.peak)
    error = jnp.abs(density.weighted_sum(weights, heights) - integral.masses).sum() / total

    has_nan = jnp.isnan(logpdf(warp.to_support(nodes))).any(axis=1) & (widths > 0)
    # Next to a NaN the panels are tiny, so it is the density there that tells, and not the mass.
    height = jnp.nan_to_num(integral.masses / widths) / total
    is_beside_mass = jnp.maximum(jnp.roll(height, 1), jnp.roll(height, -1)) > _NEGLIGIBLE_DENSITY
    past_edges = integral.below[0] + integral.above[-1]
    is_density = (total > 0) & (past_edges < total / 2) & ~jnp.any(has_nan & is_beside_mass)
    return _Survey(edges, is_density, error)


def _quantile(logpdf: Callable[[Array], Array], warp: Warp, edges: Edges, z: Array) -> Array:
    log_density = _on_line(logpdf, warp)
    y = density.quantile(log_density, _integrate(log_density, edges), *density.tail_at(z))
    return warp.to_support(jnp.asarray(y))
