"""Vectors with Student's t copula."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpoly as jp
from jaxpoly._sampling import designs
from jaxpoly._sampling.keys import checked_key, key_words, words

LAWS = {"loss": stats.lognorm(1), "rate": stats.norm(), "share": stats.beta(2, 3)}
LOADINGS = np.array([[0.6, 0.3], [0.5, -0.7], [-0.3, 0.4]])
MATRIX = np.where(np.eye(3), 1, LOADINGS @ LOADINGS.T)
X = np.array([[0.7, -1.2, 0.4], [30.0, 0.0, 0.01], [1e-3, 6.0, 0.9]])
FORMS = {
    "dense": (MATRIX, MATRIX),
    "factors": (jp.Factors(LOADINGS), MATRIX),
    "identity": (None, np.eye(3)),
}
each_form = pytest.mark.parametrize(("corr", "matrix"), FORMS.values(), ids=FORMS)


def vector(corr=MATRIX, df=4.0, laws=LAWS):
    return jp.RandomVector(laws, corr, kind="normal", df=df)


def t_of(law, x, df):
    return np.where(law.cdf(x) < 0.5, stats.t.ppf(law.cdf(x), df), stats.t.isf(law.sf(x), df))


def log_density(x, matrix, df):
    columns = list(zip(LAWS.values(), x.T, strict=True))
    t = np.column_stack([t_of(law, column, df) for law, column in columns])
    copula = stats.multivariate_t(shape=matrix, df=df).logpdf(t) - stats.t.logpdf(t, df).sum(axis=1)
    return copula + sum(law.logpdf(column) for law, column in columns)


@pytest.mark.parametrize("df", [1, 4, 300])
def test_the_first_normal_sets_the_scale(df):
    u = np.random.default_rng(0).normal(size=(64, 4)) * np.linspace(0.1, 5, 64)[:, None]
    tail = special.ndtr(-abs(u[:, :1]))
    chi2 = np.where(u[:, :1] > 0, stats.chi2.ppf(tail, df), stats.chi2.isf(tail, df))
    t = u[:, 1:] @ np.linalg.cholesky(MATRIX).T * np.sqrt(df / chi2)
    scores = -np.sign(t) * special.ndtri(stats.t.cdf(-abs(t), df))
    assert_allclose(vector(df=df, laws=[stats.norm()] * 3).from_normal(u), scores, atol=1e-8)


@pytest.mark.parametrize(
    ("form", "method", "df"),
    [("dense", "random", 1), ("factors", "sobol", 4), ("identity", "antithetic", 30)],
)
def test_draws_are_the_design_through_from_normal(form, method, df):
    rv, plan = vector(FORMS[form][0], df), designs.design(method, 64)
    u = designs.normals(plan, key_words(checked_key(0)), words(0), 64, rv._copula.width)
    assert_allclose(rv.sample(0, 64, method=method), rv.from_normal(u.T), rtol=1e-9, atol=1e-10)


@pytest.mark.float32
def test_joint_tails():
    n, levels = 2_000_000, np.array([0.01, 0.001])
    x = np.asarray(vector(0.5, laws=[stats.norm()] * 10).sample(0, n))
    found = [(x[:, :2].min(axis=1) > stats.norm.isf(level)).mean() for level in levels]
    found.append((x.max(axis=1) < stats.norm.ppf(0.01)).mean())
    expected = np.array([2.876784e-3, 2.634932e-4, 1.809922e-4])  # by quadrature
    assert np.all(abs(found - expected) < 4 * np.sqrt(expected / n))


@pytest.mark.float32
def test_a_matched_design_has_the_target():
    x = jp.RandomVector(LAWS, 0.3, df=4).sample(0, 200, method="matched")
    assert_allclose(np.corrcoef(np.asarray(x).T)[np.triu_indices(3, 1)], 0.3, atol=0.005)


@each_form
@pytest.mark.parametrize("df", [1, 4])
def test_density_and_the_way_back(corr, matrix, df):
    rv = vector(corr, df)
    assert_allclose(rv.log_prob(X), log_density(X, matrix, df), atol=1e-6)
    assert rv.log_prob([0.0, 0.0, 0.5]) == -np.inf
    assert_allclose(rv.from_normal(rv.to_normal(X)), X, rtol=1e-7, atol=1e-8)


def test_to_normal_puts_chi_squared_at_its_mean():
    t = np.array([t_of(law, x, 4) for law, x in zip(LAWS.values(), X[0], strict=True)])
    mean = 4 * (4 + 3) / (4 + t @ np.linalg.solve(MATRIX, t))
    assert_allclose(vector().to_normal(X)[0, 0], stats.norm.isf(stats.chi2.cdf(mean, 4)), atol=1e-8)


@pytest.mark.float32
def test_the_density_holds_where_t_is_past_the_floats():
    # Cauchy's t is 1 / (π · tail) there, and the density at (t, t) is (2t²)^(-3/2) / 2π.
    log_t = -stats.norm.logsf(40) - np.log(np.pi)
    copula = -1.5 * np.log(2) - np.log(2 * np.pi) + 2 * np.log(np.pi) + log_t
    found = vector(None, 1, [stats.norm()] * 2).log_prob([40.0, 40.0])
    assert_allclose(found, copula + 2 * stats.norm.logpdf(40), rtol=1e-5)


@each_form
@pytest.mark.parametrize(("df", "value"), [(1, -4.0), (4, 1.5)])
def test_conditioning(corr, matrix, df, value):
    laws = {**LAWS, "share": stats.poisson(3)}
    given = vector(corr, df, laws).condition({"rate": value})
    t, across = t_of(laws["rate"], value, df), matrix[1, [0, 2]]
    spread = np.sqrt((1 - across**2) * (df + t**2) / (df + 1))
    x = np.array([0.01, 1.0, 2.0, 7.0, 12.0])
    for k, name in enumerate(given.names):
        expected = stats.t.cdf(t_of(laws[name], x, df), df + 1, across[k] * t, spread[k])
        assert_allclose(given.marginals[k].cdf(x), expected, atol=1e-8)
    partial = (matrix[0, 2] - across.prod()) / np.sqrt((1 - across**2).prod())
    assert_allclose([given.df, given.normal_corr[0, 1]], [df + 1, partial], atol=1e-12)


def test_a_conditional_density_is_a_ratio_of_densities():
    rv = vector()
    ratio = log_density(X, MATRIX, 4)[0] - rv.select(["share", "rate"]).log_prob(X[0, :0:-1])
    given = rv.condition({"rate": X[0, 1], "share": X[0, 2]})
    assert_allclose(given.log_prob(X[0, :1]), ratio, atol=1e-7)


def test_a_conditioned_vector_knows_its_correlation():
    # With t marginals the values are jointly t, so Pearson's correlation is the partial one.
    given = jp.RandomVector([stats.t(5)] * 3, 0.5, df=5).condition({"x0": 2.0})
    assert_allclose([given.corr[0, 1], given.marginals[0].mean], [1 / 3, 1], atol=1e-7)


def test_report():
    report = vector(0.5).report()
    assert_allclose(report.pairs[0].tail_dependence, 0.2531699951003227)
    assert report.to_dict()["pairs"][0]["tail_dependence"] == report.pairs[0].tail_dependence
    assert "t copula with df 4" in repr(report) and "0.253170" in repr(report)
    assert (vector(df=None).df, vector(df=None).report().pairs[0].tail_dependence) == (None, 0)


@each_form
def test_saving_keeps_the_draws(corr, matrix, tmp_path):
    rv, path = vector(corr, 2.5), tmp_path / "model.json"
    rv.save(path)
    assert_array_equal(jp.load(path).sample(0, 64), rv.sample(0, 64))
    document = json.loads(path.read_text())
    saved = document["dependence"]
    for damage, message in (({"df": 0}, "at least 1"), ({"gaussian": saved}, "`gaussian`")):
        path.write_text(json.dumps({**document, "dependence": saved | damage}))
        with pytest.raises(ValueError, match=message):
            jp.load(path)


def test_gradients_of_the_density_and_of_the_draws():
    def draws(df):
        return vector(df=df).sample(0, 64).prod(axis=1).mean()

    slopes = jax.jit(jax.jacfwd(lambda df: (vector(df=df).log_prob(X), draws(df))))(3.0)
    expected = (log_density(X, MATRIX, 3.001) - log_density(X, MATRIX, 2.999)) / 0.002
    assert_allclose(slopes[0], expected, rtol=1e-5)
    assert_allclose(slopes[1], (draws(3.001) - draws(2.999)) / 0.002, rtol=1e-5)


@pytest.mark.parametrize("corr", [MATRIX, jp.Factors(LOADINGS)])
def test_numpyro_gets_a_bijection(corr):
    transforms = pytest.importorskip("numpyro.distributions.transforms")
    law = vector(corr).to_numpyro()
    transform, u = transforms.biject_to(law.support), np.array([0.3, -1.0, 0.8])
    jacobian = (transform(u + 1e-5 * np.eye(3)) - transform(u - 1e-5 * np.eye(3))) / 2e-5
    found = transform.log_abs_det_jacobian(u, transform(u))
    assert_allclose(found, np.linalg.slogdet(jacobian)[1], atol=1e-6)
    assert_allclose(law.log_prob(X), log_density(X, MATRIX, 4), atol=1e-6)


@pytest.mark.float32
def test_a_credit_portfolio():
    # After Bassamboo, Juneja and Zeevi (2008); the probability is by quadrature.
    deviation = np.sqrt(0.25**2 + 9 * (1 - 0.25**2))
    obligor = stats.bernoulli(stats.t.sf(0.5 * 250**0.5 / deviation, 4))
    rv = vector(jp.Factors(np.full(250, 0.25 / deviation)), 4, [obligor] * 250)
    mean, stderr = rv.expect(lambda x: x.sum() >= 63, 0, 200_000)
    assert abs(mean - 0.008124915) < 4 * stderr < 1e-3


def test_very_many_variables_form_no_matrix():
    d = 200_000
    rv = vector(jp.Factors(np.full(d, 0.5)), 4, [stats.norm()] * d)
    assert rv.condition({"x0": 1.0}).select(["x1", "x2"]).normal_corr[0, 1] == pytest.approx(0.2)
    with pytest.raises(ValueError, match='kind="normal"'):
        jp.RandomVector([stats.norm()] * d, df=4)


def uniforms(df, rows):
    t = stats.multivariate_t(shape=MATRIX, df=df, seed=0).rvs(rows)
    return stats.t.cdf(t, df)


@pytest.mark.parametrize("law", [stats.norm(), stats.poisson(3)])
def test_fit_estimates_df(law):
    # The estimate's standard error is about 0.2, and 0.3 for the counts.
    assert jp.fit(law.ppf(uniforms(4, 6000)), df="fit").df == pytest.approx(4, abs=1)


def test_fit_says_when_the_data_cannot_tell():
    with pytest.warns(jp.JaxpolyWarning, match="cannot tell a t copula from the Gaussian"):
        assert jp.fit(stats.norm.ppf(uniforms(1e6, 500)), df="fit").df is None


def test_fit_finds_the_copulas_own_matrix():
    rv = jp.fit(stats.norm.ppf(uniforms(1, 40_000)), df=1, kind="normal")
    assert_allclose(rv.normal_corr, MATRIX, atol=0.025)  # the scores' own are 0.05 further off
