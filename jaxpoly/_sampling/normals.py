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
# Each entry is the coefficients of the numerator and of the denominator.
_QUANTILE = {
    "float64": (
        (0.0, 2.086904928488732, 5.695887260251302, 5.92809789839763, 3.2297576949835123,
         1.116646284064561, 0.24792921572318585, 0.02710623964823345, 0.0009026620280243984),
        (1.0, 2.961340192854975, 3.3396683913703087, 1.9310700831389525, 0.6904992950170947,
         0.16155348132960742, 0.01864115866694141, 0.000638242556051633),
    ),
    "float32": (
        (0.0, 2.0869036369464706, 3.2612842350249873, 1.4145633232316652, 0.16701536591416172),
        (1.0, 1.794718979039037, 0.906309013745145, 0.11795013021534112, 3.545615219527723e-06),
    ),
}  # fmt: skip


def _log_coefficients(degree: int) -> list[float]:
    """log(1 + f) as a polynomial in f, for 1 + f between √½ and √2."""
    domain = [math.sqrt(0.5) - 1, math.sqrt(2) - 1]
    ratio = np.polynomial.Chebyshev.interpolate(lambda f: np.log1p(f) / f, degree - 1, domain)
    return [0.0, *ratio.convert(kind=np.polynomial.Polynomial).coef.tolist()]


_LOG = {"float64": _log_coefficients(degree=17), "float32": _log_coefficients(degree=9)}


def signed_tail(high: Bits, low: Bits) -> Float[Array, "*batch"]:
    """The signed tail probability of the uniform u = (high + (low + ½) / 2^32) / 2^32."""
    # A signed shift copies the first bit: the mask is all ones if u > ½, and otherwise 0.
    upper_mask = (high.view(jnp.int32) >> 31).view(jnp.uint32)
    # To flip every bit of u gives 1 - u, with no rounding.
    high = high ^ upper_mask
    low = low ^ upper_mask

    # The low word is split, so that each part is below 2^31.
    low_fraction = _as_float(low >> 1) * 2.0**-31 + (_as_float(low & 1) + 0.5) * 2.0**-32
    tail = (_as_float(high) + low_fraction) * 2.0**-32
    return jnp.where(upper_mask == 0, -tail, tail)


def _as_float(bits: Bits) -> Array:
    """For words below 2^31. Only signed integers convert to floats in one vector instruction."""
    return bits.view(jnp.int32).astype(float)


def normal_of(tail: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The standard normal that has this signed tail probability."""
    signed_log = own_loop(_signed_log, tail)
    return own_loop(_quantile, signed_log)


def _signed_log(tail: Array) -> Array:
    """-log |tail|, with the sign of `tail`.

    It writes |tail| as 2^exponent · (1 + fraction), where 1 + fraction lies between √½ and √2.
    """
    dtype = tail.dtype
    integer = np.dtype(f"int{8 * dtype.itemsize}")
    mantissa_bits = jnp.finfo(dtype).nmant

    # Read as an integer, a float is its exponent followed by its mantissa.
    bits = jnp.abs(tail).view(integer)
    bits_of_root_half = np.array(math.sqrt(0.5), dtype).view(integer)
    exponent = (bits - bits_of_root_half) >> mantissa_bits
    fraction = (bits - (exponent << mantissa_bits)).view(dtype) - 1

    log_of_power = exponent.astype(jnp.int32).astype(dtype) * math.log(2)
    log = log_of_power + estrin(_LOG[dtype.name], fraction)
    return jnp.copysign(log, tail)


def _quantile(signed_log: Array) -> Array:
    numerator, denominator = _QUANTILE[signed_log.dtype.name]
    depth = jnp.sqrt(jnp.abs(signed_log)) - math.sqrt(math.log(2))  # 0 at the median
    distance = estrin(numerator, depth) / estrin(denominator, depth)
    return jnp.copysign(distance, signed_log)
