"""Student's t variable and its normal score, each from the other, in NumPy or JAX alike.

Wallace's w = ±√(ν log(1 + t²/ν)) is nearly normal already, so the ratio of the score to w is a
short polynomial. With few degrees of freedom t soon leaves the floats, so it travels in two parts.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.checks import require, scalar, show
from jaxpoly._numerics.loops import branch, in_any_batch, scan
from jaxpoly._numerics.polynomials import dot, estrin, horner
from jaxpoly._numerics.precision import compiled_if_traced, if_concrete, namespace
from jaxpoly._numerics.quadrature import panel_rule

_NORMAL = 1e20  # degrees of freedom

# Up to x² = _NEAR the ratio is a series in 1 / (x² + _POLE), and from there on in log x².
_NEAR, _POLE, _FAR = 100.0, 20.0, 1100.0**2
_NEAR_TERMS, _FAR_TERMS = 24, 48
_NEAR_RANGE, _FAR_RANGE = (1 / (_NEAR + _POLE), 1 / _POLE), (math.log(_NEAR), math.log(_FAR))


def _nodes(count: int, ends: tuple[float, float]) -> np.ndarray:
    return np.interp(chebyshev.chebpts1(count), (-1, 1), ends)


def chebyshev_fit(count: int) -> np.ndarray:
    """The matrix from values at Chebyshev's points to the terms of the series through them."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))


_NODES = np.sqrt(
    np.r_[1 / _nodes(_NEAR_TERMS, _NEAR_RANGE) - _POLE, np.exp(_nodes(_FAR_TERMS, _FAR_RANGE))]
)
TO_POWERS = np.column_stack(
    [
        np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _NEAR_TERMS - 1 - k))
        for k in range(_NEAR_TERMS)
    ]
)


class Variate(NamedTuple):
    """The number `held · exp(excess)`. The excess is 0 unless the square might overflow."""

    held: Reals
    excess: Reals | float = 0.0


def log_limit(like: Reals) -> float:
    """The logarithm of the size at which a `Variate` starts to have an excess."""
    return 0.3 * math.log(np.finfo(like.dtype).max)


def stretched(x: Reals, log_factor: Reals) -> Variate:
    """x · exp(log_factor)."""
    xp, limit = namespace(x, log_factor), log_limit(x)
    held = xp.where(log_factor > limit, limit, log_factor)
    return Variate(x * xp.exp(held), log_factor - held)


class _Ratio(NamedTuple):
    """Chebyshev series for an odd function's ratio to its argument, less 1."""

    near: Float[AnyArray, " near"]
    far: Float[AnyArray, " far"]

    def __call__(self, square: Reals) -> Reals:
        xp, count = namespace(self, square), _NEAR_TERMS if square.dtype == np.float64 else 16
        is_far = square > _NEAR
        powers = dot(TO_POWERS[:count, :count], self.near[:count])
        near = estrin(powers, _within(_NEAR_RANGE, 1 / (xp.where(is_far, _NEAR, square) + _POLE)))

        def far(terms: Any, square: Reals) -> Reals:
            x = _within(_FAR_RANGE, xp.log(xp.clip(square, _NEAR / 2, _FAR)))

            def clenshaw(later: tuple[Reals, Reals], term: Scalar) -> tuple[Any, None]:
                return (term + 2 * x * later[0] - later[1], later[0]), None

            last, before = scan(clenshaw, (0 * x, 0 * x), terms[::-1])[0]
            return last - x * before

        # No draw is far out, so this must cost nothing, in a backward pass too.
        lazy = far if xp is np else jax.checkpoint(far)
        some = in_any_batch(xp.any(is_far))
        return 1 + branch(
            some, lambda: xp.where(is_far, lazy(self.far, square), near), lambda: near
        )


def _within(ends: tuple[float, float], x: Reals) -> Reals:
    return (x - (ends[0] + ends[1]) / 2) * (2 / (ends[1] - ends[0]))


class StudentLaw(NamedTuple):
    stated_df: Scalar
    df: Scalar  # no more than floats can tell from infinity
    to_score: _Ratio
    to_wallace: _Ratio

    def log_kernel(self, t: Variate) -> Reals:
        """log(1 + t²/ν)."""
        return namespace(self, t).log1p(t.held**2 * (1 / self.df)) + 2 * t.excess

    def score(self, t: Variate) -> Reals:
        """The z with Φ(z) = P(T ≤ t)."""
        square = self.df * self.log_kernel(t)
        return _signed_root(square, t.held) * self.to_score(square)

    def variate(self, z: Reals) -> Variate:
        """The t whose score is z."""
        xp, limit = namespace(self, z), 2 * log_limit(z)
        w = z * self.to_wallace(z**2)
        logs = w**2 / self.df
        held = xp.where(logs > limit, limit, logs)
        return Variate(_signed_root(self.df * xp.expm1(held), w), (logs - held) / 2)


