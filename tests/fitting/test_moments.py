"""Fleishman's cubic and Headrick's quintic."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import special, stats

import jaxpoly as jp

CUMULANTS = ("skewness", "excess_kurtosis", "fifth_cumulant", "sixth_cumulant")
OTHER_CUBIC_ROOT = {(0.5, 0), (0.6, 4.5), (1, 16.4), (2, 7)}
OTHER_QUINTIC_ROOT = {"Uniform", "Weibull_a6b10", "Gamma_a10b10", "Rayleigh_a0.5msqrt0.5pi"}
CHI_SQUARED_8 = [3.0, 2.0, 1.0, 1.5, 3.0, 7.5]  # moved and scaled
CUBICS = [(0.0, -1), (0, 0), (0, 20), (0.5, 0), (0.6, 4.5), (1, 0.5), (1, 16.4), (2, 7), (3, 15)]
QUINTICS = [
    (0, 0, 0, 0),
    (0, -1.2, 0, 48 / 7),  # uniform
    (0, 3, 0, 30),  # Laplace
    (0, 2, 0, 80),  # t(7)
    (8**0.5, 12, 48 * 2**0.5, 480),  # χ²(1)
    (-0.84816, 0.221, 1.90681, -5.82779),  # beta(4, 1.25)
    (0.63111, 0.24509, -0.31314, -0.86829),  # Rayleigh
    (2.81106, 14.82857, 130.20816, 1808.89959),  # Pareto(10)
]


def fit(p):
    return jp.fit_moments(*p[:4], **dict(zip(("fifth", "sixth"), p[4:], strict=False)))


def fit_and_warnings(cumulants):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return np.asarray(fit([0, 1, *cumulants]).coefficients), caught


def cumulants_of(a):
    """Exactly, from E[Z^2k] = (2k - 1)!!."""

    def moment(order):
        even = (Polynomial(a) ** order).coef[::2]
        return even[0] + even[1:] @ special.factorial2(2 * np.arange(1, len(even)) - 1)

    m1, m2, m3, m4, m5, m6 = map(moment, range(1, 7))
    return np.array([m1, m2, m3, m4 - 3, m5 - 10 * m3, m6 - 15 * m4 - 10 * m3**2 + 30])[: len(a)]


def chance_of_falling(a):
    z = np.linspace(-16, 16, 32001)
    return stats.norm.pdf(z[Polynomial(a).deriv()(z) < 0]).sum() * 1e-3


@pytest.mark.parametrize("order", ["third_order", "fifth_order"])
def test_published_coefficients_are_found_or_bettered(reference, order):
    for row in json.loads((reference / "power_method.json").read_text())[order]:
        cumulants = [row[name] for name in CUMULANTS if name in row]
        a, caught = fit_and_warnings(cumulants)
        np.testing.assert_allclose(cumulants_of(a), [0, 1, *cumulants], rtol=1e-11, atol=1e-11)
        published = row["coefficients_refined"]
        if tuple(cumulants) in OTHER_CUBIC_ROOT or row.get("name") in OTHER_QUINTIC_ROOT:
            assert chance_of_falling(a) < chance_of_falling(published), row
            assert len(caught) == (chance_of_falling(a) > 0), row
        else:
            np.testing.assert_allclose(a, published, atol=1e-10, err_msg=str(row))
            assert len(caught) == (not row["monotone"]), row


@pytest.mark.parametrize("degree", [3, 5])
def test_a_monotone_root_is_found_where_there_is_one(degree):
    rng = np.random.default_rng(degree)
    for _ in range(20):
        halves = rng.normal(size=(2, degree // 2 + 1)) * [1, 0.5, 0.1][: degree // 2 + 1]
        rising = sum(Polynomial(half) ** 2 for half in halves).integ()
        rising -= cumulants_of(rising.coef)[0]
        cumulants = cumulants_of(rising.coef / np.sqrt(cumulants_of(rising.coef)[1]))
        a = np.asarray(fit(cumulants).coefficients)
        np.testing.assert_allclose(cumulants_of(a), cumulants, rtol=1e-9, atol=1e-9)


def test_known_cubics_are_recovered():
    np.testing.assert_allclose(jp.fit_moments(5, 2, 0, 0).coefficients, [5, 2, 0, 0], atol=1e-14)
    b, c, d = 0.904758, 0.147211, 0.023861
    np.testing.assert_allclose(jp.fit_moments(0, 1, 1, 2).coefficients, [-c, b, c, d], atol=1e-6)
    np.testing.assert_allclose(jp.fit_moments(0, 1, -1, 2).coefficients, [c, b, -c, d], atol=1e-6)


def test_a_turn_is_reported():
    message = r"turns at z = -2\.253 and z = 2\.253, with probability 0\.024 beyond.*fit_johnson"
    with pytest.warns(jp.JaxpolyWarning, match=message):
        flat = jp.fit_moments(0, 1, 0, -1)
    np.testing.assert_allclose(flat.coefficients, [0, 1.221010, 0, -0.080158], atol=1e-6)


def test_the_stated_limit_is_the_true_one():
    with pytest.warns(jp.JaxpolyWarning, match="not monotone"):
        jp.fit_moments(0, 1, 2, 5.1517)
    with pytest.raises(ValueError, match=r"at least 5\.1516\d+, not 5\.1516\."):
        jp.fit_moments(0, 1, 2, 5.1516)


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        ([0, 1, 2, 3], r"skewness 2 needs excess kurtosis of at least 5\.1516.*fit_johnson"),
        ([0, 1, 0, -1.2], r"at least -1\.151"),
        ([0, 1, 0, 1e300], r"at most 101\.38"),
        ([0, 1, -7, 90], r"skewness of at least -6\.48"),
        ([0, 1, 0, 0, 0, -5], "No quintic.*sixth cumulant of at least"),
        ([0, 1, 2, 1], "No distribution has skewness 2 and excess kurtosis 1.* = 2"),
        ([0, 1, 0, 0, 0, -7], "No distribution.*`sixth` must exceed -6"),
        ([0, 0, 0, 0], "`std` must be positive and finite; got 0"),
        ([0, 1, np.nan, 0], "`skew` must be finite; got nan"),
        ([0, 1, 0, 0, 0], "`sixth` is missing"),
        ([0, 1, [0, 1], 0], "`skew` must be one number"),
    ],
)
def test_bad_moments_are_refused(moments, message):
    with pytest.raises(ValueError, match=message):
        fit(moments)


def value(p):
    return fit(list(p)).from_normal(1.3)


def differences(function, p, step):
    rows = [(function(p + e) - function(p - e)) / (2 * step) for e in step * np.eye(len(p))]
    return np.array(rows)


@pytest.mark.parametrize("point", [[3.0, 2.0, 1.0, 2.0], CHI_SQUARED_8])
def test_two_derivatives_agree_with_differences(point):
    p, gradient = np.array(point), jax.jit(jax.grad(value))
    np.testing.assert_allclose(gradient(p), differences(value, p, 1e-5), atol=1e-8)
    second = differences(gradient, p, 1e-5)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(p), second, atol=1e-7)


def test_gradient_at_the_normal_is_cornish_fisher():
    z = 1.3
    expected = [1, z, (z**2 - 1) / 6, (z**3 - 3 * z) / 24]
    np.testing.assert_allclose(jax.grad(value)(jnp.array([0.0, 1, 0, 0])), expected, atol=1e-13)


@pytest.mark.float32
@pytest.mark.parametrize("cumulants", [CUBICS, QUINTICS], ids=["cubic", "quintic"])
def test_traced_float32_finds_the_same_roots(cumulants):
    traced = jax.jit(jax.vmap(lambda k: fit([0, 1, *k]).coefficients))(jnp.array(cumulants))
    assert traced.dtype == jnp.float32
    np.testing.assert_allclose(traced, [fit_and_warnings(k)[0] for k in cumulants], atol=2e-4)


@pytest.mark.float32
def test_the_gradient_holds_in_float32():
    z = 1.3
    expected = [1, z, (z**2 - 1) / 6, (z**3 - 3 * z) / 24]
    gradient = jax.jit(jax.grad(value))(jnp.array([0.0, 1, 0, 0]))
    np.testing.assert_allclose(gradient, expected, atol=1e-6)


def test_traced_failures_raise_or_give_nan():
    with pytest.raises(Exception, match="No cubic"):
        jax.block_until_ready(jax.jit(jax.grad(value))(jnp.array([0.0, 1, 2, 3])))

    def first(kurtosis):
        vector = jp.RandomVector([jp.fit_moments(0, 1, 2, kurtosis)], throw=False)
        return vector.from_normal(jnp.zeros(1))[0]

    program = jax.jit(jax.vmap(first)).lower(jnp.zeros(3))
    assert "callback" not in program.as_text()
    medians = program.compile()(jnp.array([10.0, 3.0, 1.0]))
    np.testing.assert_allclose(medians, [-0.20345, np.nan, np.nan], atol=1e-5)
