"""The joint density, conditioning, and NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxpoly as jp

L, N = stats.lognorm(1), stats.norm()
R = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])


def test_log_prob_of_a_multivariate_lognormal():
    rv = jp.RandomVector([L] * 3, R, kind="normal")
    z = np.random.default_rng(0).normal(size=(2, 20, 3)) * np.array([1, 8])[:, None, None]
    expected = stats.multivariate_normal(cov=R).logpdf(z) - z.sum(axis=-1)
    assert_allclose(rv.log_prob(np.exp(z)), expected, rtol=1e-8)
    slope = jax.grad(rv.log_prob)(np.exp(z[0, 0]))
    assert_allclose(slope, (-np.linalg.solve(R, z[0, 0]) - 1) / np.exp(z[0, 0]), rtol=1e-6)


@pytest.mark.parametrize("tolerance", [1e-6, pytest.param(2e-4, marks=pytest.mark.float32)])
def test_log_density_in_the_far_tail(tolerance):
    rv = jp.RandomVector([stats.expon()] * 2, 0.5, kind="normal")
    assert_allclose(rv.log_prob([50.0, 1.0]), -64.298840, rtol=0, atol=tolerance)


def test_log_prob_outside_and_on_the_support():
    rv = jp.RandomVector([stats.expon(), stats.uniform()], 0.5)
    outside = jnp.array([[-1, 0.5], [1, 1.5], [np.inf, 0.5], [0, 0.5]])
    assert np.all(rv.log_prob(outside) == -np.inf)
    assert np.isfinite(jax.vmap(jax.grad(rv.log_prob))(outside)).all()
    assert np.isnan(rv.log_prob([np.nan, 0.5]))
    assert_allclose(
        jp.RandomVector([stats.expon(), stats.uniform()]).log_prob([2, 0]), -2, atol=1e-6
    )


@pytest.mark.parametrize(
    ("marginal", "corr", "message"),
    [
        (jp.polynomial([0, 1, 1]), 0.3, "'b'"),
        (N, 1, "singular"),
    ],
)
def test_no_density(marginal, corr, message):
    with pytest.raises(ValueError, match=f"no joint density.*{message}"):
        jp.RandomVector({"a": N, "b": marginal}, corr).log_prob([0.0, 1.0])


def test_condition_against_the_normal_formulae():
    rv = jp.RandomVector({"a": L, "b": N, "c": L}, R, kind="normal")
    rest = rv.condition({"c": 2.0})
    mean, covariance = R[:2, 2] * np.log(2), R[:2, :2] - np.outer(R[:2, 2], R[:2, 2])
    assert rest.names == ("a", "b")
    assert_allclose(
        [m.mean for m in rest.marginals], [np.exp(mean[0] + covariance[0, 0] / 2), mean[1]]
    )
    x = np.array([1.5, 0.3, 2.0])
    assert_allclose(rest.log_prob(x[:2]), rv.log_prob(x) - L.logpdf(2), atol=1e-7)
    twice = rest.condition({"b": 0.3}).marginals[0]
    assert_allclose(twice.icdf(0.9), rv.condition({"b": 0.3, "c": 2.0}).marginals[0].icdf(0.9))
    drawn = np.asarray(rest.sample(0, 50_000))
    assert stats.kstest(drawn[:, 1], stats.norm(mean[1], covariance[1, 1] ** 0.5).cdf).pvalue > 1e-3


def test_condition_keeps_the_kind_and_allows_discrete_others():
    rv = jp.RandomVector([N, stats.bernoulli(0.5), N], 0.4)
    rest, rho = rv.condition({"x0": 1.0}), float(rv.normal_corr[0, 1])
    assert_allclose(rest.marginals[0].mean, stats.norm.cdf(rho / np.sqrt(1 - rho**2)))
    n = 200_000
    assert abs(np.corrcoef(rest.sample(0, n).T)[0, 1] - rest.corr[0, 1]) < 4 / np.sqrt(n)
    with pytest.raises(Exception, match="cannot be differentiated"):
        jax.grad(lambda x: rv.condition({"x0": x}).marginals[0].mean)(1.0).item()


def test_condition_on_a_perfect_partner():
    assert_allclose(jp.RandomVector([L, L], 1).condition({0: 2.0}).sample(0, 5), 2, rtol=1e-8)
    with pytest.raises(ValueError, match="contradict"):
        jp.RandomVector([N] * 3, {(0, 1): 1}).condition({0: 1.0, 1: 2.0})


def test_condition_is_differentiable_in_the_given_value():
    rv = jp.RandomVector([L, L], 0.6, kind="normal")

    def summary(x):
        rest = rv.condition({"x0": x})
        return jnp.stack([rest.marginals[0].mean, rest.sample(0, 3)[1, 0]])

    # Both are proportional to x^0.6.
    assert_allclose(jax.jit(jax.jacrev(summary))(2.0), 0.6 * summary(2.0) / 2, rtol=1e-7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": -1.0}, "'a' = -1.*support"),
        ({"k": 1.0}, "'k'.*discrete"),
        ({"z": 1.0}, "'z'"),
        ({"a": 1.0, "k": 1.0}, "every"),
    ],
)
def test_bad_conditions(given, message):
    with pytest.raises(ValueError, match=message):
        jp.RandomVector({"a": L, "k": stats.poisson(2)}, 0.3).condition(given)


@pytest.mark.parametrize(
    ("theirs", "scipys"),
    [
        (nd.Gamma(2.0, 0.5), stats.gamma(2, scale=2)),
        (nd.Uniform(1.0, 3.0), stats.uniform(1, 2)),
        (nd.Laplace(300.0, 0.25), stats.laplace(300, 0.25)),
        (nd.Poisson(3.0), stats.poisson(3)),
        (nd.Bernoulli(0.25), stats.bernoulli(0.25)),
    ],
    ids=lambda dist: type(dist).__name__,
)
def test_numpyro_marginals(theirs, scipys):
    marginal, p = jp.marginal(theirs), np.array([1e-6, 0.1, 0.6, 0.999])
    assert_allclose(marginal.icdf(p), scipys.ppf(p), rtol=1e-8)
    assert_allclose(marginal.std, scipys.std(), rtol=1e-8)


def run_nuts(model, draws):
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()


@pytest.mark.standard_promotion
def test_as_a_prior_under_nuts():
    prior = jp.RandomVector([stats.lognorm(1, scale=100), stats.uniform()], 0.6, kind="normal")

    def model():
        x = numpyro.sample("x", prior.to_numpyro())
        numpyro.sample("seen", nd.Normal(jnp.log(x[0] / 100), 1), obs=1.0)

    x = run_nuts(model, 1500)["x"]
    z = np.stack([np.log(x[:, 0] / 100), stats.norm.ppf(x[:, 1])], axis=1)
    effective = numpyro.diagnostics.effective_sample_size(z[None])
    assert np.all(abs(z.mean(axis=0) - [0.5, 0.3]) < 4 * z.std(axis=0) / np.sqrt(effective))
    assert prior.to_numpyro().sample(jax.random.key(0), (4, 5)).shape == (4, 5, 2)


@pytest.mark.standard_promotion
def test_as_a_likelihood_under_nuts():
    marginals, n = [jp.marginal(stats.gamma(2)), jp.marginal(L)], 300
    data = jp.RandomVector(marginals, 0.6, kind="normal").sample(1, n)

    def model():
        rho = numpyro.sample("rho", nd.Uniform(-0.95, 0.95))
        vector = jp.RandomVector(marginals, rho, kind="normal", throw=False)
        with numpyro.plate("rows", n):
            numpyro.sample("x", vector.to_numpyro(), obs=data)

    rho = run_nuts(model, 300)["rho"]
    stderr = (1 - 0.36) / np.sqrt(n * 1.36)
    assert abs(rho.mean() - 0.6) < 4 * stderr and 0.6 * stderr < rho.std() < 1.6 * stderr


@pytest.mark.float32
@pytest.mark.parametrize(
    "options",
    [
        {"corr": [[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]]},
        {"corr": [[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]], "df": 4},
        {"corr": jp.Factors([1, 1, 0.5])},
    ],
)
def test_a_variable_that_the_given_ones_fix_is_a_constant(options):
    rv = jp.RandomVector([stats.norm(), stats.lognorm(1), stats.norm()], kind="normal", **options)
    assert_allclose(rv.condition({0: 1.5}).sample(0, 16)[:, 0], np.exp(1.5), rtol=1e-6)
