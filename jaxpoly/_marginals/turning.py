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


def _cdf_and_density(
    a: Coefficients, x: Values, side: Values | float = 1.0
) -> tuple[Values, Values]:
    """P(X ≤ x), or P(X > x) where `side` is -1; and the density."""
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
    from_low = sign * jnp.asarray(side)[..., None] > 0
    first, last = jnp.where(from_low, low, z), jnp.where(from_low, z, high)
    mirror = jnp.where(first > 0, -1, 1)  # Φ has its digits in the lower tail
    below = mirror * (normal.ndtr(mirror * last) - normal.ndtr(mirror * first))
    density = jnp.where(crosses, jnp.exp(normal.log_density(z)) / with_slope(excess, z)[1], 0)
    missing = jnp.where(jnp.isnan(x), x, 0)
    return below.sum(axis=-1) + missing, density.sum(axis=-1) + missing


def cdf(a: Coefficients, x: Values) -> Values:
    return _cdf_and_density(a, x)[0]


def sf(a: Coefficients, x: Values) -> Values:
    return _cdf_and_density(a, x, -1.0)[0]


def log_prob(a: Coefficients, x: Values) -> Values:
    return jnp.log(_cdf_and_density(a, x)[1])


def at_score(a: Coefficients, z: Values) -> Values:
    """The quantile at Φ(z)."""
    side = jnp.where(z > 0, -1.0, 1.0)
    extremes = horner(a, _turns(jax.lax.stop_gradient(a)))
    # On this scale a bisection copes with the huge values that the tails reach.
    centre, unit = jax.lax.stop_gradient((a[0], jnp.abs(a[1:]).sum()))
    low, high = (jnp.arcsinh((end - centre) / unit) for end in (extremes.min(), extremes.max()))

    def excess(y: Array) -> Array:
        tail = _cdf_and_density(a, centre + unit * jnp.sinh(y), side)[0]
        return side * (tail - normal.ndtr(side * z))

    start = jnp.clip(jnp.arcsinh((horner(a, z.clip(-8, 8)) - centre) / unit), low, high)
    y = solve(excess, low + 0 * start, high + 0 * start, start, jnp.finfo(z.dtype).eps ** 0.7)
    return jnp.where(jnp.isnan(z), z, centre + unit * jnp.sinh(y))


@jax.jit
def support(a: Coefficients) -> Float[Array, "2"]:
    turns = _turns(jax.lax.stop_gradient(a))
    values = horner(a, jnp.where(jnp.abs(turns) < RANGE, turns, 0))
    degree = jnp.max(jnp.where(a != 0, jnp.arange(len(a)), 0))
    odd, leading = degree % 2 == 1, jnp.where(degree > 0, a[degree], 0)
    low = jnp.where(odd | (leading < 0), -jnp.inf, values.min())
    return jnp.stack([low, jnp.where(odd | (leading > 0), jnp.inf, values.max())])
