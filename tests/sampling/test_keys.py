"""One seed is one stream, however it arrives, and whatever JAX's settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxpoly as jp

pytestmark = pytest.mark.float32


@pytest.fixture
def rv():
    return jp.RandomVector([stats.gamma(2), stats.poisson(3)], 0.3)


def test_a_seed_has_the_same_draws_in_every_type(rv):
    long = 2**40 + 1
    for seed in (np.array(long), np.int64(long), np.array([2**8, 1], np.uint32)):
        assert_array_equal(rv.sample(seed, 8), rv.sample(long, 8))
    assert not np.array_equal(rv.sample(long, 8), rv.sample(1, 8))

    under_jit = jax.jit(lambda seed: rv.sample(seed, 8))
    for seed in (-1, 7, np.uint32(2**32 - 1)):
        assert_array_equal(under_jit(seed), rv.sample(seed, 8))


@pytest.mark.parametrize("key", [1.5, True, "seed", np.arange(3), np.array([2**40, 1])])
def test_what_is_not_one_key_is_refused(rv, key):
    with pytest.raises(TypeError, match="one JAX key or an integer seed"):
        rv.sample(key, 8)


def test_each_rbg_key_keeps_its_draws_under_vmap(rv):
    with jax.default_prng_impl("rbg"):
        keys = jax.random.split(jax.random.key(0), 3)
        apart = [rv.sample(key, 8) for key in keys]
        assert_array_equal(jax.vmap(lambda key: rv.sample(key, 8))(keys), apart)
        assert_array_equal(rv.sample(jax.random.PRNGKey(5), 8), rv.sample(jax.random.key(5), 8))
    assert len(np.unique(np.array(apart)[..., 0])) == 24


def test_draws_pass_a_transfer_guard_and_strict_promotion(rv):
    key = jax.random.key(3)
    with (
        jax.transfer_guard("disallow"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        found = [rv.sample(key, 8), rv.sample(3, 8), *rv.batches(key, 12, 8)]
        mean = rv.expect(jnp.sum, key, 8).mean
    assert_array_equal(found[:3], [rv.sample(3, 8)] * 3)
    assert mean == pytest.approx(np.sum(found[0]) / 8)
