"""The moment equations of a polynomial in a standard normal, and the choice among their roots.

The unknowns are the coefficients h_1 … h_n of He_k / √k!. With them the mean is zero, unit variance
is the unit sphere, and h_1 is the correlation with Z. One search serves NumPy and JAX, so that
concrete and traced inputs land on the same root.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxpoly._marginals.turning import RANGE
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.polynomials import dot, hermite_basis, hermite_to_power
from jaxpoly._numerics.precision import compiled_if_traced, namespace

_STARTS = {3: 48, 5: 256}
_STEPS = 50
_LONGEST_STEP = 0.15
_PROBES = np.linspace(-RANGE, RANGE, 1025)


def moments_from(cumulants: Float[AnyArray, " given"]) -> Float[AnyArray, " degree"]:
    """E[X²], E[X³], … of a standardised X, from its cumulants κ3, κ4 and perhaps κ5, κ6."""
    xp = namespace(cumulants)
    skew, kurtosis, *higher = cumulants
    moments = [xp.ones_like(skew), skew, kurtosis + 3]
    if higher:
        moments += [higher[0] + 10 * skew, higher[1] + 15 * kurtosis + 10 * skew**2 + 15]
    return xp.stack(moments)


@functools.cache
def _rule(degree: int) -> tuple[Float[np.ndarray, "degree nodes"], Float[np.ndarray, " nodes"]]:
    """The basis at enough Gauss–Hermite nodes to make every moment exact, and their weights."""
    z, weights = scipy.special.roots_hermitenorm(degree * (degree + 1) // 2 + 1)
    basis = np.asarray(hermite_basis(z, degree, np.ones_like(z))[1:])
    return basis, weights / math.sqrt(2 * math.pi)


def moments_and_slopes(
    h: Float[AnyArray, "*batch degree"],
) -> tuple[Float[AnyArray, "*batch degree"], Float[AnyArray, "*batch degree degree"]]:
    """E[X²] … E[X^(degree + 1)], and their Jacobian."""
    degree = h.shape[-1]
    basis, weights = (part.astype(h.dtype) for part in _rule(degree))
    x = dot(h, basis)
    powers = [weights * x]
    for _ in range(degree - 1):
        powers.append(powers[-1] * x)
    weighted = namespace(h).stack(powers, axis=-2)
    orders = np.arange(2, degree + 2, dtype=h.dtype)
    return (weighted * x[..., None, :]).sum(axis=-1), orders[:, None] * dot(weighted, basis.T)


def on_sphere(h: Float[AnyArray, "*batch degree"]) -> Float[AnyArray, "*batch degree"]:
    """Hermite coefficients, scaled to give a variance of 1."""
    return h / namespace(h).sqrt((h * h).sum(axis=-1, keepdims=True))


@functools.cache
def starts(degree: int) -> Float[AnyArray, "starts degree"]:
    """Points on the sphere: Z itself, then ever farther from it, in evenly spread directions."""
    count = _STARTS[degree]
    irrationals = np.sqrt([2, 3, 5, 7][: degree - 1])
    directions = normal.ndtri((0.5 + np.arange(count)[:, None] * irrationals) % 1)
    # A high power moves the moments most, so most roots have little of it.
    sizes = np.geomspace(0.1, 3, count)[:, None] * np.array([1, 0.6, 0.25, 0.12][: degree - 1])
    return on_sphere(np.column_stack([np.ones(count), directions * sizes]))


def _newton_step(
    h: Float[AnyArray, "starts degree"], target: Float[AnyArray, " degree"]
) -> Float[AnyArray, "starts degree"]:
    xp = namespace(h, target)
    moments, slopes = moments_and_slopes(h)
    # NumPy refuses a whole batch for one singular matrix.
    slopes = slopes + np.finfo(h.dtype).eps * np.eye(h.shape[-1], dtype=h.dtype)
    step = xp.linalg.solve(slopes, (target - moments)[..., None])[..., 0]
    length = xp.sqrt((step * step).sum(axis=-1, keepdims=True))
    return on_sphere(h + step / xp.maximum(length / _LONGEST_STEP, 1))


def _search(target: Float[AnyArray, " degree"]) -> tuple[Float[AnyArray, " degree"], Flag]:
    """The best root, and whether there is one: monotone if possible, then the most like Z."""
    xp = namespace(target)
    degree = len(target)
    h = starts(degree).astype(target.dtype)
    h, _ = scan(lambda h, _: (_newton_step(h, target), None), h, xp.arange(_STEPS))
    # Z and -Z are alike, so every root has a mirror image.
    h = xp.where((h[:, :1] < 0) & (np.arange(degree) % 2 == 0), -h, h)

    # An odd moment may be zero, but its rounding error is that of the even one above it.
    size = target[np.arange(1, degree + 1) // 2 * 2]
    miss = (abs(moments_and_slopes(h)[0] - target) / size).max(axis=1)
    is_root = miss < np.finfo(h.dtype).eps ** 0.7
    slope_basis = hermite_basis(_PROBES, degree - 1, np.ones_like(_PROBES))
    slope_basis *= np.sqrt(np.arange(1, degree + 1))[:, None]
    rises = (dot(h, slope_basis.astype(h.dtype)) >= 0).all(axis=1)
    best = h[xp.argmax(xp.where(is_root, h[:, 0] + rises, -1))]
    return best, is_root.any()


def _implicit(
    root: Float[AnyArray, " degree"], target: Float[AnyArray, " degree"]
) -> Float[Array, " degree"]:
    """`root`, with derivatives of every order in `target`."""
    return jax.lax.custom_root(
        lambda h: moments_and_slopes(h)[0] - target,
        root,
        lambda _, h: h,
        lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(y)), y),
    )


@compiled_if_traced
def standard_coefficients(
    cumulants: Float[AnyArray, " given"],
) -> tuple[Float[AnyArray, " terms"], Flag]:
    """The a_k of a polynomial with mean 0, variance 1 and these cumulants; whether one exists."""
    target = moments_from(cumulants)
    if namespace(target) is np:
        h, found = _search(target)
    else:
        h, found = _search(jax.lax.stop_gradient(target))
        h = _implicit(h, target)
    return dot(hermite_to_power(len(h))[:, 1:].astype(h.dtype), h), found
