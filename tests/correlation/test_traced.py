"""Matching and repair give the same answer with and without `jit`."""

import math
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp

MIXED = [stats.bernoulli(0.3), stats.lognorm(0.5), stats.poisson(1)]


@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
def test_matching_up_to_the_bounds(kind):
    marginals = [jp.marginal(m) for m in MIXED]
    normals = [np.where(np.eye(3), 1, rho) for rho in (-0.97, 0.4, 0.995)]
    match = jax.jit(lambda target: jp.normal_corr(marginals, target, kind=kind))
    for normal in normals:
        target = jp.implied_corr(marginals, normal, kind=kind)
        assert_allclose(match(target), jp.normal_corr(marginals, target, kind=kind), atol=1e-8)


def test_a_traced_kink_near_its_bound():
    def found(a):
        kinked = jp.from_transform(lambda z: z + a * jnp.maximum(z, 0))
        return jp.normal_corr([kinked, kinked], 0.995)[0, 1]

    def pearson(a, rho):
        relu = (jnp.sqrt(1 - rho**2) + rho * (math.pi - jnp.arccos(rho)) - 1) / (2 * math.pi)
        return ((1 + a) * rho + a**2 * relu) / (1 + a + a**2 * (math.pi - 1) / (2 * math.pi))

    rho, slope = jax.jit(jax.value_and_grad(found))(3.0)
    assert_allclose([rho, found(3.0)], 0.995799, atol=1e-6)
    by_a, by_rho = jax.jit(jax.grad(pearson, (0, 1)))(3.0, rho)
    assert_allclose(slope, -by_a / by_rho, rtol=1e-4)


def matched_shares(shape, target):
    """Beta(a, a) turns into a step as `a` falls, and a step's series crawls near ρz = ±1."""
    share = jp.families.Beta(shape, shape)
    return jp.normal_corr({"a": share, "b": share}, target)[0, 1]


def pearson_of_shares(shape, rho):
    """By the trapezoid rule, on SciPy's quantiles."""
    z, law = np.linspace(-7, 7, 1401), stats.beta(shape, shape)
    x = np.sign(z) * (0.5 - law.ppf(stats.norm.cdf(-abs(z))))
    exponent = (z[:, None] ** 2 - 2 * rho * z[:, None] * z + z**2) / (2 * (1 - rho**2))
    joint = np.exp(-exponent) / (2 * math.pi * math.sqrt(1 - rho**2))
    return x @ joint @ x * (z[1] - z[0]) ** 2 / law.var()


@pytest.mark.parametrize("tolerance", [1e-6, pytest.param(1e-4, marks=pytest.mark.float32)])
def test_an_extreme_traced_shape_near_its_bound(tolerance):
    match = jax.jit(lambda a, target: jax.jvp(partial(matched_shares, a), (target,), (1.0,)))
    for shape, rho in [(0.1, 0.9), (0.1, 0.998), (0.1, -0.99), (0.05, 0.98), (2.0, 0.999)]:
        below, target, above = (pearson_of_shares(shape, rho + step) for step in (-1e-5, 0, 1e-5))
        traced, slope = match(shape, float(target))
        assert_allclose([traced, matched_shares(shape, target)], rho, atol=tolerance)
        assert_allclose(slope, 2e-5 / (above - below), rtol=100 * tolerance)


def test_a_traced_shape_that_needs_only_its_series():
    traced = jax.jit(matched_shares)
    assert_allclose(traced(1.0, 0.999), 2 * np.sin(0.999 * np.pi / 6), atol=1e-9)
    assert_allclose(traced(0.1, 0.6), matched_shares(0.1, 0.6), atol=1e-7)


def test_an_extreme_shape_has_no_gradient_of_its_own_near_its_bound():
    in_shape = jax.jit(jax.jacfwd(matched_shares))
    difference = (matched_shares(0.1001, 0.5) - matched_shares(0.0999, 0.5)) / 2e-4
    assert_allclose(in_shape(0.1, 0.5), difference, rtol=1e-4)
    with pytest.raises(Exception, match=r"'a' has so extreme a shape.*from_transform"):
        in_shape(0.1, 0.99).block_until_ready()
    with pytest.raises(Exception, match=r"'a': Beta needs .* at least 1e-5 under `jit`"):
        in_shape(1e-6, 0.5).block_until_ready()


def test_a_repair_with_ties():
    marginals = [jp.marginal(m) for m in (stats.bernoulli(0.3), stats.norm(), stats.bernoulli(0.5))]
    target = np.array([[1, 0.55, 0.6], [0.55, 1, -0.4], [0.6, -0.4, 1]])

    def achieved(target):
        return jp.RandomVector(marginals, target, kind="kendall", repair=True).corr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JaxpolyWarning)
        assert_allclose(jax.jit(achieved)(target), achieved(target), atol=1e-6)
        jax.effects_barrier()


@pytest.mark.parametrize(
    "build",
    [
        lambda layer: jp.RandomVector([layer] * 2, 0.5, kind="spearman"),
        lambda layer: jp.RandomSeries(layer, [1, 0.5], kind="spearman"),
        lambda layer: jp.RandomField(layer, lambda x: 0.5 ** abs(x), 4, kind="kendall"),
    ],
)
def test_ranks_are_not_matched_past_ties_that_only_a_run_shows(build):
    def normal_corr(cap):
        return build(jp.from_transform(lambda z: jnp.minimum(z, cap))).normal_corr

    with pytest.raises(Exception, match="flat"):
        jax.jit(normal_corr)(0.0).block_until_ready()
