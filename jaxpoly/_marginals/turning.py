"""The distribution of a polynomial that is not monotone: a sum over the stretches between turns."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpoly._numerics import normal
from jaxpoly._numerics.polynomials import horner
from jaxpoly._numerics.roots import bracketed_newton, solve, with_slope

Coefficients = Float[Array, " terms"]
Values = Float[Array, "*batch"]

RANGE = 16.0  # the normal has no weight worth counting beyond


def _turns(a: Coefficients) -> Float[Array, " terms"]:
    """-RANGE, then where the slope changes sign, then RANGE as often as is needed."""
    slope = jnp.append(a[1:] * jnp.arange(1, len(a)), 0)
    z = jnp.linspace(-RANGE, RANGE, 8193)
    rising = horner(slope, z) > 0
    cell = jnp.nonzero(rising[:-1] != rising[1:], size=len(a) - 1, fill_value=-1)[0]
    sign = jnp.where(rising[cell], -1, 1)
    roots = bracketed_newton(
        lambda t: with_slope(lambda t: sign * horner(slope, t), t),
        z[cell],
        z[cell + 1],
        z[cell],
        1e-9,
    )
    return jnp.concatenate([z[:1], jnp.where(cell < 0, RANGE, roots)])


@jax.jit
def cdf_and_density(a: Coefficients, x: Values) -> tuple[Values, Values]:
    turns = _turns(jax.lax.stop_gradient(a))
    low, high = turns[:-1], turns[1:]
    sign = jnp.where(horner(a, high) >= horner(a, low), 1.0, -1.0)
    value = x[..., None]
    starts_past, ends_short = (
        (sign * (horner(a, low) - value) > 0),
        (sign * (horner(a, high) - value) <= 0),
    )
    crosses = ~starts_past & ~ends_short
    end = jnp.where(starts_past, low, high)

    def excess(z: Array) -> Array:
        return jnp.where(crosses, sign * (horner(a, z) - jnp.where(crosses, value, 0)), z - end)

    start = jnp.where(crosses, jnp.clip(0.0, low, high), end)
    z = solve(excess, low, high, start, jnp.finfo(x.dtype).eps ** 0.6)
    below = jnp.where(
        sign > 0, normal.ndtr(z) - normal.ndtr(low), normal.ndtr(high) - normal.ndtr(z)
    )
    density = jnp.where(crosses, jnp.exp(normal.log_density(z)) / with_slope(excess, z)[1], 0)
    missing = jnp.where(jnp.isnan(x), x, 0)
    return below.sum(axis=-1) + missing, density.sum(axis=-1) + missing


@jax.jit
def quantile(a: Coefficients, p: Values) -> Values:
    extremes = horner(a, _turns(jax.lax.stop_gradient(a)))
    # On this scale a bisection copes with the huge values that the tails reach.
    centre, unit = jax.lax.stop_gradient((a[0], jnp.abs(a[1:]).sum()))
    low, high = (jnp.arcsinh((end - centre) / unit) for end in (extremes.min(), extremes.max()))

    def excess(y: Array) -> Array:
        return cdf_and_density(a, centre + unit * jnp.sinh(y))[0] - p

    start = jnp.clip(
        jnp.arcsinh((horner(a, normal.ndtri(p).clip(-8, 8)) - centre) / unit), low, high
    )
    y = solve(excess, low, high, start, jnp.finfo(p.dtype).eps ** 0.7)
    return jnp.where((p >= 0) & (p <= 1), centre + unit * jnp.sinh(y), jnp.nan)


@jax.jit
def support(a: Coefficients) -> Float[Array, "2"]:
    turns = _turns(jax.lax.stop_gradient(a))
    values = horner(a, jnp.where(jnp.abs(turns) < RANGE, turns, 0))
    degree = jnp.max(jnp.where(a != 0, jnp.arange(len(a)), 0))
    odd, leading = degree % 2 == 1, jnp.where(degree > 0, a[degree], 0)
    low = jnp.where(odd | (leading < 0), -jnp.inf, values.min())
    return jnp.stack([low, jnp.where(odd | (leading > 0), jnp.inf, values.max())])
