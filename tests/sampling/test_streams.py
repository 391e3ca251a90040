"""Batches, the other ways of choosing points, and `expect`."""

import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.stats import qmc

import jaxpoly as jp
from jaxpoly._sampling import designs
from jaxpoly._sampling.estimate import expectation

METHODS = ["random", "sobol", "lhs", "antithetic"]


def mixed(d=3):
    return jp.RandomVector(([stats.gamma(2), stats.poisson(3), stats.t(4)] * d)[:d], 0.3)


def uniforms(d):
    return jp.RandomVector([stats.uniform()] * d)


@pytest.mark.parametrize("method", METHODS)
def test_batches_join_up(method):
    rv = mixed()
    parts = list(rv.batches(5, 1001, 77, method=method))
    assert [len(part) for part in parts] == [77] * 13
    assert_array_equal(np.concatenate(parts), rv.sample(5, 1001, method=method))


@pytest.mark.parametrize("d", [10, 70, pytest.param(37, marks=pytest.mark.float32)])
def test_a_longer_run_starts_with_the_shorter_one(d):
    rv = mixed(d)
    long = rv.sample(5, 150_001)
    assert_array_equal(rv.sample(5, 1), long[:1])
    assert_array_equal(np.concatenate(list(rv.batches(5, 150_001, 9_999))), long)
    assert rv.sample(5, 0).shape == (0, d) and not list(rv.batches(5, 0, 10))


@pytest.mark.float32
def test_counters_do_not_wrap():
    rv = uniforms(2)

    def rows(start, size=8):
        return np.concatenate(list(rv.batches(0, start + 8, size, start=start)))

    runs = np.concatenate([rows(start) for start in (0, 2**31, 2**32, 2**33, 2**47)])
    assert len(np.unique(runs)) == runs.size
    assert_array_equal(rows(2**32 - 4)[4:], rows(2**32)[:4])
    with pytest.raises(ValueError, match="several keys"):
        rv.batches(0, 2**32 + 1, 10, method="sobol")


def test_sobol_points_are_scipys():
    points = designs.sobol(jnp.arange(512, dtype=jnp.uint32), 1100, 9).T / 2**32
    assert_array_equal(points, qmc.Sobol(1100, scramble=False).random(512))


