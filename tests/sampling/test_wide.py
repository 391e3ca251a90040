"""Very many variables, and dependences that take more normals than they give scores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp


def uniforms(d):
    return jp.RandomVector([stats.uniform()] * d)


def with_one_factor(d):
    """Every pair has the correlation 0.36."""
    return jp.RandomVector([stats.norm()] * d, jp.Factors(np.full(d, 0.6)), kind="normal")


def test_a_million_variables_have_a_million_streams():
    wide = uniforms(10**6)
    u = np.asarray(wide.sample(0, 6))
    assert len(np.unique(u[0] + 1j * u[1])) == 10**6
    assert abs(np.corrcoef(u[0, :-65535], u[0, 65535:])[0, 1]) < 4e-3
    assert_array_equal(np.concatenate(list(wide.batches(0, 6, 1, start=3))), u[3:])
    assert_allclose(u[:, :3], jp.RandomVector([stats.uniform()] * 3).sample(0, 6), atol=1e-12)


def test_variables_beyond_sobols_directions_are_drawn_at_random():
    u = np.asarray(uniforms(22_000).sample(0, 16, method="sobol"))
    stratified = np.all(np.sort((u * 16).astype(int), axis=0) == np.arange(16)[:, None], axis=0)
    assert stratified[:21_201].all() and stratified[21_201:].sum() <= 1
    assert stats.kstest(u[:, 21_201:].ravel(), "uniform").pvalue > 1e-3


def test_a_dependence_may_take_more_normals_than_it_gives_scores():
    shared, n = with_one_factor(2), 4096
    u = jp.RandomVector([stats.norm()] * 3).sample(0, n)
    assert_allclose(shared.sample(0, n), 0.6 * u[:, :1] + 0.8 * u[:, 1:], atol=1e-9)
    mean, stderr = shared.expect(jnp.prod, 0, n)
    assert abs(mean - 0.36) < 4 * stderr < 0.1


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda: with_one_factor(10**5), 4e8),
        (lambda: jp.RandomSeries(stats.norm(), [1, 0.5]).over(10**7), 1.5e9),
    ],
)
def test_expect_keeps_few_rows_of_a_large_array(build, limit):
    program = jax.jit(lambda model: model.expect(jnp.sum, 0, 10**6).mean).lower(build()).compile()
    assert program.memory_analysis().temp_size_in_bytes < limit
