"""Whole pipelines under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp
from jaxpoly import families

L, E = stats.lognorm(1), np.e


def derivatives(function, x, order):
    """Compiled together: the function at each x, and its derivatives."""

    def with_one_more(so_far):
        def run(t):
            (last, earlier), slope = jax.value_and_grad(so_far, has_aux=True)(t)
            return slope, [*earlier, last]

        return run

    def stacked(t):
        return function(t), []

    for _ in range(order):
        stacked = with_one_more(stacked)
    highest, lower = jax.jit(lambda x: jax.lax.map(stacked, x))(jnp.asarray(x))
    return [*lower, highest]


@pytest.mark.parametrize("tolerance", [1e-8, pytest.param(2e-5, marks=pytest.mark.float32)])
def test_two_lognormals_to_third_order(tolerance):
    target = np.array([-0.3, 0, 0.5])
    slope = (E - 1) / (1 + target * (E - 1))
    found = derivatives(lambda rho: jp.normal_corr([L, L], rho)[0, 1], target, 3)
    assert_allclose(
        found, [np.log1p(target * (E - 1)), slope, -(slope**2), 2 * slope**3], rtol=tolerance
    )


@pytest.mark.parametrize("kind", ["pearson", "kendall"])
def test_two_coins_near_their_bound(kind):
    coin, target = stats.bernoulli(0.5), np.array([-0.9, 0, 0.3, 0.8])
    angle = np.pi / 2 * target
    found = derivatives(lambda rho: jp.normal_corr([coin, coin], rho, kind=kind)[0, 1], target, 2)
    assert_allclose(found[0], np.sin(angle), atol=1e-6)
    assert_allclose(
        found[1:], [np.pi / 2 * np.cos(angle), -(np.pi**2) / 4 * np.sin(angle)], atol=5e-4
    )


@pytest.mark.parametrize(("kind", "slope"), [("spearman", np.pi / 3), ("kendall", np.pi / 2)])
def test_rank_correlations_at_the_identity(kind, slope):
    def loss(corr):
        return jp.RandomVector([L, L], corr, kind=kind).normal_corr[0, 1]

    assert_allclose(jax.grad(loss)(jnp.eye(2)), [[0, slope / 2], [slope / 2, 0]])


def test_matching_in_the_marginals_parameters():
    def found(p):
        marginals = [families.LogNormal(0, p[0]), families.LogNormal(1, p[1])]
        return jp.normal_corr(marginals, p[2])[0, 1]

    def exact(p):
        return jnp.log1p(p[2] * jnp.sqrt(jnp.prod(jnp.expm1(p[:2] ** 2)))) / (p[0] * p[1])

    p = jnp.array([0.5, 1.0, 0.4])
    assert_allclose(jax.jit(jax.hessian(found))(p), jax.jit(jax.hessian(exact))(p), rtol=1e-6)


def loss(p, throw=True):
    marginals = {"gamma": families.Gamma(p[0]), "beta": families.Beta(p[1], 3.0), "fixed": L}
    rv = jp.RandomVector(marginals, {("gamma", "beta"): p[2], ("beta", "fixed"): 0.2}, throw=throw)
    x = rv.sample(0, 500)
    return jnp.mean(jnp.sin(x.sum(axis=1))) + rv.log_prob(jnp.array([1.0, 0.5, 2.0]))


def test_one_jit_around_everything():
    p = np.array([2.0, 1.5, 0.0])
    direction = np.array([0.3, -0.5, 0.7])
    value_and_grad = jax.value_and_grad(loss)
    (value, slope), (_, bend) = jax.jit(lambda p: jax.jvp(value_and_grad, (p,), (direction,)))(p)
    # Concrete parameters take another path altogether: adaptive tables, built in NumPy.
    step = 2e-3
    around = np.array([loss(p + k * step * direction) for k in (-1, 0, 1)])
    assert_allclose(value, around[1], atol=1e-6)
    assert_allclose(slope @ direction, (around[2] - around[0]) / (2 * step), atol=2e-5)
    assert_allclose(bend @ direction, np.diff(around, 2)[0] / step**2, rtol=2e-3)


@pytest.mark.float32
def test_throw_false_spoils_only_the_bad_members():
    points = jnp.array([[2, 1.5, 0.3], [-1, 1.5, 0.3], [2, 1.5, -0.99], [2, 1.5, 1.5], [3, 2, 0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda p: loss(p, throw=False))))(points)
    assert np.isnan(values[1:4]).all() and np.isnan(slopes[1:4]).any(axis=1).all()
    assert_allclose(values[::4], [loss(np.asarray(p)) for p in points[::4]], atol=2e-3)
    assert np.isfinite(slopes[::4]).all()


def test_errors_under_jit_name_their_cause():
    @jax.jit
    def draw(sigma, df, rho):
        skewed = families.LogNormal(0, sigma)
        marginals = {"a": skewed, "b": skewed, "c": families.Pareto(df)}
        return jp.RandomVector(marginals, rho).sample(0, 3)

    assert np.isfinite(draw(1.0, 9.0, 0.2)).all()
    for arguments, message in [
        ((-1.0, 9.0, 0.2), "'a': LogNormal needs `sigma`"),
        ((1.0, 1.5, 0.2), "'c' has no finite variance"),
        ((1.0, 9.0, 1.2), "'a' and 'b' have an entry.*outside"),
        ((1.0, 9.0, -0.4), "'a' and 'b' have a target correlation outside"),
        ((1.0, 9.0, -0.33), "R_Z.*not positive semidefinite"),
    ]:
        with pytest.raises(Exception, match=message):
            draw(*arguments).block_until_ready()


def test_a_singular_matrix_refuses_a_gradient():
    slope = jax.jit(
        jax.grad(lambda rho: jp.RandomVector([L, L], rho, kind="normal").sample(0, 3).sum())
    )
    assert np.isfinite(slope(0.9999))
    with pytest.raises(Exception, match="singular"):
        slope(1.0).block_until_ready()


def test_a_vector_as_the_carry_of_a_scan():
    def step(rv, key):
        return rv, rv.sample(key, 4)

    rv = jp.RandomVector([L, families.Weibull(2.0), stats.poisson(2)], 0.3)
    keys = jax.random.split(jax.random.key(0), 3)
    after, draws = jax.lax.scan(step, rv, keys)
    assert_allclose(draws[2], rv.sample(keys[2], 4))
    assert_allclose(after.report().pairs[0][2:], rv.report().pairs[0][2:])


def test_steps_have_a_zero_pathwise_gradient():
    def sums(rho):
        return (
            jp.RandomVector([L, stats.poisson(2), L], rho, kind="normal").sample(0, 50).sum(axis=0)
        )

    with pytest.warns(jp.JaxpolyWarning, match="jump"):
        slopes = jax.jacfwd(sums)(0.3)
    assert slopes[1] == 0 and slopes[2] != 0


def test_traced_polynomials_take_the_nearest_root():
    def root(curvature):
        x = jp.polynomial([-curvature, 0.5**0.5, curvature])
        return jp.normal_corr([x, x], -0.08)[0, 1], jp.corr_bounds([x, x])[0][0, 1]

    assert_allclose(jax.jit(root)(0.5), [-0.2, -0.125], atol=1e-9)