def test_scrambled_sobol_is_a_net_and_uniform():
    u = np.asarray(uniforms(1000).sample(0, 256, method="sobol"))
    assert np.all(np.sort((u * 256).astype(int), axis=0) == np.arange(256)[:, None])
    assert len({(int(a * 16), int(b * 16)) for a, b in u[:, :2]}) == 256
    assert stats.kstest(u[3], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("n", [1, 7, 1000])
def test_latin_hypercube_fills_every_stratum(n):
    u = np.asarray(uniforms(40).sample(0, n, method="lhs"))
    assert np.all(np.sort((u * n).astype(int), axis=0) == np.arange(n)[:, None])
    assert stats.kstest((u * n % 1).ravel(), "uniform").pvalue > 1e-3
    if n == 1000:
        scores = np.corrcoef(np.c_[u, np.arange(n)].T)[np.triu_indices(41, 1)] * np.sqrt(n - 1)
        assert stats.kstest(scores, "norm").pvalue > 1e-3


def test_antithetic_rows_mirror_each_other():
    u = uniforms(3).sample(0, 1000, method="antithetic")
    assert_allclose(u[::2] + u[1::2], 1, atol=1e-10)


@pytest.mark.parametrize("batch_size", [None, 100])
def test_expect_is_the_mean_of_the_sample(batch_size):
    rv, n = mixed(), 70_001
    x = np.asarray(rv.sample(3, n))
    found = rv.expect(
        lambda x: {"x": x, "more": (x[0] > 2, jnp.outer(x, x))}, 3, n, batch_size=batch_size
    )
    assert_allclose(found.mean["x"], x.mean(axis=0), rtol=1e-11)
    assert_allclose(found.stderr["x"], stats.sem(x), rtol=1e-11)
    assert_allclose(found.mean["more"][0], np.mean(x[:, 0] > 2), rtol=1e-12)
    assert_allclose(found.mean["more"][1], x.T @ x / n, rtol=1e-11)


def lognormals():
    return jp.RandomVector([stats.lognorm(0.2)] * 5, 0.3, kind="normal")


def geometric_mean(x):
    return jnp.prod(x) ** 0.2


GEOMETRIC_MEAN = np.exp(0.04 * (5 + 20 * 0.3) / 25 / 2)


@pytest.mark.parametrize("method", METHODS)
def test_stderr_covers_the_truth(method):
    rv, runs = lognormals(), 400
    found = jax.jit(jax.vmap(lambda seed: rv.expect(geometric_mean, seed, 2048, method=method)))(
        jnp.arange(runs)
    )
    covered, nominal = (
        np.mean(abs(found.mean - GEOMETRIC_MEAN) < 2 * found.stderr),
        2 * special.ndtr(2) - 1,
    )
    assert abs(covered - nominal) < 3.5 * np.sqrt(nominal * (1 - nominal) / runs)
    assert_allclose(
        rv.expect(geometric_mean, 1, 2048, method=method),
        [found.mean[1], found.stderr[1]],
        rtol=1e-7,
    )


def test_sobol_is_twenty_times_as_accurate():
    rv = lognormals()

    def error(method):
        means = [rv.expect(geometric_mean, seed, 2**16, method=method).mean for seed in range(16)]
        return np.sqrt(np.mean(np.square(np.subtract(means, GEOMETRIC_MEAN))))

    assert error("random") > 20 * error("sobol")


@pytest.mark.float32
def test_sums_stay_accurate_in_float32():
    rv, n = jp.RandomVector([stats.norm(1000, 1)]), 40_000_000
    found = rv.expect(lambda x: x[0], 0, n, batch_size=4096)
    exact = (
        sum(np.sum(part, dtype=np.float64) for part in map(np.asarray, rv.batches(0, n, 10**6))) / n
    )
    assert abs(float(found.mean) - exact) <= np.spacing(np.float32(1000))
    assert_allclose(found.stderr, n**-0.5, rtol=1e-3)


def test_expect_and_its_gradient_need_no_more_memory_for_more_rows():
    marginals = [jp.marginal(stats.norm())] * 2

    def loss(rho, n):
        return jp.RandomVector(marginals, rho).expect(lambda x: x[0] * x[1] * rho, 0, n).mean

    def compiled(n):
        return jax.jit(jax.grad(lambda rho: loss(rho, n))).lower(0.5).compile()

    small, huge = compiled(10**6), compiled(10**9)
    assert (
        huge.memory_analysis().temp_size_in_bytes < 1.1 * small.memory_analysis().temp_size_in_bytes
    )
    assert abs(small(0.5) - 1) < 4 * 1.7e-3  # d(ρ²)/dρ; one draw's deviation is under 1.7


def test_expect_sees_a_changed_closure():
    rv, level = uniforms(1), np.zeros(3)

    def f(x):
        return 0 * x[0] + level

    for value in (1.0, 2.0):
        level = np.full(3, value)
        assert_allclose(rv.expect(f, 0, 10), [[value] * 3, [0] * 3])


def test_expect_warns_of_nan_and_refuses_too_few_rows():
    with pytest.warns(jp.JaxpolyWarning, match="NaN"):
        uniforms(1).expect(lambda x: jnp.log(x - 0.5), 0, 100)
    with pytest.raises(ValueError, match="n ≥ 16"):
        uniforms(1).expect(jnp.sum, 0, 5, method="sobol")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(expectation, "_QUIET_SECONDS", 0)
    uniforms(1).expect(jnp.sum, 0, 100)
    assert ("vectors" in stream.getvalue()) == terminal