def _signed_root(square: Reals, like: Reals) -> Reals:
    """With the sign of `like`, which it equals near zero, where a root has no slope."""
    xp = namespace(square, like)
    small = square < np.finfo(square.dtype).eps
    return xp.where(small, like, xp.sign(like) * xp.sqrt(xp.where(small, 1, square)))


def read_df(df: Any) -> Scalar:
    if isinstance(df, str | bool):
        raise TypeError(
            f"`df` must be a number, or None for the Gaussian copula; got {df!r}. Only `fit` can "
            "estimate it."
        )
    df = scalar(df, "df")
    given = if_concrete(lambda df: f", not {show(df)}", df, otherwise="")
    message = f"`df` must be finite and at least 1{given}. For the Gaussian copula, leave it out."
    return require(df, (df >= 1) & (df < np.inf), message)


@compiled_if_traced
def student_law(stated: Scalar) -> StudentLaw:
    xp = namespace(stated)
    df = xp.minimum(stated, 1 / np.finfo(xp.asarray(stated).dtype).eps)
    both = xp.stack([df, xp.full_like(df, _NORMAL)])[:, None]
    nodes = xp.asarray(_NODES.astype(both.dtype))
    ratios = _gaps(nodes, both, both[::-1]) / nodes
    near = dot(ratios[:, :_NEAR_TERMS], chebyshev_fit(_NEAR_TERMS).T)
    far = dot(ratios[:, _NEAR_TERMS:], chebyshev_fit(_FAR_TERMS).T)
    return StudentLaw(stated, df, _Ratio(near[0], far[0]), _Ratio(near[1], far[1]))


def _gaps(w: Reals, source: Reals, target: Reals) -> Reals:
    """What to add to Wallace's w of one law for that of another, at the same tail probability."""
    xp = namespace(w, source)
    wanted = xp.log(_mills(w, source) / _mills(0 * w[:1], source) * _mills(0 * w[:1], target))

    def newton(gap: Reals, _: Any) -> tuple[Reals, None]:
        mills = _mills(w + gap, target)
        miss = xp.log(mills) - gap * (w + gap / 2) - wanted
        return gap + miss * mills / _lift(w + gap, target), None

    return scan(newton, xp.zeros_like(wanted), np.arange(6))[0]


def _lift(w: Reals, df: Reals) -> Reals:
    """The density of w over the normal one, up to a constant."""
    xp = namespace(w, df)
    x = w**2 / df
    small = x < 1e-3
    ratio = xp.where(small, 1, x) / -xp.expm1(-xp.where(small, 1, x))
    return xp.sqrt(xp.where(small, 1 + x / 2 + x**2 / 12, ratio))


def _mills(w: Reals, df: Reals) -> Reals:
    """The mass beyond w, times exp(w²/2)."""
    xp = namespace(w, df)
    step, weights = panel_rule(0 * w, 80 / (xp.sqrt(w**2 + 80) + w), 40)
    w, df = w[..., None], df[..., None]
    return xp.sum(weights * xp.exp(-step * (w + step / 2)) * _lift(w + step, df), axis=-1)


def log_scale_density(df: Scalar, y: Reals) -> Reals:
    """Of y = log √(ν / χ²), up to a constant. A normal times that scale is a t variable."""
    return -df / 2 * (namespace(y).expm1(-2 * y) + 2 * y)


def log_gamma_ratio(a: Scalar, step: float) -> Scalar:
    """log(Γ(a + step) / (Γ(a) · a^step)), which keeps its digits where `a` is large."""
    xp = namespace(a)
    return (a + step - 0.5) * xp.log1p(step / a) - step + stirling(a + step) - stirling(a)


def stirling(x: Any) -> Scalar:
    """What Stirling's formula leaves of log Γ(x)."""
    xp = namespace(x)
    special = scipy.special if xp is np else jax.scipy.special
    small = xp.where(x < 12, x, 12)
    exact = special.gammaln(small) - (small - 0.5) * xp.log(small) + small - math.log(math.tau) / 2
    series = horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], 1 / x**2) / x
    return xp.where(x < 12, exact, series)
