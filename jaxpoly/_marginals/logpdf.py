"""Any JAX log density as a marginal."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warn
from jaxpoly._marginals.base import Marginal, Tabulated, pending
from jaxpoly._numerics import density
from jaxpoly._numerics.precision import if_concrete, setup, standard_promotion
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.warp import Warp, read_support
from jaxpoly._tables import build
from jaxpoly._tables.function import InJax, elementwise

Scalar = Float[Array, ""]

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
    edges, proper, error = setup(_survey)(logpdf, warp)
    waiting |= pending({_NOT_A_DENSITY: proper})
    quantile = InJax(eqx.Partial(_quantile, logpdf, warp, edges))
    table = build.tabulate_quantile(quantile, (low, high), find_kinks=True)
    error = if_concrete(np.asarray, error, otherwise=np.asarray(np.nan))
    if error > 1e-8:
        warn(
            f"`from_logpdf` integrates this density to {error:.1e}, not to 1e-08: it is noisy, or "
            "has many kinks or a pole. Compute it in the type of its argument, or move a pole to 0."
        )
    return Tabulated(table, error, _pending=waiting)


def _on_line(logpdf: Callable[[Array], Array], warp: Warp) -> density.LogDensity:
    """The log density of y. Where it is nothing, the function is spared, lest its slope be NaN."""

    def log_density(y: Array) -> Array:
        value = jax.lax.stop_gradient(logpdf(warp.to_support(y)) + warp.log_stretch(y))
        alive = jnp.isfinite(value) & (value > -(jnp.finfo(y.dtype).max ** 0.3))
        safe = jnp.where(
            alive,
            y,
            jax.lax.stop_gradient(y.ravel()[jnp.argmax(jnp.where(alive, value, -jnp.inf))]),
        )
        return jnp.where(alive, logpdf(warp.to_support(safe)) + warp.log_stretch(safe), -jnp.inf)

    return log_density


@eqx.filter_jit
def _survey(logpdf: Callable[[Array], Array], warp: Warp) -> tuple[Array, Array, Array]:
    """Panel edges, whether this is a density, and the error in its integral."""
    log_density = _on_line(logpdf, warp)
    low, high = map(jnp.asarray, warp.extent(jnp.result_type(float)))
    edges = density.adaptive_edges(log_density, low, high)
    parts, peak = jax.lax.stop_gradient(density.masses(log_density, edges))
    nodes, weights = panel_rule(edges[:-1], edges[1:], 11)
    check = jnp.sum(weights * jnp.exp(jax.lax.stop_gradient(log_density(nodes)) - peak), axis=1)
    total = parts.sum()
    has_nan = jnp.isnan(logpdf(warp.to_support(nodes))).any(axis=1) & (jnp.diff(edges) > 0)
    # Next to a NaN the panels are tiny, so it is the density there that tells, and not the mass.
    height = jnp.nan_to_num(parts[1:-1] / jnp.diff(edges)) / total
    near_mass = jnp.maximum(jnp.roll(height, 1), jnp.roll(height, -1)) > 1e-12
    proper = (total > 0) & (parts[0] + parts[-1] < 0.5 * total) & ~jnp.any(has_nan & near_mass)
    return edges, proper, jnp.abs(check - parts[1:-1]).sum() / total


def _quantile(logpdf: Callable[[Array], Array], warp: Warp, edges: Array, z: Array) -> Array:
    return warp.to_support(density.quantile(_on_line(logpdf, warp), edges, z))
