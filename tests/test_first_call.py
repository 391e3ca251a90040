"""What need not be compiled, and what JAX's persistent cache can keep."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp
from jaxpoly import families


def test_a_vectors_first_density_and_scores_compile_nothing(caplog):
    corr = 0.6 * np.eye(3) + 0.4
    laws = [stats.lognorm(0.5), stats.norm(), stats.lognorm(0.5)]
    rv = jp.RandomVector(laws, corr, kind="normal")
    z = np.random.default_rng(0).normal(size=(7, 11, 3))
    x = np.where([True, False, True], np.exp(z / 2), z)
    with jax.log_compiles():
        density, normals = rv.log_prob(x), rv.to_normal(x)
    assert "Compiling" not in caplog.text
    stretch = (np.log(0.5) + z[..., ::2] / 2).sum(axis=-1)
    assert_allclose(density, stats.multivariate_normal(cov=corr).logpdf(z) - stretch, atol=1e-6)
    assert_allclose(np.asarray(normals) @ np.linalg.cholesky(corr).T, z, atol=1e-8)


@pytest.mark.float32
def test_a_call_gives_the_same_bits_however_often_it_is_made():
    rv = jp.RandomVector([stats.gamma(2), stats.lognorm(0.5)], 0.6, kind="normal")
    x = np.random.default_rng(0).uniform(0.1, 5, size=(20, 2))
    for method in rv.log_prob, rv.to_normal, rv.marginals[0].log_prob:
        first = method(x)
        for _ in range(300):
            assert_array_equal(method(x), first)


def test_only_a_large_call_is_compiled(caplog):
    normal, x = families.Normal(), np.linspace(-3, 3, 600_003)
    with jax.log_compiles():
        few = normal.cdf(x[:1000])
        assert "Compiling" not in caplog.text
        many = normal.cdf(x)
    assert "Compiling" in caplog.text
    assert_allclose(few, stats.norm.cdf(x[:1000]), rtol=1e-12)
    assert_allclose(many, stats.norm.cdf(x), rtol=1e-12)


def test_a_check_raises_by_a_callback_without_the_persistent_cache():
    mean = jax.jit(lambda scale: families.Rayleigh(scale).mean)
    assert "callback" in mean.lower(1.0).as_text()
    assert_allclose(mean(2.0), stats.rayleigh(scale=2).mean())
    with pytest.raises(Exception, match="Rayleigh needs `scale`"):
        mean(-2.0).block_until_ready()


@pytest.mark.persistent_cache
@pytest.mark.skipif(not jp.native_kernel(), reason="without the kernel, checks are callbacks")
def test_the_persistent_cache_keeps_a_function_and_its_checks():
    def compiled():
        return jax.jit(jax.vmap(jax.grad(lambda scale: families.Weibull(1.0, scale).mean)))

    assert_allclose(compiled()(np.array([2.0, 3.0])), 1)
    events = []
    jax.monitoring.register_event_listener(listener := lambda name, **_: events.append(name))
    try:
        with pytest.raises(RuntimeError, match="Weibull needs `scale`"):
            compiled()(np.array([2.0, -3.0])).block_until_ready()
    finally:
        jax.monitoring.unregister_event_listener(listener)
    assert "/jax/compilation_cache/cache_hits" in events
    assert "/jax/compilation_cache/cache_misses" not in events
