"""The generator and the normal quantile, against JAX's own and SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpoly as jp
from jaxpoly._sampling import threefry
from jaxpoly._sampling.normals import normal_of, signed_tail

FAR_ROW = 1_441_794_653  # for seed 0, Threefry's high word is 3 here: a tail under 1e-9
PRECISIONS = [pytest.param(5e-13), pytest.param(1.5e-6, marks=pytest.mark.float32)]


def normals(n, d=4, key=0):
    return np.asarray(jp.RandomVector([stats.norm()] * d).sample(key, n), np.float64)


@pytest.mark.parametrize("_", PRECISIONS)
def test_bits_equal_jaxs_own(_):
    key, rows = jax.random.key(2026), np.arange(5000, dtype=np.uint32)
    words = jax.random.key_data(key)
    high, low = jax.jit(threefry.row_bits, static_argnums=3)(words, 0 * rows, rows, 3)
    assert_array_equal(high[0] ^ low[0], jax.random.bits(key, (5000,), jnp.uint32))
    assert_array_equal(np.r_[high[2], low[2]], threefry_2x32(words, np.r_[0 * rows + 2, rows]))


@pytest.mark.parametrize("tolerance", PRECISIONS)
def test_the_quantile_of_every_size_of_uniform(tolerance):
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2**63, 20_000, np.uint64) >> rng.integers(0, 64, 20_000, np.uint64)
    bits = np.r_[bits, np.uint64([0, 2**63 - 1])]
    expected = special.ndtri((bits + 0.5) / 2.0**64)
    for number, sign in ((bits, 1), (~bits, -1)):
        halves = (number >> np.uint64(32)).astype(np.uint32), number.astype(np.uint32)
        z = jax.jit(lambda high, low: normal_of(signed_tail(high, low)))(*halves)
        assert_allclose(z, sign * expected, rtol=tolerance, atol=tolerance)
        assert abs(z).max() > 9


@pytest.mark.parametrize("_", PRECISIONS)
def test_moments_tails_and_independence(_):
    z = normals(2_000_000)
    size = z.size
    for power, moment, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)):
        assert abs(np.mean(z**power) - moment) < 4 * np.sqrt(variance / size)
    for threshold in (2, 3, 4, 4.5):
        expected = size * stats.norm.sf(threshold)
        for count in (np.sum(z > threshold), np.sum(z < -threshold)):
            assert abs(count - expected) < 4 * np.sqrt(expected)
    assert stats.kstest(z[:, 0], "norm").pvalue > 1e-3
    cells = np.minimum(special.ndtr(z) * 32, 31).astype(int)
    next_key = np.minimum(special.ndtr(normals(2_000_000, key=1)) * 32, 31).astype(int)
    neighbours = [
        (cells[::2, 0], cells[1::2, 0]),
        (cells[:, 0], cells[:, 1]),
        (cells[:, 0], next_key[:, 0]),
    ]
    for first, second in neighbours:
        assert stats.chisquare(np.bincount(32 * first + second)).pvalue > 1e-3


@pytest.mark.float32
def test_float32_draws_pass_six_and_equal_float64_ones():
    rv = jp.RandomVector([stats.norm()])
    (far,) = rv.batches(0, FAR_ROW + 1, 1, start=FAR_ROW)
    assert far.dtype == np.float32 and abs(far[0, 0]) > 6
    single = normals(1000)
    with jax.enable_x64(True):
        assert_allclose(single, normals(1000), atol=2e-6)


def test_a_seed_is_the_key_of_that_seed():
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7), jnp.int32(7)):
        assert_array_equal(normals(10, key=key), normals(10, key=7))
    assert not np.any(normals(10, key=2**32 + 7) == normals(10, key=7))
    assert np.isfinite(normals(10, key=jax.random.key(7, impl="rbg"))).all()


def test_the_code_for_accelerators_gives_the_same_numbers(monkeypatch):
    rv, asked = jp.RandomVector([stats.gamma(2), stats.poisson(3), stats.t(4)], 0.4), []

    def without_the_kernel():
        exported = jax.export.export(jax.jit(lambda seed: rv.sample(seed, 200_000)))(0)
        assert "jaxpoly_fill" not in exported.mlir_module()
        return exported.call(0)

    def elsewhere(*args, cpu, default):
        asked.append(default)
        return default(*args)

    tuned = without_the_kernel()
    assert_allclose(tuned, rv.sample(0, 200_000), rtol=1e-10, atol=1e-10)
    monkeypatch.setattr(jax.lax, "platform_dependent", elsewhere)
    jax.clear_caches()
    try:
        assert_allclose(without_the_kernel(), tuned, rtol=1e-12, atol=1e-13)
    finally:
        jax.clear_caches()
    assert asked
