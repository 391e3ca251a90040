"""Standard normals from random bits, by a branch-free quantile function.

A uniform is carried as a signed tail probability v: z < 0 with Φ(z) = -v where v is negative, and
z > 0 with Φ(-z) = v where it is positive. Both tails then keep every bit, so that float32 draws
reach as far out as float64 ones, and the same key gives the same draws in both, up to rounding.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._numerics.fusion import own_loop
from jaxpoly._numerics.polynomials import estrin
from jaxpoly._sampling.threefry import Bits

# |z| as a ratio of polynomials in √(-log |v|) - √(log 2), by weighted least squares in 40 digits
# over 2^-66 ≤ |v| ≤ 1/2. The largest error is 2e-13 for float64 and 6e-8 for float32.
_QUANTILE = {
    8: (
        (0.0, 2.086904928488732, 5.695887260251302, 5.92809789839763, 3.2297576949835123,
         1.116646284064561, 0.24792921572318585, 0.02710623964823345, 0.0009026620280243984),
        (1.0, 2.961340192854975, 3.3396683913703087, 1.9310700831389525, 0.6904992950170947,
         0.16155348132960742, 0.01864115866694141, 0.000638242556051633),
    ),
    4: (
        (0.0, 2.0869036369464706, 3.2612842350249873, 1.4145633232316652, 0.16701536591416172),
        (1.0, 1.794718979039037, 0.906309013745145, 0.11795013021534112, 3.545615219527723e-06),
    ),
}  # fmt: skip


def _log_coefficients(degree: int) -> list[float]:
    """log(1 + f) as a polynomial in f, for 1 + f between √½ and √2."""
    domain = [math.sqrt(0.5) - 1, math.sqrt(2) - 1]
    ratio = np.polynomial.Chebyshev.interpolate(lambda f: np.log1p(f) / f, degree - 1, domain)
    return [0.0, *ratio.convert(kind=np.polynomial.Polynomial).coef.tolist()]


_LOG = {8: _log_coefficients(17), 4: _log_coefficients(9)}


def signed_tail(high: Bits, low: Bits) -> Float[Array, "*batch"]:
    """The signed tail probability of the uniform (high + (low + ½) / 2^32) / 2^32."""
    # Signed integers convert to floats in one vector instruction; unsigned ones do not.
    upper = (high.view(jnp.int32) >> 31).view(jnp.uint32)
    high, low = high ^ upper, low ^ upper
    coarse, middle, fine = (
        part.view(jnp.int32).astype(float) for part in (high, low >> 1, low & 1)
    )
    size = (coarse + (middle * 2.0**-31 + (fine + 0.5) * 2.0**-32)) * 2.0**-32
    return jnp.where(upper == 0, -size, size)


def normal_of(tail: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    return own_loop(_quantile, own_loop(_signed_log, tail))


def _signed_log(tail: Array) -> Array:
    """-log |tail| with the sign of `tail`; the exponent bits do most of the work."""
    info, integer = jnp.finfo(tail.dtype), np.dtype(f"int{8 * tail.dtype.itemsize}")
    bits = jnp.abs(tail).view(integer)
    exponent = (bits - np.array(math.sqrt(0.5), tail.dtype).view(integer)) >> info.nmant
    fraction = (bits - (exponent << info.nmant)).view(tail.dtype) - 1
    doublings = exponent.astype(jnp.int32).astype(tail.dtype)
    log = doublings * math.log(2) + estrin(_LOG[tail.dtype.itemsize], fraction)
    return jnp.copysign(log, tail)


def _quantile(signed_log: Array) -> Array:
    numerator, denominator = _QUANTILE[signed_log.dtype.itemsize]
    depth = jnp.sqrt(jnp.abs(signed_log)) - math.sqrt(math.log(2))
    return jnp.copysign(estrin(numerator, depth) / estrin(denominator, depth), signed_log)
