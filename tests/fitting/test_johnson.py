"""Johnson's curves, fitted by moments."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxpoly as jp

Z = np.linspace(-5, 5, 41)
CURVES = {"SN": lambda y: y, "SL": np.exp, "SU": np.sinh, "SB": special.expit}


def moments_of(marginal):
    """By Gauss–Legendre panels that shrink towards the curve's steepest point."""
    steepest = float(marginal.gamma) + np.outer([-1, 1], np.geomspace(1e-12, 1, 200)).ravel()
    edges = np.sort(np.append(np.linspace(-30, 30, 241), steepest.clip(-30, 30)))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half * (1 + nodes)).ravel()
    weights = (half * weights).ravel() * stats.norm.pdf(z)
    x = np.asarray(marginal.from_normal(z))
    mean = weights @ x
    std = np.sqrt(weights @ (x - mean) ** 2)
    return mean, std, weights @ ((x - mean) / std) ** 3, weights @ ((x - mean) / std) ** 4 - 3


def lognormal_kurtosis(skew):
    w = max(np.roots([1, 3, 0, -4 - skew**2]).real)  # skew² = (w - 1) (w + 2)²
    return w**4 + 2 * w**3 + 3 * w**2 - 6


def parameters(marginal):
    return np.array([marginal.gamma, marginal.delta, marginal.loc, marginal.scale])


@pytest.mark.parametrize("known", [(0, 1.5, 1, 2), (-1, 2, 0, 1), (2, 0.8, -3, 0.5)])
def test_recovers_scipys_unbounded_curve(known):
    law = stats.johnsonsu(*known)
    fitted = jp.fit_johnson(law.mean(), law.std(), *law.stats("sk"))
    assert fitted.family == "SU"
    np.testing.assert_allclose(parameters(fitted), known, atol=1e-9)
    np.testing.assert_allclose(fitted.cdf(law.ppf(stats.norm.cdf(Z))), stats.norm.cdf(Z), atol=1e-9)


@pytest.mark.parametrize("known", [(0, 1.5, 1, 2), (1, 2, 0, 1), (-1.5, 0.4, -3, 5)])
def test_recovers_scipys_bounded_curve(known):
    law = stats.johnsonsb(*known)
    z = np.linspace(-8, 8, 801)
    x, weights = law.ppf(stats.norm.cdf(z)), stats.norm.pdf(z) * 0.02
    mean = weights @ x
    m2, m3, m4 = (weights @ (x - mean) ** k for k in (2, 3, 4))
    fitted = jp.fit_johnson(mean, m2**0.5, m3 / m2**1.5, m4 / m2**2 - 3)
    assert fitted.family == "SB"
    np.testing.assert_allclose(parameters(fitted), known, atol=1e-8)
    np.testing.assert_allclose(fitted.support, law.support(), atol=1e-8)
    inside = law.ppf([0.01, 0.3, 0.5, 0.9])
    np.testing.assert_allclose(fitted.log_prob(inside), law.logpdf(inside), atol=1e-6)
    np.testing.assert_allclose(fitted.cdf(inside), [0.01, 0.3, 0.5, 0.9], atol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_recovers_a_lognormal_and_its_mirror_image(sign):
    law = stats.lognorm(0.7, loc=2, scale=3)
    skew, kurtosis = law.stats("sk")
    fitted = jp.fit_johnson(sign * law.mean(), law.std(), sign * skew, kurtosis)
    assert fitted.family == "SL"
    np.testing.assert_allclose(parameters(fitted), sign * np.array([0, 1 / 0.7, 2, 3]), atol=1e-9)
    np.testing.assert_allclose(fitted.support, sorted([2 * sign, np.inf * sign]))


def test_recovers_a_normal():
    fitted = jp.fit_johnson(3, 2, 0, 0)
    assert fitted.family == "SN"
    np.testing.assert_allclose(fitted.from_normal(Z), 3 + 2 * Z, atol=1e-12)


@pytest.mark.parametrize("skew", [0, 1e-5, -0.3, 1, -2, 7, -20, 100])
def test_every_possible_skewness_and_kurtosis_is_met(skew):
    least, line = skew**2 - 2, lognormal_kurtosis(skew)
    unit = max(1, line)
    bounded = [least + gap * max(1, least) for gap in (1e-7, 1e-3, 0.1)]
    bounded += [(least + line) / 2, line - 1e-3 * unit, line - 1e-7 * unit]
    unbounded = [line + gap * unit for gap in (1e-7, 0.1, 1000)]
    for kurtosis in bounded + unbounded:
        fitted = jp.fit_johnson(1, 2, skew, kurtosis)
        assert fitted.family == ("SB" if kurtosis < line else "SU")
        np.testing.assert_allclose(moments_of(fitted), [1, 2, skew, kurtosis], 1e-8, 1e-8)
        np.testing.assert_allclose([fitted.mean, fitted.std], [1, 2], rtol=1e-10)
        gamma, delta, loc, scale = parameters(fitted)
        curve = loc + scale * CURVES[fitted.family]((Z - gamma) / delta)
        rounding = 4 * np.spacing(abs(loc))  # of `curve` itself, when the lower bound is far away
        np.testing.assert_allclose(fitted.from_normal(Z), curve, 1e-8, 1e-8 + rounding)


def test_a_rare_step_keeps_its_deviation():
    fitted = jp.fit_johnson(0, 1, 1e5, 1e10 - 1.99)
    np.testing.assert_allclose(moments_of(fitted), [0, 1, 1e5, 1e10], 1e-8, 1e-8)


def test_a_near_two_point_curve_has_the_correlations_of_a_coin():
    coin = jp.fit_johnson(0, 1, 0, -2 + 1e-6)
    implied = jp.implied_corr([coin, stats.norm()], [[1, 0.5], [0.5, 1]])
    np.testing.assert_allclose(implied[0, 1], 0.5 * np.sqrt(2 / np.pi), atol=1e-6)


@pytest.mark.float32
@pytest.mark.parametrize("shape", [(2, 3), (0, -1.99), (1, 1.8293), (-1, 5), (1e-4, 0)])
def test_passes_through_jit_in_float32(shape):
    fitted = jp.fit_johnson(10, 2, *shape)
    x = np.asarray(jax.jit(lambda m: m.sample(0, 100_000))(fitted), np.float64)
    assert fitted.support[0] <= x.min() and x.max() <= fitted.support[1]
    np.testing.assert_allclose([x.mean(), x.std(), stats.skew(x)], [10, 2, shape[0]], atol=0.1)


def test_bad_moments_are_refused():
    with pytest.raises(ValueError, match=r"No distribution has skewness 1 .* two-point"):
        jp.fit_johnson(0, 1, 1, -1)
    with pytest.raises(ValueError, match="`std` must be positive and finite; got -1"):
        jp.fit_johnson(0, -1, 0, 0)
    with pytest.raises(ValueError, match="`excess_kurtosis` must be at most"):
        jp.fit_johnson(0, 1, 0, 1e99)
    with pytest.raises(TypeError, match="cannot take traced moments"):
        jax.grad(lambda skew: jp.fit_johnson(0, 1, skew, 3).mean)(1.0)
