"""PWM and percentile matching beyond the paper's own examples, and the safe tails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import ndtr

import jaxpoly as jp

GAMMA_SAMPLE = np.random.default_rng(1).gamma(3, size=2000)
WHOLE_LINE = np.concatenate([[-1000, -100], np.linspace(-40, 40, 8001), [100, 1000]])


def test_pwm_of_distributions_are_the_known_ones():
    r = np.arange(20)
    assert_allclose(jp.pwm(stats.uniform(), 20), 1 / (r + 2), rtol=1e-11)
    assert_allclose(jp.pwm(stats.expon(), 20), np.cumsum(1 / (r + 1)) / (r + 1), rtol=1e-11)


def test_pwm_of_a_sample_is_the_unbiased_estimator():
    x = np.sort(GAMMA_SAMPLE[:40])
    expected = [
        sum(math.comb(i, r) / math.comb(39, r) * x[i] for i in range(40)) / 40 for r in range(20)
    ]
    assert_allclose(jp.pwm(GAMMA_SAMPLE[:40].tolist(), 20), expected, rtol=1e-11)


def test_pwm_matrix_against_adaptive_quadrature():
    matrix = jp.pwm_matrix(19)
    for r, k in [(0, 18), (19, 0), (7, 12), (19, 19)]:
        expected = integrate.quad(
            lambda z, r=r, k=k: ndtr(z) ** r * z**k * stats.norm.pdf(z),
            -15,
            15,
            points=[0],
            epsrel=1e-13,
        )
        assert_allclose(matrix[r, k], expected[0], rtol=1e-11)


def test_a_fit_has_the_moments_of_its_sample():
    fit = jp.fit_pwm(GAMMA_SAMPLE, 7, tails="raw")
    assert_allclose(jp.pwm_matrix(7) @ fit.coefficients, jp.pwm(GAMMA_SAMPLE, 8), rtol=1e-12)


def test_percentiles_of_a_sample_against_polyfit():
    probs = np.linspace(0.01, 0.99, 30)
    expected = np.polyfit(stats.norm.ppf(probs), np.quantile(GAMMA_SAMPLE, probs), 5)[::-1]
    assert_allclose(
        jp.fit_percentiles(GAMMA_SAMPLE, 5, probs=probs).coefficients, expected, atol=1e-11
    )


@pytest.mark.parametrize(
    "dist",
    [
        stats.uniform(),
        stats.expon(),
        stats.beta(2, 2),
        stats.lognorm(1),
        stats.t(5),
        stats.gumbel_r(),
        stats.weibull_max(2),
    ],
    ids=lambda dist: dist.dist.name,
)
@pytest.mark.parametrize(
    ("fit", "degree"),
    [(jp.fit_pwm, 3), (jp.fit_pwm, 11), (jp.fit_pwm, 19), (jp.fit_percentiles, 19)],
)
def test_safe_tails_rise_inside_the_support(dist, fit, degree):
    safe, raw = fit(dist, degree), fit(dist, degree, tails="raw")
    x = np.asarray(safe.from_normal(WHOLE_LINE))
    low, high = dist.support()
    assert np.all(x[1:] >= x[:-1]) and low <= x.min() and x.max() <= high
    assert np.all(np.diff(safe.from_normal(np.linspace(-5, 5, 1001))) > 0)
    trusted = np.linspace(-1, 1, 101) * (2.5 if degree > 3 else 0.5)
    assert_allclose(safe.from_normal(trusted), raw.from_normal(trusted), rtol=0, atol=1e-10)
    if degree > 3:
        assert_allclose(safe.std, dist.std(), rtol=2e-3)


def test_raw_tails_are_the_papers_polynomial():
    raw = jp.fit_percentiles(stats.uniform(), 19, alpha=1e-3, tails="raw")
    assert_allclose(raw.from_normal(-5.5), np.polyval(raw.coefficients[::-1], -5.5))
    assert abs(raw.from_normal(-5.5)) > 100
    assert_allclose(raw.std, 0.374, atol=5e-4)


@pytest.mark.parametrize("degree", [1, 3, 5, 9])
@pytest.mark.parametrize("sign", [1, -1])
def test_safe_tails_keep_a_samples_sign(degree, sign):
    x = np.asarray(jp.fit_pwm(sign * GAMMA_SAMPLE, degree).from_normal(WHOLE_LINE))
    assert np.all(np.isfinite(x)) and np.all(sign * x >= 0) and np.all(x[1:] >= x[:-1])


@pytest.mark.parametrize("fit", [jp.fit_pwm, jp.fit_percentiles])
def test_fits_under_jit_vmap_and_grad(fit):
    samples = GAMMA_SAMPLE.reshape(2, -1)

    def summary(sample):
        marginal = fit(sample, 4)
        return marginal.std + marginal.from_normal(jnp.array([-4.0, 0.5, 4.0])).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(summary)))(samples)
    assert_allclose(values, [summary(sample) for sample in samples], rtol=1e-10)
    step = 1e-6 * np.sin(samples[0])
    difference = (summary(samples[0] + step) - summary(samples[0] - step)) / 2
    assert_allclose(slopes[0] @ step, difference, rtol=1e-5)


@pytest.mark.float32
def test_set_up_is_as_accurate_in_float32():
    a = jp.fit_pwm(stats.beta(2, 2), 11).coefficients
    assert a.dtype == np.float32 and not jax.config.jax_enable_x64
    assert_allclose(a[11], -3.18228357e-8, rtol=2e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.fit_pwm([1.0, np.nan, 3, 4, 5], 2), "1 of the sample's 5 values.*index 1"),
        (lambda: jp.fit_pwm([1.0, 2, 3], 5), "degree 5 needs at least 6.*only 3"),
        (lambda: jp.fit_pwm([0.0, 1] * 50, 3), "only 2"),
        (lambda: jp.fit_pwm([], 1), "only 0"),
        (lambda: jp.fit_pwm(np.ones((3, 3)), 1), r"shape \(3, 3\)"),
        (lambda: jp.fit_pwm(GAMMA_SAMPLE[:25], 19), "cannot carry"),
        (lambda: jp.fit_pwm(stats.cauchy(), 3), "no finite mean"),
        (lambda: jp.fit_pwm(stats.poisson(3), 3), "point masses"),
        (lambda: jp.fit_pwm(stats.norm(), 0), "at least 1"),
        (lambda: jp.fit_pwm(stats.norm(), 60), "at most 23"),
        (lambda: jp.fit_pwm(stats.norm(), 3, tails="clip"), "'safe', 'raw'"),
        (lambda: jp.fit_percentiles(GAMMA_SAMPLE[:50]), "a sample of 50"),
        (lambda: jp.fit_percentiles(stats.norm(), 5, probs=[0.1, 0.5]), "only 2"),
        (lambda: jp.fit_percentiles(stats.norm(), 1, probs=[0, 0.5]), "strictly between"),
        (lambda: jp.fit_percentiles(stats.norm(), alpha=0.2), "alpha"),
        (lambda: jp.pwm([1.0, 2.0], 3), "at least 3 values"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_nan_in_a_traced_sample_is_an_error():
    fit = jax.jit(lambda x: jp.fit_pwm(x, 2, tails="raw").coefficients)
    with pytest.raises(Exception, match="NaN or infinite"):
        fit(jnp.array([1, 2, jnp.nan, 4])).block_until_ready()


def test_a_poor_fit_to_a_sample_warns():
    with pytest.warns(jp.JaxpolyWarning, match="misses the sample by"):
        jp.fit_pwm(np.r_[GAMMA_SAMPLE, GAMMA_SAMPLE + 50], 1)
