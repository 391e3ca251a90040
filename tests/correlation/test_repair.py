"""Targets that cannot be met: the diagnosis, and the closest vector."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpoly as jp

L, N = stats.lognorm(1), stats.norm()
INVALID = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
UPPER = np.triu_indices(3, 1)


def refusal(*args, **kwargs):
    with pytest.raises(jp.InfeasibleCorrelationError, match="repair=True") as caught:
        jp.RandomVector(*args, **kwargs)
    return caught.value


def repair(*args, **kwargs):
    with pytest.warns(jp.JaxpolyWarning, match="largest change") as caught:
        rv = jp.RandomVector(*args, repair=True, **kwargs)
    assert len(caught) == 1 and caught[0].filename == __file__
    return rv, str(caught[0].message)


def test_a_pair_out_of_range():
    error = refusal({"a": L, "c": N, "b": L}, {("a", "b"): -0.5})
    assert "'a' and 'b': target -0.5, attainable range [-0.367879, 1.000000]" in str(error)
    assert (error.cause, error.variables, error.pairs[0].names) == ("pair", ("a", "b"), ("a", "b"))
    assert_allclose(error.pairs[0][1:], [-0.5, -1 / np.e, 1])
    assert pickle.loads(pickle.dumps(error)).pairs == error.pairs
    refusal([L, L], -1 / np.e - 1e-6)
    assert_allclose(repair([L, L], -0.5)[0].corr[0, 1], -1 / np.e)


def test_many_pairs_list_the_worst_first():
    target = np.full((8, 8), -0.4) + 1.4 * np.eye(8)
    target[2, 5] = target[5, 2] = -0.9
    error = refusal([L] * 8, target)
    assert len(error.pairs) == 28 and error.pairs[0].names == ("x2", "x5")
    assert "28 pairs" in str(error) and str(error).count("attainable range") == 5


def test_a_valid_target_indefinite_in_normal_space():
    error = refusal({"a": L, "b": L, "c": L, "d": N}, dict.fromkeys([(0, 1), (0, 2), (1, 2)], -0.3))
    assert (error.cause, error.variables) == ("normal", ("a", "b", "c"))
    assert "normal-space" in str(error)
    assert_allclose(error.least_eigenvalue, -0.449212, atol=5e-7)
    rv, message = repair([L] * 3, -0.3)
    assert_allclose(rv.normal_corr[UPPER], -0.5, atol=1e-6)
    assert_allclose(rv.corr[UPPER], -0.228990, atol=1e-6)
    assert "-0.228990" in message
    assert_allclose(rv.report().largest_change, 0.071010, atol=1e-6)


@pytest.mark.parametrize("kind", ["pearson", "normal"])
def test_an_invalid_target(kind):
    error = refusal([N] * 3, INVALID, kind=kind)
    assert error.cause == "target" and "not a valid correlation matrix" in str(error)
    assert_allclose(error.least_eigenvalue, -0.8)
    assert_allclose(repair([N] * 3, INVALID, kind=kind)[0].corr[UPPER], [0.5, 0.5, -0.5], atol=1e-7)


def test_a_target_that_can_be_met_is_left_alone():
    assert np.all(jp.RandomVector([L, N], 0.3, repair=True).corr[0, 1] == 0.3)


@pytest.mark.parametrize(
    ("kind", "marginals"),
    [
        ("pearson", [stats.lognorm(1.5), stats.lognorm(0.3), stats.lognorm(1)]),
        ("spearman", [L, N, stats.cauchy()]),
        ("kendall", [stats.bernoulli(0.3), N, stats.bernoulli(0.5)]),
    ],
)
def test_repair_finds_the_closest_in_the_correlation_of_x(kind, marginals):
    target = np.array([[1, 0.55, 0.6], [0.55, 1, -0.4], [0.6, -0.4, 1]])
    marginals = [jp.marginal(m) for m in marginals]

    def distance(normal):
        return np.linalg.norm(jp.implied_corr(marginals, normal, kind=kind) - target)

    def on_the_boundary(angles):
        angles = np.r_[0, angles]
        return distance(np.cos(angles[:, None] - angles))

    least = optimize.minimize(on_the_boundary, [1.0, -1.0], method="Nelder-Mead").fun
    rv, _ = repair(marginals, target, kind=kind)
    assert_allclose(np.linalg.norm(rv.corr - target), least, atol=1e-4)
    assert_allclose(distance(rv.normal_corr), np.linalg.norm(rv.corr - target))
    assert least < distance(jp.nearest_corr(jp.normal_corr(marginals, target, kind=kind)))


def test_a_repair_of_very_skewed_marginals_reaches_a_minimum():
    target = np.triu(np.random.default_rng(0).uniform(-0.8, 0.8, (6, 6)), 1)
    target += target.T + np.eye(6)
    sigma = np.linspace(2, 3, 6)
    rv, _ = repair([stats.lognorm(s) for s in sigma], target)
    spread = np.sqrt(np.expm1(sigma**2))

    def distance(factor):
        rows = factor.reshape(6, 6)
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        corr = np.expm1(rows @ rows.T * np.outer(sigma, sigma)) / np.outer(spread, spread)
        return np.linalg.norm(corr - target)

    values, vectors = np.linalg.eigh(rv.normal_corr)
    factor = vectors * np.sqrt(np.maximum(values, 1e-4))
    least = optimize.minimize(distance, factor.ravel(), tol=1e-8).fun
    assert_allclose(np.linalg.norm(rv.corr - target), least, atol=1e-7)


def test_repair_under_jit_warns_and_refuses_a_gradient():
    marginals = [jp.marginal(L)] * 3

    def achieved(target):
        return jp.RandomVector(marginals, target, repair=True).normal_corr[0, 1]

    with pytest.warns(jp.JaxpolyWarning, match="largest change"):
        assert_allclose(jax.jit(achieved)(-0.3), -0.5, atol=1e-6)
        jax.effects_barrier()
    slope = jax.jit(jax.grad(achieved))
    assert_allclose(slope(0.3), (np.e - 1) / (1 + 0.3 * (np.e - 1)))
    with warnings.catch_warnings(), pytest.raises(Exception, match="cannot be differentiated"):
        warnings.simplefilter("ignore")
        slope(-0.3).block_until_ready()


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999))
def test_a_repair_always_samples_and_is_never_worse_than_one_in_normal_space(seed):
    rng = np.random.default_rng(seed)
    pool = [L, N, stats.expon(), stats.poisson(1), stats.bernoulli(0.2), stats.beta(0.7, 3)]
    marginals = [jp.marginal(pool[i]) for i in rng.integers(len(pool), size=5)]
    target = np.triu(rng.uniform(-1, 1, (5, 5)), 1)
    target += target.T + np.eye(5)
    rv, _ = repair(marginals, target)
    assert np.isfinite(rv.sample(seed, 64)).all()
    attainable = np.clip(target, *jp.corr_bounds(marginals))
    plain = jp.implied_corr(marginals, jp.nearest_corr(jp.normal_corr(marginals, attainable)))
    assert np.linalg.norm(rv.corr - target) <= np.linalg.norm(plain - target) + 1e-9


@pytest.mark.float32
def test_a_repair_without_throw_lowers_for_cuda_and_never_calls_the_host():
    law = jp.marginal(stats.lognorm(1))
    options = {"repair": True, "throw": False}

    def repaired(rho):
        vector = jp.RandomVector([law] * 3, rho, **options)
        stated = {("x0", "x1"): rho, ("x1", "x2"): rho}
        gapped = jp.RandomVector([law] * 3, stated, complete=True, **options)
        series = jp.RandomSeries(law, [1, rho], **options)
        field = jp.RandomField(law, lambda x: rho ** abs(x), 8, **options)
        return [each.normal_corr for each in (vector, gapped, series, field)]

    exported = jax.export.export(jax.jit(repaired), platforms=["cuda"])(np.float32(0.5))
    assert "callback" not in exported.mlir_module()
