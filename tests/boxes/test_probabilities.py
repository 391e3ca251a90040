"""`cdf`, and `log_prob` with point masses, against closed forms and one-factor quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpoly as jp
from jaxpoly._boxes import lattice, probability

N, COIN = stats.norm(), stats.bernoulli(0.5)
LOADINGS = np.linspace(-0.4, 0.9, 20)


def normals(d, corr, **options):
    return jp.RandomVector([N] * d, corr, kind="normal", **options)


def one_factor(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def by_quadrature(loadings, high, df=None):
    """P(Z ≤ high) for normal scores with one factor, by sums over it and over the t's scale."""
    factor, scales, weights = np.arange(-14, 14, 0.05)[:, None], np.ones(1), np.ones(1)
    if df:
        high, scales = stats.t.ppf(N.cdf(high), df), np.exp(np.arange(-16, 2, 0.1))
        weights = 0.1 * scales * stats.chi.pdf(scales, df, scale=df**-0.5)
    each = special.ndtr(
        (scales[:, None, None] * high - loadings * factor) / (1 - loadings**2) ** 0.5
    )
    return weights @ each.prod(axis=-1) @ N.pdf(factor[:, 0]) * 0.05


def orthant(rho):
    return 0.25 + np.arcsin(rho) / (2 * np.pi)


@pytest.mark.parametrize("df", [None, 1, 4])
def test_orthants_follow_the_arcsine_rule(df):
    assert_allclose(normals(2, 0.5, df=df).cdf([0, 0]), 1 / 3, atol=1e-6)
    assert_allclose(normals(20, 0.5, df=df).cdf(np.zeros(20)), 1 / 21, atol=1e-4)


@pytest.mark.parametrize("df", [None, 3])
def test_twenty_variables_are_right_in_the_body_and_far_in_the_tail(df):
    rv = normals(20, one_factor(LOADINGS), df=df)
    body, tail = np.linspace(2.5, 0.5, 20), np.linspace(-2, -5, 20)
    assert_allclose(rv.cdf(body), by_quadrature(LOADINGS, body, df), atol=1e-4)
    assert_allclose(rv.cdf(tail), by_quadrature(LOADINGS, tail, df), rtol=0.01)
    assert rv.cdf(tail) == rv.cdf([tail, tail - 1])[0]


def test_batches_take_bounds_infinities_and_nan():
    rv = jp.RandomVector([stats.expon(), stats.poisson(3)], 0.4)
    x = [[[np.inf, 2.5], [1, np.inf], [np.inf, np.inf]], [[0, 2], [1, -1], [np.nan, 1]]]
    expected = [[stats.poisson.cdf(2, 3), 1 - np.exp(-1), 1], [0, 0, np.nan]]
    assert_allclose(rv.cdf(x), expected, atol=1e-6)
    assert rv.cdf(np.zeros((0, 2))).shape == rv.log_prob(np.zeros((0, 2))).shape == (0,)


def test_only_dependent_variables_that_are_bounded_count_towards_the_limit():
    d = 20_000
    assert_allclose(normals(d, None).cdf(np.full(d, 4.0)), N.cdf(4) ** d, rtol=1e-6)
    rv, x = normals(d, jp.Factors(np.full(d, 0.5**0.5))), np.full(d, np.inf)
    x[[5, 77, -1]] = 0
    assert_allclose(rv.cdf(x), 1 / 4, atol=1e-4)
    with pytest.raises(ValueError, match=r"20,000 dependent variables.*limit is 100"):
        rv.cdf(np.zeros(d))


def test_singular_matrices_give_the_limits():
    assert_allclose(normals(2, 1.0).cdf([0.3, -0.2]), N.cdf(-0.2), rtol=1e-4)
    assert_allclose(normals(2, -1.0).cdf([[1, 0.5], [1, -2]]), [N.cdf(1) - N.cdf(-0.5), 0], 1e-4)
    angles = np.array([0, 0.7, 1.5, 2])  # a wedge of the plane
    rv = normals(4, np.cos(angles[:, None] - angles))
    assert_allclose(rv.cdf(np.zeros(4)), (np.pi - 2) / (2 * np.pi), atol=1e-4)
    # The third is minus the scaled sum of the others, so the box is a small triangle, or empty.
    rv = normals(3, -0.5)
    area = 3 * 3**0.5 * 0.001**2
    assert_allclose(rv.cdf([[0.001] * 3, [-0.1] * 3]), [area / (2 * np.pi), 0], rtol=0.01)


