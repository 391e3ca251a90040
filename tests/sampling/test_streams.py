"""Batches, and the ways of choosing points."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import qmc

import jaxpoly as jp
from jaxpoly._sampling import sobol
from jaxpoly._sampling.estimate import fold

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
    points = sobol.points(jnp.arange(512, dtype=jnp.uint32), 1100, 9).T / 2**32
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
    assert stats.kstest(np.ravel(u[::2]), "uniform").pvalue > 1e-3


def test_sobols_directions_need_nothing_private_of_scipy(monkeypatch):
    class Public:
        def __init__(self, *args, real=qmc.Sobol, **kwargs):
            sequence = real(*args, **kwargs)
            self.random = sequence.random
            self.reset = sequence.reset
            self.fast_forward = sequence.fast_forward

    usual = sobol.direction_numbers.__wrapped__(5, 10)
    monkeypatch.setattr(qmc, "Sobol", Public)
    assert_array_equal(sobol.direction_numbers.__wrapped__(5, 10), usual)


def test_a_new_n_compiles_nothing_in_expect():
    rv = mixed()
    long, mean = rv.sample(5, 50_000), rv.expect(jnp.sum, 5, 50_000).mean
    programs = fold._compiled.cache_info().misses
    assert_allclose(rv.expect(jnp.sum, 5, 20_001).mean, np.sum(long[:20_001]) / 20_001)
    assert_allclose(mean, np.sum(long) / 50_000)
    assert fold._compiled.cache_info().misses == programs
