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
from jaxpoly._numerics.chebyshev import chebyshev_fit, chebyshev_to_powers, clenshaw
from jaxpoly._numerics.checks import require, scalar, show
from jaxpoly._numerics.loops import branch, in_any_batch, scan
from jaxpoly._numerics.polynomials import dot, estrin, horner
from jaxpoly._numerics.precision import compiled_if_traced, if_concrete, namespace
from jaxpoly._numerics.quadrature import panel_rule

_NORMAL_DF = 1e20  # degrees of freedom that stand for the normal law
_NEWTON_STEPS = 6
_TAIL_NODES = 40  # of the Gauss rule for a tail's mass
_TAIL_DECAY = 40  # that rule ends where the normal density has fallen by exp(-40)
_STIRLING_FROM = 12  # where the series takes over
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)

# Up to x² = _NEAR the ratio is a series in 1 / (x² + _POLE), and from there to _FAR in log x².
_NEAR = 100.0
_POLE = 20.0
_FAR = 1100.0**2
_NEAR_RANGE = (1 / (_NEAR + _POLE), 1 / _POLE)
_FAR_RANGE = (math.log(_NEAR), math.log(_FAR))
_NEAR_TERMS = 24
_NEAR_TERMS_IN_FLOAT32 = 16
_FAR_TERMS = 48
_TO_POWERS = chebyshev_to_powers(_NEAR_TERMS)


class Variate(NamedTuple):
    """The number `held · exp(excess)`. The excess is 0 unless the square might overflow."""

    held: Reals
    excess: Reals | float = 0.0


def log_limit(like: Reals) -> float:
    """The logarithm of the size at which a `Variate` starts to have an excess."""
    return 0.3 * math.log(np.finfo(like.dtype).max)


def stretched(x: Reals, log_factor: Reals) -> Variate:
    """x · exp(log_factor)."""
    xp = namespace(x, log_factor)
    limit = log_limit(x)
    capped = xp.where(log_factor > limit, limit, log_factor)
    return Variate(x * xp.exp(capped), log_factor - capped)


class _Ratio(NamedTuple):
    """An odd function's ratio to its argument x. The fields are Chebyshev series of that less 1."""

    near: Float[AnyArray, " near"]
    far: Float[AnyArray, " far"]

    def __call__(self, square: Reals) -> Reals:
        """The ratio, from x²."""
        xp = namespace(self, square)
        is_far = square > _NEAR
        near = _near_series(self.near, xp.where(is_far, _NEAR, square))
        # No draw is far out, so that series must cost nothing, in a backward pass too.
        far_series = _far_series if xp is np else jax.checkpoint(_far_series)

        def near_or_far() -> Reals:
            return xp.where(is_far, far_series(self.far, square), near)

        return 1 + branch(in_any_batch(xp.any(is_far)), near_or_far, lambda: near)


def _near_series(terms: Reals, square: Reals) -> Reals:
    count = _NEAR_TERMS if square.dtype == np.float64 else _NEAR_TERMS_IN_FLOAT32
    coefficients = dot(_TO_POWERS[:count, :count], terms[:count])
    return estrin(coefficients, _to_unit_interval(1 / (square + _POLE), _NEAR_RANGE))


def _far_series(terms: Reals, square: Reals) -> Reals:
    xp = namespace(terms, square)
    x = _to_unit_interval(xp.log(xp.clip(square, _NEAR / 2, _FAR)), _FAR_RANGE)
    return clenshaw(terms, x, 0 * x)


def _to_unit_interval(x: Reals, ends: tuple[float, float]) -> Reals:
    """Takes `ends` to -1 and 1."""
    low, high = ends
    return (x - (low + high) / 2) * (2 / (high - low))


class StudentLaw(NamedTuple):
    """Student's t for some degrees of freedom ν. Build one with `student_law`."""

    stated_df: Scalar
    df: Scalar  # no more than floats can tell from infinity
    to_score: _Ratio  # z / w, from w²
    to_wallace: _Ratio  # w / z, from z²

    def log_kernel(self, t: Variate) -> Reals:
        """log(1 + t²/ν)."""
        return namespace(self, t).log1p(t.held**2 * (1 / self.df)) + 2 * t.excess

    def score(self, t: Variate) -> Reals:
        """The z with Φ(z) = P(T ≤ t)."""
        w_squared = self.df * self.log_kernel(t)
        return _signed_root(w_squared, t.held) * self.to_score(w_squared)

    def variate(self, z: Reals) -> Variate:
        """The t whose score is z."""
        xp = namespace(self, z)
        w = z * self.to_wallace(z**2)
        log_kernel = w**2 / self.df
        limit = 2 * log_limit(z)
        capped = xp.where(log_kernel > limit, limit, log_kernel)
        held = _signed_root(self.df * xp.expm1(capped), w)
        return Variate(held, excess=(log_kernel - capped) / 2)


