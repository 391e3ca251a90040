"""Raw polynomials, which need not be monotone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp


def test_a_square_is_chi_squared():
    square, law, x = jp.polynomial([0, 0, 1]), stats.chi2(1), np.array([-1, 0.01, 1, 9])
    assert_allclose([square.mean, square.std], [1, np.sqrt(2)])
    assert_allclose(square.cdf(x), law.cdf(x), atol=1e-12)
    assert_allclose(square.log_prob(x), law.logpdf(x), atol=1e-10)
    assert_allclose(square.icdf([0.1, 0.9]), law.ppf([0.1, 0.9]), rtol=1e-9)
    assert_allclose(square.support, [0, np.inf], atol=1e-15)
    assert stats.kstest(np.asarray(square.sample(0, 50_000)), law.cdf).pvalue > 1e-3


def test_to_normal_keeps_to_the_central_rise():
    cubic, z = jp.polynomial([0, 1.22101, 0, -0.080158]), np.linspace(-2.1, 2.1, 9)
    assert_allclose(cubic.to_normal(cubic.from_normal(z)), z, atol=1e-10)


def test_a_vector_samples_the_polynomial_itself():
    fit = jp.fit_pwm(stats.gamma(3), 19, tails="raw")
    z = np.linspace(-4, 4, 801)
    through_vector = jp.RandomVector([fit]).from_normal(z[:, None])[:, 0]
    assert_allclose(through_vector, np.polyval(fit.coefficients[::-1], z), rtol=1e-9)


def test_a_constant():
    assert np.all(jp.polynomial([2.5]).sample(0, 10) == 2.5)
    assert jp.polynomial([2.5, 0]).std == 0


def test_gradient_in_the_coefficients():
    slope = jax.grad(lambda a: jp.polynomial(a).std ** 2)(np.array([1.0, 2.0, 3.0]))
    assert_allclose(slope, [0, 4, 12])


@pytest.mark.parametrize("coefficients", [[], [[1, 2]], [0, np.nan]])
def test_bad_coefficients(coefficients):
    with pytest.raises(ValueError, match="coefficients"):
        jp.polynomial(coefficients)


def test_the_upper_tail_counts_both_branches():
    square, x = jp.polynomial([0, 0, 1]), np.array([0.5, 4.0, 30.0])
    assert_allclose(square.sf(x), stats.chi2(1).sf(x), rtol=1e-8)
    assert_allclose(square.isf(stats.chi2(1).sf(x)), x, rtol=1e-7)
