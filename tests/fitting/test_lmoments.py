"""The polynomial with stated L-moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import special, stats

import jaxpoly as jp

POINT = np.array([10.0, 2.0, 0.1, 0.2])


def lmoments_of(quantile_in_z, count):
    """(l1, l2, tau3, …) by the trapezoidal rule."""
    z = np.linspace(-14, 14, 5601)
    weighted = quantile_in_z(z) * stats.norm.pdf(z) * 0.005
    raw = special.eval_sh_legendre(np.arange(count)[:, None], stats.norm.cdf(z)) @ weighted
    return np.concatenate([raw[:2], raw[2:] / raw[1]])


def test_two_lmoments_give_a_normal():
    np.testing.assert_allclose(jp.fit_lmoments([3, 2]).coefficients, [3, 2 * np.sqrt(np.pi)])


def test_a_normal_is_recovered_without_a_warning():
    tau4 = 30 * np.arctan(np.sqrt(2)) / np.pi - 9
    a = jp.fit_lmoments([0, 1 / np.sqrt(np.pi), 0, tau4]).coefficients
    np.testing.assert_allclose(a, [0, 1, 0, 0], atol=1e-13)


def test_a_polynomial_is_recovered():
    a = [1, 2, 0.3, 0.2, 0.01, 0.005]
    fitted = jp.fit_lmoments(lmoments_of(Polynomial(a), 6))
    np.testing.assert_allclose(fitted.coefficients, a, atol=1e-11)


@pytest.mark.filterwarnings("ignore:.*not monotone")
@pytest.mark.parametrize("degree", [2, 3, 8, 15, 23])
def test_any_degree_has_the_lmoments(degree):
    stated = lmoments_of(lambda z: np.exp(0.5 * z), degree + 1)
    a = np.asarray(jp.fit_lmoments(stated).coefficients)
    np.testing.assert_allclose(lmoments_of(Polynomial(a), degree + 1), stated, atol=1e-10)


def test_a_turn_is_reported():
    with pytest.warns(jp.JaxpolyWarning, match=r"degree 3 .* turns at z = -1\.97.*probability"):
        jp.fit_lmoments([0.5, 1 / 6, 0, 0])


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ([0, 1, -1], "tau3 must lie strictly between -1 and 1, but it is -1"),
        ([0, 1, 0.5, 0], r"tau4 must lie strictly between 0\.0625 and 1"),
        ([0, 1, 0, 0.1, 0.9], "tau5 must lie strictly between"),
        ([0, -1, 0], "L-scale.*must be positive"),
        ([0, 1, np.nan], "must be finite"),
        ([1], "2 to 24 numbers"),
        (np.ones(25), "2 to 24 numbers"),
    ],
)
def test_bad_lmoments_are_refused(stated, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_lmoments(stated)


@pytest.mark.filterwarnings("ignore:.*not monotone")
def test_a_three_point_law_lies_on_the_edge_of_what_is_possible():
    # Its quantile function jumps by 1 at u = 0.3 and by 2 at u = 0.8.
    integrals = [Polynomial(special.sh_legendre(r).coef[::-1]).integ() for r in range(6)]
    raw = np.array([3 * p(1) - p(0.3) - 2 * p(0.8) for p in integrals])
    edge, nudge = np.concatenate([raw[:2], raw[2:] / raw[1]]), 1e-9 * np.eye(6)[5]
    jp.fit_lmoments(edge + nudge)
    with pytest.raises(ValueError, match="tau6"):
        jp.fit_lmoments(edge - nudge)


def value(stated):
    return jp.fit_lmoments(stated).from_normal(1.3)


def differences(function, step=1e-4):
    return (
        np.array([function(POINT + e) - function(POINT - e) for e in step * np.eye(4)]) / step / 2
    )


def test_two_derivatives_agree_with_differences():
    gradient = jax.jit(jax.grad(value))
    np.testing.assert_allclose(gradient(POINT), differences(value), atol=1e-9)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(POINT), differences(gradient), atol=1e-9)


@pytest.mark.float32
def test_value_and_gradient_hold_in_float32():
    result, gradient = jax.jit(jax.value_and_grad(value))(POINT)
    np.testing.assert_allclose(result, value(POINT), rtol=1e-6)
    np.testing.assert_allclose(gradient, differences(value, 0.01), atol=2e-4)


@pytest.mark.float32
def test_a_high_degree_traced_in_float32_is_reported():
    with pytest.warns(jp.JaxpolyWarning, match="at degree 15, rounding spoils it"):
        jax.eval_shape(jp.fit_lmoments, lmoments_of(np.exp, 16))


def test_traced_failures_raise_or_give_nan():
    batch = jnp.array([POINT, [0, 1, 0.5, 0], [0, -1, 0, 0.2]])
    with pytest.raises(Exception, match="No continuous distribution"):
        jax.block_until_ready(jax.jit(value)(batch[1]))

    def first(stated):
        vector = jp.RandomVector([jp.fit_lmoments(stated)], throw=False)
        return vector.from_normal(jnp.array([1.3]))[0]

    np.testing.assert_allclose(jax.jit(jax.vmap(first))(batch), [value(POINT), np.nan, np.nan])
