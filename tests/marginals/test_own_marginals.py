"""A subclass of `Marginal` with only `from_normal`, and marginals as pytrees."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp
from jaxpoly import families

P = np.array([1e-6, 0.1, 0.5, 0.9, 0.999])


class Growth(jp.Marginal):
    sigma: float

    def from_normal(self, z):
        return jnp.exp(self.sigma * z)


class Capped(jp.Marginal):
    cap: float

    def from_normal(self, z):
        return 2 * jax.nn.sigmoid(z)

    @property
    def support(self):
        return 0, self.cap


def test_it_has_every_member():
    ours, exact = Growth(0.5), stats.lognorm(0.5)
    x = exact.ppf(P)
    assert_allclose([ours.mean, ours.std, *ours.support], [exact.mean(), exact.std(), 0, np.inf])
    assert_allclose([ours.icdf(P), ours.isf(P)], [x, exact.isf(P)], rtol=1e-8)
    assert_allclose([ours.cdf(x), ours.sf(x)], [P, 1 - P], rtol=1e-7)
    assert_allclose(ours.log_prob(x), exact.logpdf(x), atol=1e-6)


def test_it_is_matched_sampled_and_saved(tmp_path):
    rv = jp.RandomVector({"own": Growth(1.0), "scipy": stats.lognorm(1)}, 0.5)
    assert_allclose(rv.normal_corr[0, 1], np.log1p(0.5 * np.expm1(1)), atol=1e-8)
    x = np.asarray(rv.sample(0, 10_000))
    assert stats.kstest(x[:, 0], stats.lognorm(1).cdf).pvalue > 1e-3
    rv.save(tmp_path / "model.json")
    assert_allclose(jp.load(tmp_path / "model.json").sample(0, 10_000), x, rtol=1e-12)


def test_gradients_reach_its_fields():
    def summary(marginal):
        return jnp.stack([marginal.mean, marginal.log_prob(2.0)])

    slopes = jax.jit(jax.jacfwd(summary))(Growth(0.5))
    assert_allclose(slopes.sigma, [0.5 * np.exp(0.125), -2 + 8 * np.log(2) ** 2], rtol=1e-6)


def test_a_stated_support_is_checked():
    assert Capped(2.0).icdf(1.0) == 2
    with pytest.raises(ValueError, match="outside `support`"):
        Capped(1.0).cdf(0.5)


def test_a_map_that_falls_is_refused_by_name():
    with pytest.raises(ValueError, match=r"'load'.*Growth.from_normal.*increasing"):
        jp.RandomVector({"load": Growth(-1.0)})


@pytest.mark.parametrize("make", [Growth, lambda sigma: families.LogNormal(0, sigma)])
def test_an_edited_marginal_is_rebuilt(make):
    before = make(0.5)
    assert_allclose(before.mean, np.exp(0.125))
    assert_allclose(eqx.tree_at(lambda m: m.sigma, before, 1.0).mean, np.exp(0.5))
    with pytest.raises(ValueError, match=r"increasing|positive"):
        eqx.tree_at(lambda m: m.sigma, before, -1.0).cdf(1.0)


def test_use_leaves_a_marginal_the_same_pytree():
    used = families.Weibull(2)
    assert_allclose(used.mean, np.sqrt(np.pi) / 2)
    assert jax.tree.structure(used) == jax.tree.structure(families.Weibull(3))
    assert float(pickle.loads(pickle.dumps(used)).mean) == float(copy.deepcopy(used).mean)


def test_a_finished_table_refuses_an_edit():
    doubled = jax.tree.map(lambda leaf: 2 * leaf, jp.marginal(stats.norm()))
    with pytest.raises(ValueError, match="was edited"):
        doubled.cdf(0.0)


def test_a_finished_table_has_no_gradient_and_says_so():
    with pytest.warns(jp.JaxpolyWarning, match="no parameters"):
        jax.make_jaxpr(jax.grad(lambda m: m.mean))(jp.marginal(stats.norm()))


def test_concrete_families_compile_nothing(caplog):
    with jax.log_compiles():
        for family in families.Gamma(2.5, 1), families.Beta(2, 3.5), families.Weibull(1.7):
            family.log_prob(family.icdf([0.2, 0.4, 0.7]))
            assert float(family.std) > 0
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    "build",
    [
        lambda scales: jp.from_transform(lambda z: scales[2] * z),
        lambda scales: jp.from_logpdf(lambda x: -scales[2] * x**2, (None, None)),
        lambda scales: jp.RandomField(stats.norm(), lambda x: jnp.exp(-scales[2] * abs(x)), 8),
    ],
)
def test_an_index_past_the_end_in_a_function_is_an_error(build):
    with pytest.raises(IndexError, match="index 2 of an array of length 2"):
        build(jnp.array([1.0, 2.0]))
