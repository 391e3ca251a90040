"""Matching and repair give the same answer with and without `jit`."""

import math
import warnings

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
    by_a, by_rho = jax.grad(pearson, (0, 1))(3.0, rho)
    assert_allclose(slope, -by_a / by_rho, rtol=1e-4)


def test_a_repair_with_ties():
    marginals = [jp.marginal(m) for m in (stats.bernoulli(0.3), stats.norm(), stats.bernoulli(0.5))]
    target = np.array([[1, 0.55, 0.6], [0.55, 1, -0.4], [0.6, -0.4, 1]])

    def achieved(target):
        return jp.RandomVector(marginals, target, kind="kendall", repair=True).corr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JaxpolyWarning)
        assert_allclose(jax.jit(achieved)(target), achieved(target), atol=1e-6)
        jax.effects_barrier()
