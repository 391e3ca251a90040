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
_CELLS = 8192  # of the grid on which turns are sought


def _turns(a: Coefficients) -> Float[Array, " terms"]:
    """-RANGE, then where the slope changes sign, then RANGE as often as is needed."""
    slope = jnp.append(a[1:] * jnp.arange(1, len(a)), 0)
    z = jnp.linspace(-RANGE, RANGE, _CELLS + 1)
    rising = horner(slope, z) > 0
    (cell,) = jnp.nonzero(rising[:-1] != rising[1:], size=len(a) - 1, fill_value=-1)
    sign = jnp.where(rising[cell], -1, 1)

    def rising_slope(t: Array) -> Array:
        return sign * horner(slope, t)

    left, right = z[cell], z[cell + 1]
    roots = bracketed_newton(
        lambda t: with_slope(rising_slope, t), left, right, start=left, tolerance=1e-9
    )
    return jnp.concatenate([z[:1], jnp.where(cell < 0, RANGE, roots)])


def _cdf_and_density(
    a: Coefficients, x: Values, side: Values | float = 1.0
) -> tuple[Values, Values]:
    """P(X ≤ x), or P(X > x) where `side` is -1; and the density."""
    # The last axis runs over the stretches, on each of which the polynomial is monotone.
    turns = _turns(jax.lax.stop_gradient(a))
    low, high = turns[:-1], turns[1:]
    direction = jnp.where(horner(a, high) >= horner(a, low), 1.0, -1.0)
    value = x[..., None]
    starts_past = direction * (horner(a, low) - value) > 0
    ends_short = direction * (horner(a, high) - value) <= 0
    crosses = ~starts_past & ~ends_short
    nearest_end = jnp.where(starts_past, low, high)

    def excess(z: Array) -> Array:
        """Zero where the stretch crosses the value; if it never does, at its nearest end."""
        miss = direction * (horner(a, z) - jnp.where(crosses, value, 0))
        return jnp.where(crosses, miss, z - nearest_end)

    start = jnp.where(crosses, jnp.clip(0.0, low, high), nearest_end)
    crossing = solve(excess, low, high, start, jnp.finfo(x.dtype).eps ** 0.6)

    counts_from_low = direction * jnp.asarray(side)[..., None] > 0
    first = jnp.where(counts_from_low, low, crossing)
    last = jnp.where(counts_from_low, crossing, high)
    probability = _normal_mass(first, last)
    _, slope = with_slope(excess, crossing)
    density = jnp.where(crosses, jnp.exp(normal.log_density(crossing)) / slope, 0)
    nan_or_zero = jnp.where(jnp.isnan(x), x, 0)
    return probability.sum(axis=-1) + nan_or_zero, density.sum(axis=-1) + nan_or_zero


def _normal_mass(first: Array, last: Array) -> Array:
    """Φ(last) - Φ(first), taken in the lower tail, where Φ has its digits."""
    mirror = jnp.where(first > 0, -1, 1)
    return mirror * (normal.ndtr(mirror * last) - normal.ndtr(mirror * first))


def cdf(a: Coefficients, x: Values) -> Values:
    """P(X ≤ x), for X = Σ a[k] · Z^k."""
    below, _ = _cdf_and_density(a, x)
    return below


def sf(a: Coefficients, x: Values) -> Values:
    """P(X > x)."""
    above, _ = _cdf_and_density(a, x, side=-1.0)
    return above


def log_prob(a: Coefficients, x: Values) -> Values:
    """The log density at x."""
    _, density = _cdf_and_density(a, x)
    return jnp.log(density)


def at_score(a: Coefficients, z: Values) -> Values:
    """The quantile at Φ(z)."""
    side = jnp.where(z > 0, -1.0, 1.0)
    centre = jax.lax.stop_gradient(a[0])
    unit = jax.lax.stop_gradient(jnp.abs(a[1:]).sum())

    # On this scale a bisection copes with the huge values that the tails reach.
    def compressed(x: Array) -> Array:
        return jnp.arcsinh((x - centre) / unit)

    def expanded(y: Array) -> Array:
        return centre + unit * jnp.sinh(y)

    def excess(y: Array) -> Array:
        tail, _ = _cdf_and_density(a, expanded(y), side)
        return side * (tail - normal.ndtr(side * z))

    extremes = horner(a, _turns(jax.lax.stop_gradient(a)))
    low, high = compressed(extremes.min()), compressed(extremes.max())
    start = jnp.clip(compressed(horner(a, z.clip(-8, 8))), low, high)
    y = solve(excess, low + 0 * start, high + 0 * start, start, jnp.finfo(z.dtype).eps ** 0.7)
    return jnp.where(jnp.isnan(z), z, expanded(y))


@jax.jit
def support(a: Coefficients) -> Float[Array, "2"]:
    """The least and the greatest value, either of which may be infinite."""
    turns = _turns(jax.lax.stop_gradient(a))
    at_turns = horner(a, jnp.where(jnp.abs(turns) < RANGE, turns, 0))
    degree = jnp.max(jnp.where(a != 0, jnp.arange(len(a)), 0))
    is_odd = degree % 2 == 1
    leading = jnp.where(degree > 0, a[degree], 0)
    low = jnp.where(is_odd | (leading < 0), -jnp.inf, at_turns.min())
    high = jnp.where(is_odd | (leading > 0), jnp.inf, at_turns.max())
    return jnp.stack([low, high])