def test_a_missed_tolerance_is_a_warning(monkeypatch):
    monkeypatch.setattr(lattice, "_ROUNDS", 1)
    with pytest.warns(jp.JaxpolyWarning, match="`cdf` is not sure to be within"):
        normals(20, 0.5).cdf(np.ones(20))


@pytest.mark.parametrize("df", [None, 3])
def test_masses_sum_to_the_marginals(df):
    laws = [COIN, stats.binom(3, 0.2), jp.discrete({0.1: 0.3, 7: 0.7})]
    rv = jp.RandomVector(laws, 0.6, kind="normal", df=df)
    masses = np.exp(rv.log_prob(list(itertools.product([0, 1], range(4), [0.1, 7]))))
    assert_allclose(masses.reshape(2, 4, 2).sum(axis=(0, 2)), laws[1].pmf(range(4)), atol=1e-4)
    assert_allclose(
        rv.log_prob([[0.5, 1, 7], [0, 4, 7], [0, np.nan, 7]]), [-np.inf, -np.inf, np.nan]
    )
    coins = jp.RandomVector([COIN] * 2, 0.6, kind="normal", df=df)
    assert_allclose(np.exp(coins.log_prob([[1, 1], [0, 1]])), orthant(np.array([0.6, -0.6])), 1e-4)


def test_perfectly_dependent_counts_have_masses_but_densities_are_refused():
    rv = jp.RandomVector([COIN, stats.bernoulli(0.2)], 1.0, kind="normal")
    assert_allclose(np.exp(rv.log_prob([[0, 0], [1, 0], [1, 1], [0, 1]])), [0.5, 0.3, 0.2, 0], 1e-4)
    rv = jp.RandomVector([COIN, N], 1.0, kind="normal")
    assert_allclose(rv.log_prob([[1, 0.5], [0, 0.5]]), [N.logpdf(0.5), -np.inf])
    with pytest.raises(ValueError, match="singular"):
        jp.RandomVector([COIN, N, N], 1.0, kind="normal").log_prob([1, 0.5, 0.5])


def test_mixed_values_have_a_density_times_a_probability():
    z = np.array([-9.0, 0.3, 2])
    x = np.c_[np.ones(3), z]
    rv = jp.RandomVector([COIN, N], 0.6, kind="normal")
    assert_allclose(rv.log_prob(x), N.logpdf(z) + N.logcdf(0.75 * z), atol=1e-5)
    t = -np.sign(z) * stats.t.ppf(N.cdf(-abs(z)), 4)
    expected = N.logpdf(z) + stats.t.logcdf(0.75 * t * np.sqrt(5 / (4 + t**2)), 5)
    rv = jp.RandomVector([COIN, N], 0.6, kind="normal", df=4)
    assert_allclose(rv.log_prob(x), expected, atol=1e-3)


def test_a_variable_with_a_point_mass_is_discrete_there_and_continuous_elsewhere():
    rain = jp.mixture([0.0, stats.expon()], [0.5, 0.5])
    rv, z = jp.RandomVector([rain, N], 0.6, kind="normal"), N.isf(0.5 * np.exp(-2))
    wet = np.log(0.5) - 2 + N.logpdf((1 - 0.6 * z) / 0.8) - np.log(0.8)
    assert_allclose(rv.log_prob([[0, 1], [2, 1]]), [N.logpdf(1) + N.logcdf(-0.75), wet], atol=1e-5)


def test_tables_with_labels_are_read_by_name():
    laws = {"demand": jp.discrete({"low": 0.5, "high": 0.5}), "flag": COIN}
    rv = jp.RandomVector(laws, 0.6, kind="normal")
    table = pd.DataFrame({"flag": [0, 0], "demand": ["low", "high"]})
    assert_allclose(np.exp(rv.log_prob(table)), orthant(np.array([0.6, -0.6])), 1e-5)
    assert_allclose(rv.cdf({"flag": 0, "demand": "low"}), orthant(0.6), 1e-5)
    with pytest.raises(ValueError, match=r"'hihg' for 'demand'.*Did you mean 'high'"):
        rv.cdf({"flag": 0, "demand": "hihg"})


def test_a_vector_that_does_not_exist_gives_nan_without_throw():
    rv = jp.RandomVector([COIN, N], 0.99, throw=False)
    assert np.isnan([rv.cdf([0, 0]), rv.log_prob([0, 0])]).all()
    assert np.isnan(rv.sample(0, 4, given={"x0": 1})).all()


