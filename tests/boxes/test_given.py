"""`sample(..., given=...)`, against truncated laws and against filtering plain draws."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp
from jaxpoly._marginals.discrete import of_labels

N, COIN, ROWS = stats.norm(), stats.bernoulli(0.5), 40_000


def vector(corr=0.6, df=None, **laws):
    return jp.RandomVector(dict.fromkeys("abc", N) | laws, corr, kind="normal", df=df)


def assert_mean(x, expected):
    x = np.asarray(x, float)
    assert np.all(abs(x.mean(axis=0) - expected) <= 4 * x.std(axis=0) / len(x) ** 0.5 + 1e-9)


def assert_follows(x, law):
    assert stats.kstest(np.asarray(x, float), law.cdf).pvalue > 1e-4


def test_a_discrete_value_moves_the_others():
    x = vector(a=COIN).sample(0, ROWS, given={"a": 1})
    assert_mean(x, [1, 0.478731, 0.478731])
    assert_follows(x[:, 1], stats.skewnorm(0.75))


@pytest.mark.float32
def test_a_range_of_one_in_1e33_is_drawn_exactly_in_real_units():
    x = np.asarray(vector(a=stats.norm(2e11, 1e10)).sample(0, ROWS, given={"a": (3.2e11, None)}))
    z = (x[:, 0] - 2e11) / 1e10
    assert_follows(z, stats.truncnorm(12, np.inf))
    assert_follows(x[:, 1] - 0.6 * z, stats.norm(0, 0.8))


def test_a_rare_corner_has_the_mean_of_tallis_formula():
    x = vector(-0.3).sample(0, ROWS, given={"a": (5, None), "b": (5, None)})
    z = 5 + (np.arange(30_000) + 0.5) * 1e-4
    density = N.pdf(z) * N.sf((5 + 0.3 * z) / 0.91**0.5)
    mean = z @ density / density.sum()
    assert_mean(x, [mean, mean, -0.6 / 0.7 * mean])


@pytest.mark.parametrize("df", [None, 3])
def test_ranges_of_any_sort_agree_with_filtered_draws(df):
    rv = vector(df=df, a=stats.poisson(3), b=jp.mixture([0.0, stats.expon()], [0.4, 0.6]))
    x = np.asarray(rv.sample(0, ROWS, given={"a": (2.5, 5), "b": (None, 0.5)}))
    plain = np.asarray(rv.sample(1, 10 * ROWS))
    plain = plain[(plain[:, 0] >= 2.5) & (plain[:, 0] <= 5) & (plain[:, 1] <= 0.5)]
    assert set(x[:, 0]) == {3, 4, 5}
    for ours, filtered in zip(x.T, plain.T, strict=True):
        assert stats.ks_2samp(ours, filtered).pvalue > 1e-4


@pytest.mark.parametrize("law", [stats.t(3), jp.mixture([50.0, stats.t(3)], [1e-9, 1 - 1e-9])])
def test_a_value_under_the_t_copula_widens_the_others(law):
    rv = vector(df=3, a=law, b=stats.t(3))
    x, given = rv.sample(0, ROWS, given={"a": -40.0}), stats.t(4, -24, 0.8 * (1603 / 4) ** 0.5)
    assert_array_equal(x[:, 0], -40)
    assert_follows(x[:, 1], given)
    x = rv.sample(0, ROWS, given={"a": -40.0, "b": (30, None)})
    assert_follows(given.sf(x[:, 1]) / given.sf(30), stats.uniform())


def test_perfectly_dependent_variables_share_their_ranges():
    x = vector(1.0).sample(0, ROWS, given={"a": (3, None), "b": (None, 3.01)})
    assert_follows(x[:, 2], stats.truncnorm(3, 3.01))
    for given in ({"a": (3, None), "b": (None, 2)}, {"a": 1, "b": 2}, {"a": 1, "b": (2, 3)}):
        with pytest.raises(ValueError, match=r"'a', 'b' .*probability 0"):
            vector(1.0).sample(0, 10, given=given)


def test_independent_variables_have_no_limit():
    rv = jp.RandomVector([stats.expon()] * 300)
    x = rv.sample(0, 100, given=dict.fromkeys(rv.names[1:], (30, None)) | {"x0": 2.0})
    assert_array_equal(x[:, 0], 2)
    assert_follows(np.ravel(x[:, 1:]), stats.expon(30))


def test_many_variables_with_factors_are_served_also_after_condition():
    loadings = np.linspace(0.6, 0.8, 5000)
    rv = jp.RandomVector([N] * 5000, jp.Factors(loadings), kind="normal")
    rest, mean = rv.condition({"x0": 2.0}), 1.2 * loadings[[1, -1]]
    cov = np.outer(*[loadings[[1, -1]]] * 2) * 0.64 + np.diag(1 - loadings[[1, -1]] ** 2)
    pull = stats.truncnorm((4 - mean[1]) / cov[1, 1] ** 0.5, np.inf).mean() / cov[1, 1] ** 0.5
    for x in (
        rv.sample(0, 256, given={"x0": 2.0, "x4999": (4, None)})[:, 1:],
        rest.sample(0, 256, given={"x4999": (4, None)}),
    ):
        assert_mean(np.asarray(x)[:, [0, -1]], mean + cov[1] * pull)
    point = np.r_[mean[0], np.full(4997, np.inf), mean[1]]
    rho = cov[0, 1] / np.diag(cov).prod() ** 0.5
    assert_allclose(rest.cdf(point), 0.25 + np.arcsin(rho) / (2 * np.pi), atol=1e-5)


def test_labels_stand_for_their_codes():
    rv = vector(a=jp.discrete({"low": 0.3, "mid": 0.4, "high": 0.3}))
    assert_array_equal(rv.sample(0, 9, given={"a": "high"}), rv.sample(0, 9, given={"a": 2}))
    assert set(rv.to_frame(rv.sample(0, 99, given={"a": ("mid", None)}))["a"]) == {"mid", "high"}
    with pytest.raises(ValueError, match="Did you mean 'high'"):
        rv.sample(0, 9, given={"a": "hihg"})
    with pytest.raises(ValueError, match="use `given`"):
        rv.condition({"a": "high"})


def test_labels_that_are_numbers_are_never_taken_for_codes():
    rv = vector(a=of_labels([1, 2, 3], [0.3, 0.4, 0.3]))
    assert set(rv.to_frame(rv.sample(0, 9, given={"a": 1}))["a"]) == {1}
    with pytest.raises(ValueError, match="whose labels are 1, 2, 3"):
        rv.sample(0, 9, given={"a": 0})
    with pytest.raises(TypeError, match="could be a code"):
        jax.jit(lambda a: rv.sample(0, 9, given={"a": a}))(1)


@pytest.mark.parametrize(
    "given",
    [{"a": 0.5}, {"a": (0.2, 0.8)}, {"b": -1}, {"b": (None, 0)}, {"b": (2, 1)}, {"b": np.nan}],
)
def test_a_condition_of_probability_0_is_refused_by_name(given):
    with pytest.raises(ValueError, match=f"{next(iter(given))!r} .*probability 0"):
        vector(a=COIN, b=stats.expon()).sample(0, 10, given=given)


def test_what_is_not_served_is_refused_with_the_way_out():
    rv = vector(a=COIN)
    with pytest.raises(ValueError, match="use `given`"):
        rv.condition({"a": 1})
    with pytest.raises(ValueError, match='Use method="random"'):
        rv.sample(0, 8, given={"a": 1, "b": (0, None)}, method="sobol")
    with pytest.raises(TypeError, match="range as a tuple"):
        rv.sample(0, 8, given={"a": [0, 1]})


def test_a_key_keeps_its_draws_in_a_longer_run_and_under_jit():
    rv, given = vector(), {"b": (1.0, 2.0), "a": (2.0, None)}
    x = rv.sample(0, 9000, given=given)
    assert_allclose(rv.sample(0, 50, given=given), x[:50], rtol=1e-12)
    traced = jax.jit(lambda key, given: rv.sample(key, 50, given=given))
    assert_allclose(traced(0, given), x[:50], atol=1e-6)
    assert rv.sample(0, 0, given=given).shape == (0, 3)


def test_gradients_are_right_or_refused():
    rv = vector()

    def mean(given):
        return rv.sample(0, 4096, given=given)[:, 2].mean()

    slopes = jax.jit(jax.grad(mean))({"a": 0.0, "b": (0.0, None)})
    # Given a, b has deviation 0.8, and c has weight 0.375 on each.
    assert_allclose(slopes["b"][0], 0.375 * 2 / np.pi, atol=0.006)
    assert_allclose(slopes["a"], 0.375 * (1 + 0.6 * (1 - 2 / np.pi)), atol=0.004)
    with pytest.raises(Exception, match="come by rejection"):
        jax.block_until_ready(jax.grad(mean)({"a": (0.0, None), "b": (0.0, None)}))


def test_the_probability_of_values_labels_and_ranges():
    grade = jp.discrete({"low": 0.5, "mid": 0.3, "high": 0.2})
    rv = jp.RandomVector({"grade": grade, "count": stats.poisson(2), "size": N})
    asked = {"size": (None, 1.0), "count": (1, 2.5), "grade": ("mid", None)}
    assert_allclose(rv.probability(asked), 0.5 * stats.poisson(2).pmf([1, 2]).sum() * N.cdf(1))
    assert [rv.probability(x) for x in ({}, {"size": 0.3}, {"count": 1.5})] == [1, 0, 0]
    given = rv.given({"size": 0.3, "grade": ("mid", "high")})
    assert_allclose(given.probability({"size": (0, 1), "grade": "high"}), 0.4)
    assert given.probability({"size": (1, None)}) == given.probability({"grade": "low"}) == 0
    for bad in ((2, 1), np.nan):
        with pytest.raises(ValueError, match="'size' is NaN, or is a range"):
            rv.probability({"size": bad})


def test_conditions_add_up():
    rv = vector()
    twice = rv.given({"a": (0, 3), "b": 1.0}).given({"a": (1, None), "b": (0, None)})
    assert_array_equal(twice.sample(0, 8), rv.sample(0, 8, given={"a": (1, 3), "b": 1.0}))
    with pytest.raises(ValueError, match="contradicts the old"):
        twice.given({"b": 2.0})