def _signed_root(square: Reals, like: Reals) -> Reals:
    """With the sign of `like`, which it equals near zero, where a root has no slope."""
    xp = namespace(square, like)
    small = square < np.finfo(square.dtype).eps
    root = xp.sqrt(xp.where(small, 1, square))
    return xp.where(small, like, xp.sign(like) * root)


def read_df(df: Any) -> Scalar:
    """A user's `df`, checked."""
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
    """Fits the two ratios for these degrees of freedom."""
    xp = namespace(stated)
    df = xp.minimum(stated, 1 / np.finfo(xp.asarray(stated).dtype).eps)
    # The normal law's w is z itself. One row goes from t to the normal, and the other back.
    sources = xp.stack([df, xp.full_like(df, _NORMAL_DF)])[:, None]
    targets = sources[::-1]
    nodes = xp.asarray(_ratio_nodes().astype(sources.dtype))
    ratios = _wallace_shift(nodes, sources, targets) / nodes
    near = dot(ratios[:, :_NEAR_TERMS], chebyshev_fit(_NEAR_TERMS).T)
    far = dot(ratios[:, _NEAR_TERMS:], chebyshev_fit(_FAR_TERMS).T)
    return StudentLaw(
        stated, df, to_score=_Ratio(near[0], far[0]), to_wallace=_Ratio(near[1], far[1])
    )


def _ratio_nodes() -> np.ndarray:
    """The x at which a `_Ratio` is fitted: those of its near series, then those of its far one."""
    near = np.interp(chebyshev.chebpts1(_NEAR_TERMS), (-1, 1), _NEAR_RANGE)
    far = np.interp(chebyshev.chebpts1(_FAR_TERMS), (-1, 1), _FAR_RANGE)
    return np.sqrt(np.concatenate([1 / near - _POLE, np.exp(far)]))


def _wallace_shift(w: Reals, source_df: Reals, target_df: Reals) -> Reals:
    """What to add to Wallace's w of one law for that of another, at the same tail probability."""
    xp = namespace(w, source_df)
    # Each law has half of its mass beyond 0, which gives its normalising constant.
    zero = 0 * w[:1]
    wanted = xp.log(_mills(w, source_df) / _mills(zero, source_df) * _mills(zero, target_df))

    def newton(shift: Reals, _: Any) -> tuple[Reals, None]:
        mills = _mills(w + shift, target_df)
        miss = xp.log(mills) - shift * (w + shift / 2) - wanted
        return shift + miss * mills / _density_ratio(w + shift, target_df), None

    shift, _ = scan(newton, xp.zeros_like(wanted), np.arange(_NEWTON_STEPS))
    return shift


def _density_ratio(w: Reals, df: Reals) -> Reals:
    """The density of w over the normal one, up to a constant: √(x / (1 - exp(-x))), x = w²/ν."""
    xp = namespace(w, df)
    x = w**2 / df
    small = x < 1e-3
    not_small = xp.where(small, 1, x)
    exact = not_small / -xp.expm1(-not_small)
    taylor = 1 + x / 2 + x**2 / 12
    return xp.sqrt(xp.where(small, taylor, exact))


def _mills(w: Reals, df: Reals) -> Reals:
    """Mills's ratio: the mass beyond w, times exp(w²/2), up to a constant."""
    xp = namespace(w, df)
    # The root of length · (w + length / 2) = _TAIL_DECAY.
    length = 2 * _TAIL_DECAY / (xp.sqrt(w**2 + 2 * _TAIL_DECAY) + w)
    beyond, weights = panel_rule(0 * w, length, _TAIL_NODES)
    w, df = w[..., None], df[..., None]
    decay = xp.exp(-beyond * (w + beyond / 2))
    return xp.sum(weights * decay * _density_ratio(w + beyond, df), axis=-1)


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
    is_small = x < _STIRLING_FROM
    small = xp.where(is_small, x, _STIRLING_FROM)
    exact = special.gammaln(small) - (small - 0.5) * xp.log(small) + small - math.log(math.tau) / 2
    series = horner(_STIRLING_SERIES, 1 / x**2) / x
    return xp.where(is_small, exact, series)