def test_many_rows_are_compiled_and_give_the_same_masses(monkeypatch):
    monkeypatch.setattr(probability, "_WORK_PER_BOX", 2**18)
    z = np.linspace(-3, 3, 130)
    rv = jp.RandomVector([COIN, N], 0.6, kind="normal")
    assert_allclose(
        rv.log_prob(np.c_[np.ones(130), z]), N.logpdf(z) + N.logcdf(0.75 * z), atol=1e-5
    )


def test_numpyro_is_not_offered_a_discrete_vector():
    with pytest.raises(ValueError, match=r"'x0' is discrete.*numpyro\.factor"):
        jp.RandomVector([COIN, N], 0.3).to_numpyro()


@pytest.mark.float32
def test_traced_probabilities_and_their_gradients_are_right_in_float32():
    def logged(rho, x):
        return jnp.log(normals(2, rho).cdf(x))

    x = np.array([[0.0, 0], [-6, -7], [1, np.inf], [3.5, 4]])
    slopes = jax.jit(jax.vmap(jax.value_and_grad(logged, (0, 1)), (None, 0)))
    logs, (by_rho, by_x) = slopes(0.5, x)
    p = np.array([by_quadrature(np.full(2, 0.5**0.5), row) for row in x])
    assert_allclose(np.exp(logs), p, rtol=1e-4)
    density = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).pdf(x.clip(max=50))
    assert_allclose(by_rho, density / p, rtol=1e-3, atol=1e-4)
    edge = N.pdf(x) * N.cdf((x[:, ::-1].clip(max=50) - 0.5 * x.clip(max=50)) / 0.75**0.5)
    assert_allclose(by_x, edge / p[:, None], rtol=1e-3, atol=1e-4)
    assert_allclose([logs[-1], *by_x[-1]], [np.log(p[-1]), *edge[-1] / p[-1]], rtol=0.01)


@pytest.mark.float32
def test_a_mixed_likelihood_has_its_gradient():
    def likelihood(rho):
        rv = jp.RandomVector([COIN, N], rho, kind="normal")
        return rv.log_prob(jnp.array([1, -4.0]))

    value, slope = jax.jit(jax.value_and_grad(likelihood))(0.6)
    assert_allclose(value, N.logpdf(4) + N.logcdf(-3), rtol=1e-5)
    assert_allclose(slope, -4 / 0.8**3 * N.pdf(3) / N.cdf(-3), rtol=1e-4)


def beyond_by_quadrature(d, chance, df):
    """P(some variable passes its 1 - chance quantile), with all correlations 0.5."""
    factor, scales = np.arange(-14, 14, 0.05), np.exp(np.arange(-40, 2, 0.05))
    weights = 0.05 * scales * stats.chi.pdf(scales, df, scale=df**-0.5)
    each = special.log_ndtr(2**0.5 * scales[:, None] * stats.t.isf(chance, df) - factor)
    return weights @ -np.expm1(d * each) @ N.pdf(factor) * 0.05


@pytest.mark.parametrize(
    ("d", "chance", "df"), [(5, 1e-8, 3), (2, N.sf(6), 3), (5, 1e-12, 1), (20, 1e-5, 30)]
)
def test_what_a_nearly_certain_event_leaves_is_right(d, chance, df):
    left = 1 - normals(d, 0.5, df=df).cdf(np.full(d, N.isf(chance)))
    assert_allclose(left, beyond_by_quadrature(d, chance, df), rtol=0.01)


def test_nearly_certain_masses_and_singular_boxes_stay_below_one():
    flags = jp.RandomVector([stats.bernoulli(1e-6)] * 3, 0.5, kind="normal", df=3)
    assert_allclose(-flags.log_prob([0, 0, 0]), beyond_by_quadrature(3, 1e-6, 3), rtol=0.01)
    assert_allclose(1 - normals(3, 1.0, df=3).cdf([5, 6, 5]), N.sf(5), rtol=0.01)
    assert_allclose(1 - normals(2, -1.0).cdf([5, 5]), 2 * N.sf(5), rtol=0.01)
    assert normals(2, 0.5, df=1).cdf([30, 30]) == 1


def test_more_rows_than_memory_holds_are_refused_at_once():
    wide = np.broadcast_to(np.float32(0), (10**11, 2))
    for x in (wide, {"x0": np.zeros((10**6, 1)), "x1": np.zeros(10**5)}):
        with pytest.raises(ValueError, match=r"100,000,000,000 rows.*the limit"):
            normals(2, 0.5).cdf(x)
