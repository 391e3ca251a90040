"""Vectors whose correlation is given by loadings."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp

N = stats.norm()
LOADINGS = np.array([[0.6, 0.3], [0.5, -0.7], [-0.3, 0.4], [0.0, 0.0]])
X = np.array([[0.3, -1.2, 2.0, 0.5], [1.0, 0.2, -0.4, -3.0]])


def matrix(loadings):
    return np.where(np.eye(len(loadings)), 1, loadings @ loadings.T)


def vector(loadings, marginal=N, **options):
    return jp.RandomVector(
        [marginal] * len(loadings), jp.Factors(loadings), kind="normal", **options
    )


def test_density_and_normals_against_the_whole_matrix():
    rv, whole = vector(LOADINGS), matrix(LOADINGS)
    root = np.c_[LOADINGS, np.diag(np.sqrt(1 - (LOADINGS**2).sum(axis=1)))]
    assert_allclose(rv.corr, whole)
    assert_allclose(rv.log_prob(X), stats.multivariate_normal(cov=whole).logpdf(X))
    assert_allclose(rv.to_normal(X), X @ np.linalg.pinv(root).T, atol=1e-9)
    assert_allclose(rv.from_normal(np.eye(6)), root.T, atol=1e-9)
    assert_allclose([pair.achieved for pair in rv.report().pairs], whole[np.triu_indices(4, 1)])
    with pytest.raises(ValueError, match=r"\(..., 6\).*share come first"):
        rv.from_normal(X)


@pytest.mark.parametrize("first_row", [[0.6, 0.3], [0.6, 0.8]])
def test_conditioning_against_the_schur_complement(first_row):
    loadings = np.r_[[first_row], LOADINGS[1:]]
    whole, rest = matrix(loadings), vector(loadings).condition({"x0": 1.5})
    covariance = whole[1:, 1:] - np.outer(whole[0, 1:], whole[0, 1:])
    spread = np.array([m.std for m in rest.marginals])
    assert_allclose([m.mean for m in rest.marginals], 1.5 * whole[0, 1:], atol=1e-8)
    assert_allclose(rest.corr * np.outer(spread, spread), covariance, atol=1e-8)


def test_a_wide_vector_is_conditioned_without_a_table_for_each_variable():
    loadings = np.random.default_rng(0).uniform(0, 0.6, (30_000, 2))
    rv = vector(loadings)
    rest, pull = rv.condition({"x0": 2.0}), loadings[1:] @ loadings[0]
    pair = rest.select(["x7", "x29999"])
    assert_allclose([m.mean for m in pair.marginals], 2 * pull[[6, -1]], atol=1e-8)
    x = rest.from_normal(np.zeros(30_001))
    assert_allclose(x, 2 * pull, atol=1e-8)
    assert_allclose(rest.log_prob(x), rv.log_prob(np.r_[2, x]) - N.logpdf(2), rtol=1e-9)
    assert_allclose(rest.to_frame(x).iloc[0], x)
    assert len(rv.report().pairs) > 900
    with pytest.raises(ValueError, match="select"):
        _ = rv.corr


def test_a_wide_conditioned_vector_is_conditioned_again_reported_and_saved(tmp_path):
    loadings, laws = np.linspace(0.3, 0.8, 3000), [stats.lognorm(1), stats.bernoulli(0.1)]
    rv = jp.RandomVector([N, N, *laws * 1499], jp.Factors(loadings), kind="normal")
    rest = rv.condition({"x0": 2.0}).condition({"x1": -1.0})
    # The one factor, given two noisy readings of it.
    gains = loadings[:2] / (1 - loadings[:2] ** 2)
    variance = 1 / (1 + gains @ loadings[:2])
    centre = loadings[2:] * variance * (gains @ [2.0, -1.0])
    spread = np.sqrt(1 - loadings[2:] ** 2 * (1 - variance))
    rows = np.array([row[1:3] for row in rest.report().marginals])
    lognormal = stats.lognorm(spread[::2], scale=np.exp(centre[::2]))
    assert_allclose(rows[::2].T, [lognormal.mean(), lognormal.std()], rtol=1e-8)
    chances = N.sf((N.isf(0.1) - centre[1::2]) / spread[1::2])
    assert_allclose(rows[1::2, 0], chances, rtol=1e-8)
    assert_allclose(rest.probability({"x2999": 1}), chances[-1], rtol=1e-8)

    rest.save(tmp_path / "rest.json")
    assert (jp.load(tmp_path / "rest.json").sample(0, 8) == rest.sample(0, 8)).all()
    assert (tmp_path / "rest.json").stat().st_size < 1e6


@pytest.mark.parametrize("df", [None, 4])
def test_defaults_given_the_economy_are_vasiceks(df):
    economy = jp.Factors(np.full(50, 0.6), names=["economy"])
    book = jp.RandomVector([stats.bernoulli(0.05)] * 50, economy, kind="normal", df=df)

    def chance(scale=1.0):
        threshold = N.isf(0.05) if df is None else stats.t(df).isf(0.05)
        return N.sf((threshold * scale - 0.6 * 2.0) / 0.8)

    expected = chance() if df is None else stats.chi2(df).expect(lambda x: chance((x / df) ** 0.5))
    mean, stderr = book.given({"economy": 2.0}).expect(jnp.mean, 0, 2**14)
    assert abs(mean - expected) < 4 * stderr < 0.01
    assert_allclose(book.probability({"economy": (2, None)}), N.sf(2))
    if df is None:
        assert_allclose(book.condition({"economy": 2.0}).marginals[7].mean, expected, rtol=1e-6)
    else:
        with pytest.raises(ValueError, match="factors alone"):
            book.given({"economy": 2.0, "x0": 1})


def test_the_names_of_factors_are_checked_and_follow_their_columns():
    loadings = pd.DataFrame({"rates": [0.1, 0.2], "oil": [0.5, 0.6]})
    assert_allclose(jp.Factors(loadings, names=["oil", "rates"]).loadings, [[0.5, 0.1], [0.6, 0.2]])
    with pytest.raises(ValueError, match="a name for each factor"):
        jp.Factors(loadings, names=["oil"])
    with pytest.raises(ValueError, match="both a factor and a variable"):
        jp.RandomVector([N, N], jp.Factors([0.5, 0.5], names=["x1"]), kind="normal")


def test_changing_the_users_arrays_later_changes_nothing():
    loadings, df = np.array([0.5, 0.5]), np.array(4.0)
    factors = jp.Factors(loadings)
    loadings[0] = 0
    rv = jp.RandomVector([N, N], factors, kind="normal", df=df)
    df += 1
    assert (rv.corr[0, 1], rv.df) == (0.25, 4)


def test_variables_with_no_noise_of_their_own():
    with pytest.raises(ValueError, match="singular"):
        vector(np.array([1.0, 1.0, 0.5])).log_prob(np.zeros(3))
    with pytest.raises(ValueError, match="contradict"):
        vector(np.array([1.0, 1.0, 0.5])).condition({"x0": 1.0, "x1": 2.0})
    one = np.r_[[[0.6, 0.8]], LOADINGS[1:]]
    expected = stats.multivariate_normal(cov=matrix(one)).logpdf(X)
    assert_allclose(vector(one).log_prob(X), expected, rtol=1e-8)


def test_labelled_loadings_are_aligned():
    factors = jp.Factors(pd.DataFrame(LOADINGS, list("abcd")))
    rv = jp.RandomVector(dict.fromkeys("dcba", N), factors, kind="normal")
    assert_allclose(rv.corr, matrix(LOADINGS[::-1]))
    assert jp.RandomVector([N] * 4, factors, kind="normal").names == tuple("abcd")


def test_bad_loadings_are_refused():
    for loadings, message in [([0.5, 1.1], "'x1' sum to 1.21"), ([np.nan, 0.1], "'x0' sum to nan")]:
        with pytest.raises(ValueError, match=message):
            vector(loadings)
    with pytest.raises(ValueError, match='kind="normal"'):
        jp.RandomVector([N] * 4, jp.Factors(LOADINGS))
    with pytest.raises(ValueError, match="4 rows, but there are 3"):
        jp.RandomVector([N] * 3, jp.Factors(LOADINGS), kind="normal")
    with pytest.raises(Exception, match="'x1' exceed 1"):
        jax.jit(lambda x: vector(x).corr)(jnp.array([0.5, 1.1])).block_until_ready()


def test_saving(tmp_path):
    rv = vector(LOADINGS)
    rv.save(tmp_path / "factors.json")
    assert (jp.load(tmp_path / "factors.json").sample(0, 16) == rv.sample(0, 16)).all()


@pytest.mark.float32
def test_the_gradient_of_joint_defaults_in_the_loadings():
    def both(loadings):
        rv = vector(loadings, stats.bernoulli(0.5))
        return rv.expect(lambda x: x[0] * x[1], 0, 2**16).mean

    # P(both) = 1/4 + asin(ab) / 2π. The score of one draw has a deviation under 1.
    slope = np.array([0.5, 0.6]) / (2 * np.pi * np.sqrt(1 - 0.3**2))
    assert_allclose(jax.jit(jax.grad(both))(jnp.array([0.6, 0.5])), slope, atol=4 / 2**8)


@pytest.mark.float32
@pytest.mark.run_bound
def test_the_losses_of_a_large_portfolio():
    d, n = 100_000, 1024
    rv = vector(np.full(d, 0.2**0.5), stats.bernoulli(0.01))
    mean, stderr = rv.expect(lambda x: jnp.array([x.mean(), (x.sum() > 5000).astype(float)]), 0, n)
    assert np.all(abs(mean - np.array([0.01, 0.027931380])) < 4 * stderr)


def test_a_constant_is_no_obstacle_to_the_gradient_of_draws():
    laws = [jp.marginal(4.0), jp.marginal(N)]

    def draw(loading):
        rv = jp.RandomVector(laws, jp.Factors(loading * np.ones(2)), kind="normal")
        return rv.sample(0, 8)

    # The normal is loading · factor + √(1 - loading²) · noise, so two loadings reveal both parts.
    noise = draw(0.0)[:, 1]
    factor = (draw(0.8)[:, 1] - 0.6 * noise) / 0.8
    with warnings.catch_warnings(action="error"):
        slopes = jax.jit(jax.jacfwd(draw))(0.6)
    assert (slopes[:, 0] == 0).all()
    assert_allclose(slopes[:, 1], factor - 0.6 / 0.8 * noise, atol=1e-7)


def test_two_derivatives_of_the_density_are_those_of_the_normal_law():
    x, normal = np.array([0.3, -1.0, 0.8]), jp.marginal(N)
    loadings = np.array([[0.5, 0.2], [0.1, -0.6], [0.7, 0.3]])

    def ours(loadings):
        return jp.RandomVector([normal] * 3, jp.Factors(loadings), kind="normal").log_prob(x)

    def closed_form(loadings):
        corr = jnp.fill_diagonal(loadings @ loadings.T, 1.0, inplace=False)
        return jax.scipy.stats.multivariate_normal.logpdf(x, np.zeros(3), corr)

    for derivative in (jax.grad, jax.hessian):
        expected = derivative(closed_form)(loadings)
        assert_allclose(jax.jit(derivative(ours))(loadings), expected, atol=1e-7)
