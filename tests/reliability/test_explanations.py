"""Design points, β and importances, which must be as right as the probability."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp

N = stats.norm()


@pytest.fixture
def plane():
    return jp.RandomVector([N, N])


def as_simulator(g):
    def run(x):
        return g(np.asarray(x).T)

    def margin(x):
        result = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(run, result, x, vmap_method="expand_dims")

    return margin


@pytest.mark.float32
def test_a_girder_in_newtons_and_millimetres():
    rv = jp.RandomVector([jp.marginal("lognorm", mean=m, std=m / 10) for m in (2.1e5, 3e11, 60)])

    def chance(factor):
        found = rv.failure_probability(
            lambda x: 330 - 5 * x[2] * 6e4**4 / (384 * x[0] * x[1] * factor), 0
        )
        return found.mean, found

    slope, found = jax.grad(chance, has_aux=True)(1.0)
    variance = np.log1p(0.01)  # of each logarithm
    median = 5 * 60 * 6e4**4 / (384 * 2.1e5 * 3e11) * np.exp(variance / 2)
    spread = np.sqrt(3 * variance)
    beta = np.log(330 / median) / spread
    assert found.beta == pytest.approx(beta, abs=2e-3)
    assert_allclose(found.importances, 1 / 3, atol=1e-3)
    assert slope == pytest.approx(-N.pdf(beta) / spread, rel=0.04)


def test_a_slope_that_misleads_gives_no_design_point(plane):
    with pytest.warns(jp.JaxpolyWarning, match="`beta` is NaN"):
        found = plane.failure_probability(lambda x: 5 - x[0] - jnp.round(100 * x[1]) / 100, 0)
    assert np.isnan(found.beta) and not len(found.design_points)
    assert abs(found.mean - N.sf(5 / 2**0.5)) < 3.5 * found.stderr
    assert_allclose(found.importances, 0.5, atol=0.05)


def test_a_beta_that_overstates_the_safety_warns():
    rv = jp.RandomVector([N] * 100)
    with pytest.warns(jp.JaxpolyWarning, match=r"β = 7\.000 overstates"):
        found = rv.failure_probability(lambda x: 7 - x[0] - 0.03 * x[1:] @ x[1:], 0)
    assert "β is no guide" in str(found)


@pytest.mark.parametrize("gap", [-6.0, -0.3, 0.0, 6.0])
def test_beta_and_its_gradient_have_the_sign_of_the_safety(plane, gap):
    def beta(gap):
        return plane.failure_probability(lambda x: gap + x[0] - x[1], 0, 2500).beta

    assert_allclose(jax.value_and_grad(beta)(gap), np.array([gap, 1]) / 2**0.5, atol=1e-3)


@pytest.mark.parametrize("unit", [1.0, 100.0])
def test_importances_at_a_corner_do_not_depend_on_the_units_of_its_faces(plane, unit):
    unit = np.array(unit)
    found = plane.failure_probability(lambda x: jnp.maximum(4 - x[0], unit * (0.5 - x[1])), 0)
    assert_allclose(found.importances, np.array([16, 0.25]) / 16.25, atol=1e-3)


@pytest.mark.parametrize("rho", [0.9, 0.9999, 1.0])
@pytest.mark.parametrize("wrap", [lambda g: g, as_simulator], ids=["jax", "simulator"])
def test_an_unused_variable_has_no_share_however_it_is_correlated(rho, wrap):
    rv = jp.RandomVector([N] * 3, {(0, 2): rho})
    found = rv.failure_probability(wrap(lambda x: 8 - x[0] - 2 * x[1]), 0)
    assert_allclose(found.importances, [0.2, 0.8, 0], atol=0.04)
    assert found.importances[2] < 0.005


def test_an_unused_count_has_no_share_under_a_t_copula():
    loss = stats.lognorm(1, scale=1e7)
    rv = jp.RandomVector([loss, loss, stats.poisson(3)], 0.0, kind="spearman", df=4)
    found = rv.failure_probability(lambda x: 2e8 - x[0] - x[1], 0)
    assert_allclose(found.importances, [0.5, 0.5, 0], atol=0.06)
    assert found.importances[2] < 0.005


def test_too_many_calls_are_refused(plane):
    with pytest.raises(ValueError, match=r"at most 1,?000,?000,?000"):
        plane.failure_probability(lambda x: 3 - x[0], 0, 10**12)


def test_an_index_past_the_end_is_refused(plane):
    with pytest.raises(IndexError, match="`g` reads index 5 of an array of length 2"):
        plane.failure_probability(lambda x: 3 - x[5], 0)
