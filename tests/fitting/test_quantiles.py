"""A marginal through an expert's quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp

PROBS = [0.1, 0.5, 0.9]
POINT = np.array([10.0, 14.0, 25.0, 5.0, 40.0])  # the values, then the bounds
Z = np.linspace(-6, 6, 2401)


@pytest.mark.filterwarnings("ignore:The quantiles .1, 2. are all positive")
@pytest.mark.parametrize("support", [None, (0, None), (-np.inf, 200), (0, 200)])
@pytest.mark.parametrize(
    ("probs", "values"),
    [
        (PROBS, [10, 14, 25]),
        (PROBS, [10, 10.01, 100]),
        ([0.6, 0.7], [1, 2]),
        ([1e-6, 0.05, 0.25, 0.5, 0.75, 0.95, 0.9999], [1, 2, 3, 30, 31, 32, 150]),
    ],
)
def test_meets_the_quantiles_and_rises_inside_the_support(probs, values, support):
    fitted = jp.fit_quantiles(probs, values, support=support)
    np.testing.assert_allclose(fitted.icdf(probs), values, rtol=1e-9)
    np.testing.assert_allclose(fitted.cdf(values), probs, rtol=1e-9)
    low, high = support or (-np.inf, np.inf)
    np.testing.assert_array_equal(fitted.support, [low, high or np.inf])
    x = np.asarray(fitted.from_normal(Z))
    assert np.all(np.diff(x) > 0) and low < x[0] and x[-1] < (high or np.inf)


@pytest.mark.parametrize(
    ("law", "support"),
    [
        (stats.norm(3, 2), (-np.inf, np.inf)),
        (stats.lognorm(1.5, scale=4), (0, np.inf)),
        (stats.johnsonsb(0.5, 1.2, 2, 3), (2, 5)),
    ],
)
@pytest.mark.parametrize("probs", [[0.1, 0.8], [0.05, 0.3, 0.5, 0.99]])
def test_known_laws_are_recovered(law, support, probs):
    fitted = jp.fit_quantiles(probs, law.ppf(probs), support=support)
    np.testing.assert_allclose(law.cdf(fitted.from_normal(Z)), stats.norm.cdf(Z), atol=1e-10)
    np.testing.assert_allclose([fitted.mean, fitted.std], [law.mean(), law.std()], rtol=1e-8)


def test_many_quantiles_follow_their_source():
    law, probs = stats.gamma(2), np.arange(1, 100) / 100
    fitted = jp.fit_quantiles(probs, law.ppf(probs), support=(0, None))
    between = probs[:-1] + 0.005
    np.testing.assert_allclose(law.cdf(fitted.icdf(between)), between, atol=1e-4)


def test_the_density_has_no_step_and_no_kink_at_a_quantile():
    fitted = jp.fit_quantiles(PROBS, POINT[:3])
    for x in POINT[:3]:
        before, at, after = fitted.log_prob(x + np.array([-1e-3, 0, 1e-3]))
        np.testing.assert_allclose((after - at) / 1e-3, (at - before) / 1e-3, atol=2e-3)


def test_the_pairs_may_come_in_any_order():
    fitted = jp.fit_quantiles([0.5, 0.9, 0.1], [14, 25, 10])
    np.testing.assert_allclose(fitted.icdf(PROBS), [10, 14, 25])


@pytest.mark.parametrize(
    ("probs", "values", "support", "message"),
    [
        ([0.5], [1], None, "at least 2"),
        (PROBS, [1, 2], None, "same length"),
        ([10, 50, 90], [1, 2, 3], None, "Divide percentages by 100"),
        ([0, 0.5, 1], [1, 2, 3], None, "as `support="),
        ([0.1, 0.1], [1, 2], None, "must all differ"),
        (PROBS, [3, 2, 1], None, r"must rise strictly.*\[3, 2, 1\].*1 - p"),
        (PROBS, [1, 1, 2], None, "must rise strictly"),
        (PROBS, [1, np.nan, 2], None, "must be finite"),
        (PROBS, [0, 1, 2], (0, None), r"strictly inside `support` \(0, inf\)"),
        (PROBS, [1, 2, 3], (5, 0), "low < high"),
        (PROBS, [1, 2, 3], 0, "must be a pair"),
        ([0.59, 0.895, 0.8951], [1, 2, 5], (0, 6), "too uneven"),
    ],
)
def test_bad_quantiles_are_refused(probs, values, support, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_quantiles(probs, values, support=support)


def fit(p, bounds):
    return jp.fit_quantiles(PROBS, p[:3], support=(*p[3 : 3 + bounds], None, None)[:2])


def differences(function, step):
    return (
        np.array([function(POINT + e) - function(POINT - e) for e in step * np.eye(5)]) / step / 2
    )


def summary(fitted):
    return fitted.mean + fitted.std + fitted.from_normal(jnp.array([-2.0, 0.4])).sum()


def test_traced_values_and_bounds_are_met_and_differentiated():
    def outputs(p):
        fitted = fit(p, 2)
        return jnp.append(fitted.icdf(PROBS), summary(fitted))

    result, jacobian = jax.jit(
        lambda p: jax.vmap(lambda e: jax.jvp(outputs, (p,), (e,)))(jnp.eye(5))
    )(POINT)
    np.testing.assert_allclose(result[0], [*POINT[:3], summary(fit(POINT, 2))], rtol=1e-9)
    np.testing.assert_allclose(jacobian[:, :3], np.eye(5, 3), atol=1e-9)
    expected = differences(lambda p: summary(fit(p, 2)), 1e-4)
    np.testing.assert_allclose(jacobian[:, 3], expected, atol=1e-7)


def value(p):
    return fit(p, 1).from_normal(jnp.array([-2.0, 0.4])).sum()


def test_the_second_derivative_agrees_with_differences():
    def along(t):
        return value(POINT + t * np.array([1, -0.5, 2, 0.7, 0]))

    expected = (along(1e-3) - 2 * along(0.0) + along(-1e-3)) / 1e-6
    np.testing.assert_allclose(jax.jit(jax.hessian(along))(0.0), expected, atol=1e-6)


@pytest.mark.float32
def test_quantiles_and_gradient_hold_in_float32():
    def loss(p):
        fitted = fit(p, 0)
        return summary(fitted), fitted.icdf(PROBS)

    gradient, met = jax.jit(jax.grad(loss, has_aux=True))(POINT)
    np.testing.assert_allclose(met, POINT[:3], rtol=1e-6)
    np.testing.assert_allclose(gradient, differences(lambda p: summary(fit(p, 0)), 0.02), atol=1e-3)


def test_traced_failures_raise_or_give_nan():
    batch = jnp.array([[1.0, 2, 4], [1, 3, 2]])
    fitted = jax.jit(jax.vmap(lambda values: jp.fit_quantiles(PROBS, values)))(batch)

    def median(marginal):
        return jp.RandomVector([marginal], throw=False).from_normal(jnp.zeros(1))[0]

    np.testing.assert_allclose(jax.jit(jax.vmap(median))(fitted), [2, np.nan])
    with pytest.raises(Exception, match="must rise strictly"):
        jax.block_until_ready(jax.jit(jax.vmap(lambda marginal: marginal.mean))(fitted))
    with pytest.raises(TypeError, match="`probs` cannot be traced"):
        jax.jit(lambda probs: jp.fit_quantiles(probs, [1, 2, 3]))(jnp.array(PROBS))
