"""Mixtures: point masses, overlaps and gaps, concrete and traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpoly as jp
from jaxpoly import families

Z = np.linspace(-7, 7, 701) + 1e-4
WET = stats.gamma(0.8, scale=6)
RAIN = [0.0, WET], [0.6, 0.4]
MIXTURES = {
    "rain": RAIN,
    "masses at both bounds": ([0, 1, stats.beta(2, 5)], [0.3, 0.1, 0.6]),
    "a mass inside": ([stats.norm(), 0.7], [0.7, 0.3]),
    "overlap": ([stats.uniform(0, 2), stats.gamma(0.7, loc=1)], [0.5, 0.5]),
    "gap": ([stats.uniform(), stats.uniform(2)], [0.5, 0.5]),
    "scales far apart": ([stats.expon(scale=1e-9), stats.norm(2e11, 1e10)], [0.5, 0.5]),
    "a rare component": ([stats.norm(), stats.norm(50)], [1 - 1e-9, 1e-9]),
    "extra zeros": ([0, stats.poisson(3)], [0.2, 0.8]),
    "extra zeros in a long count": ([0, stats.geom(1e-5)], [0.2, 0.8]),
    "a weight of zero": ([-5, stats.uniform(), stats.cauchy()], [0.3, 0.7, 0]),
}


def laws(components):
    return [c if hasattr(c, "cdf") else stats.rv_discrete(values=([c], [1])) for c in components]


@pytest.mark.parametrize("name", MIXTURES)
def test_follows_the_weighted_sum_of_its_components(name):
    components, weights = MIXTURES[name]
    m = jp.mixture(components, weights)
    parts = [(w, law) for w, law in zip(weights, laws(components), strict=True) if w]

    def cdf(x):
        return sum(w * law.cdf(x) for w, law in parts)

    x, p = np.asarray(m.from_normal(Z)), special.ndtr(Z)
    rounding = 1e-14 * abs(x) + 1e-300
    assert np.all((cdf(x - rounding) - 1e-9 <= p) & (p <= cdf(x + rounding) + 1e-9))
    assert_allclose([m.cdf(x), 1 - m.sf(x)], [cdf(x)] * 2, atol=1e-9)
    mean = sum(w * law.mean() for w, law in parts)
    variance = sum(w * (law.var() + (law.mean() - mean) ** 2) for w, law in parts)
    assert_allclose([m.mean, m.std], [mean, variance**0.5], rtol=1e-7, atol=1e-12)
    lows, highs = np.transpose([law.support() for _, law in parts])
    assert m.support == (lows.min(), highs.max())


def test_a_point_mass_keeps_its_exact_share():
    rain = jp.mixture(*RAIN)
    assert_allclose(np.exp(rain.log_prob([-1, 0, 2])), [0, 0.6, 0.4 * WET.pdf(2)], rtol=1e-7)
    assert rain.icdf(0.6) == 0 < rain.icdf(0.6 + 1e-9)
    assert_allclose(rain.isf(1e-30), WET.isf(1e-30 / 0.4), rtol=1e-8)


def test_nothing_is_drawn_in_a_gap():
    m = jp.mixture(*MIXTURES["gap"])
    assert_allclose(m.icdf([0.5, 0.5 + 1e-9]), [1, 2], atol=1e-8)
    assert np.all(abs(m.from_normal(np.linspace(-1e-9, 1e-9, 101)) - 1.5) >= 0.5)


def test_the_density_is_exact_in_a_deep_valley():
    m = jp.mixture([stats.norm(), stats.norm(40)], [0.5, 0.5])
    assert_allclose(m.log_prob(20.0), stats.norm.logpdf(20), rtol=1e-8)


def test_mixtures_nest_and_labels_pair_weights_with_components():
    m = jp.mixture(
        {"usual": jp.mixture(*RAIN), "flood": 90}, pd.Series({"flood": 0.1, "usual": 0.9})
    )
    assert_allclose([m.mean, *np.exp(m.log_prob([0, 90]))], [0.9 * 1.92 + 9, 0.54, 0.1])
    assert_allclose(m.icdf(0.8), WET.ppf((0.8 - 0.54) / 0.36), rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "measure"),
    [("pearson", stats.pearsonr), ("spearman", stats.spearmanr), ("kendall", stats.kendalltau)],
)
def test_correlations_are_matched_reported_and_saved(kind, measure, tmp_path):
    n, demand = 100_000, jp.discrete({"low": 0.3, "mid": 0.5, "high": 0.2})
    marginals = {"rain": jp.mixture(*RAIN), "demand": demand, "rate": 0.03}
    rv = jp.RandomVector(marginals, {("rain", "demand"): 0.4}, kind=kind)
    x = np.asarray(rv.sample(0, n))
    assert abs(measure(x[:, 0], x[:, 1])[0] - 0.4) < 4 / np.sqrt(n)
    assert abs(np.mean(x[:, 0] == 0) - 0.6) < 4 * np.sqrt(0.24 / n)
    assert "1.92" in str(rv.report())
    rv.save(tmp_path / "model.json")
    assert_array_equal(jp.load(tmp_path / "model.json").sample(0, n), x)


@pytest.fixture(scope="module")
def quantile_and_gradient():
    def quantile(parameters):
        weight, loc = parameters
        parts = [families.Normal(), families.Normal(loc, 0.5)]
        return jp.mixture(parts, [weight, 1 - weight]).from_normal(0.3)

    return jax.jit(jax.value_and_grad(quantile))


@pytest.mark.parametrize(("weight", "loc"), [(0.3, 2.0), (0.5, 0.0), (1.0, 1.0)])
def test_gradients_reach_weights_and_parameters(quantile_and_gradient, weight, loc):
    x, gradient = quantile_and_gradient(jnp.array([weight, loc]))
    first, second = stats.norm(), stats.norm(loc, 0.5)
    assert_allclose(weight * first.cdf(x) + (1 - weight) * second.cdf(x), special.ndtr(0.3))
    density = weight * first.pdf(x) + (1 - weight) * second.pdf(x)
    implicit = np.array([second.cdf(x) - first.cdf(x), (1 - weight) * second.pdf(x)]) / density
    assert_allclose(gradient, implicit, atol=1e-6)


@pytest.mark.parametrize(
    ("parameters", "message"), [([0.5, 30.0], "jump across"), ([1.2, 1.0], "not negative")]
)
def test_traced_refusals(quantile_and_gradient, parameters, message):
    with pytest.raises(Exception, match=message):
        jax.block_until_ready(quantile_and_gradient(jnp.array(parameters)))


def test_a_traced_gap_refuses_a_gradient_in_the_correlation():
    def total(rho, weight):
        apart = jp.mixture([stats.uniform(), stats.uniform(2)], [weight, 1 - weight])
        return jp.RandomVector([stats.norm(), apart], rho, kind="normal").sample(0, 16).sum()

    with pytest.raises(Exception, match="has a gap"):
        jax.jit(jax.grad(total))(0.3, 0.5).block_until_ready()


def test_moments_have_gradients_across_a_gap():
    def moments(weight):
        m = jp.mixture([0.0, 10.0], [1 - weight, weight])
        return jnp.array([m.mean, m.std])

    assert_allclose(jax.jit(jax.jacfwd(moments))(0.2), [10, 7.5])


@pytest.mark.float32
def test_a_point_mass_with_a_traced_weight():
    def quantiles(dry):
        return jp.mixture([0.0, WET], [dry, 1 - dry]).from_normal(Z[150:550])

    dry = np.array([[0.6], [0.1]])
    x, p = np.asarray(jax.jit(jax.vmap(quantiles))(dry[:, 0])), special.ndtr(Z[150:550])
    assert_array_equal(x == 0, p < dry)
    assert_allclose(dry + (1 - dry) * WET.cdf(x), np.maximum(p, dry), atol=2e-6)


@pytest.mark.parametrize(
    ("components", "weights", "message"),
    [
        ([0, WET], [60, 40], "sum 100"),
        ([0, WET], [1.5, -0.5], "not negative"),
        ([0, WET], [1], "list of 2 weights"),
        ([], [], "at least one"),
        (WET, [1], "list of marginals"),
        ([0, stats.gamma(-1)], [0.5, 0.5], r"Component 1: gamma\(a=-1\)"),
        ([0, jp.discrete({"a": 1})], [0.5, 0.5], "Component 1 has labels"),
        ([0, jp.polynomial([0, 1, 1])], [0.5, 0.5], "Component 1: .* turns"),
        ([0.5, stats.geom(1e-5)], [0.5, 0.5], "too many values"),
        ({"a": 0, "b": 1}, {"a": 0.5, "c": 0.5}, "unknown label 'c'"),
    ],
)
def test_bad_input(components, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.mixture(components, weights)


@pytest.mark.float32
def test_a_component_that_float32_cannot_resolve_warns():
    with pytest.warns(jp.JaxpolyWarning, match="Component 1 .* too close together"):
        jp.mixture([0.0, stats.norm(6.7e6, 0.2)], [0.5, 0.5])


def test_a_traced_gamma_mixes_with_a_constant():
    def value(scale):
        return jp.mixture([0.0, jp.families.Gamma(2.0, scale)], [0.6, 0.4]).from_normal(1.0)

    # Φ(1) lies past the point mass, at this probability of the gamma.
    expected = stats.gamma(2.0, scale=1.5).ppf((special.ndtr(1.0) - 0.6) / 0.4)
    assert_allclose(jax.jit(value)(1.5), expected, rtol=1e-7)


def test_a_traced_mixture_can_be_a_component():
    def value(weight):
        inner = jp.mixture([stats.norm(), stats.norm(1)], [weight, 1 - weight])
        return jp.mixture([inner, 0.0], [0.5, 0.5]).from_normal(1.0)

    x = float(jax.jit(value)(0.3))
    inner_cdf = 0.3 * stats.norm.cdf(x) + 0.7 * stats.norm(1).cdf(x)
    assert_allclose(0.5 * inner_cdf + 0.5 * (x >= 0), special.ndtr(1.0), atol=1e-7)


@pytest.mark.parametrize("spacing", [0.05, 3.0])
def test_many_components(spacing):
    """Enough that each is asked only about values near it; one is narrow, and one past a gap."""
    parts = [
        stats.uniform(-40),
        stats.norm(0.5, 1e-4),
        *(stats.norm(spacing * i) for i in range(18)),
    ]
    x = np.asarray(jp.mixture([*parts, 0.25], [0.04] * 20 + [0.2]).from_normal(Z))
    below = 0.04 * sum(part.cdf(x) for part in parts)
    least, most = special.ndtri([below + 0.2 * (x > 0.25), below + 0.2 * (x >= 0.25)])
    assert_allclose(Z.clip(least, most)[abs(Z) < 5], Z[abs(Z) < 5], atol=1e-8)
    above = 0.04 * sum(part.sf(x[Z > 5]) for part in parts)
    assert_allclose(above, special.ndtr(-Z[Z > 5]), rtol=1e-7)
