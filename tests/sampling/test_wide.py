"""Very many variables, and dependences that take more normals than they give scores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp
from jaxpoly._dependence.independent import Independent
from jaxpoly._marginals.base import table_of
from jaxpoly._sampling import engine
from jaxpoly._sampling.estimate.expectation import expect
from jaxpoly._tables.stack import stack


class OneFactor(Independent):
    """Only what the sampler asks of a dependence: every pair has correlation 0.36."""

    @property
    def width(self):
        return self.size + 1

    def mix(self, normals):
        return 0.6 * normals[:1] + 0.8 * normals[1:]


def sampler(dependence, law=stats.norm):
    return engine.Sampler(stack([table_of(jp.marginal(law()))]), dependence)


def test_a_million_variables_have_a_million_streams():
    wide = sampler(Independent(10**6), stats.uniform)
    u = np.asarray(engine.sample(wide, 0, 6))
    assert len(np.unique(u[0] + 1j * u[1])) == 10**6
    assert abs(np.corrcoef(u[0, :-65535], u[0, 65535:])[0, 1]) < 4e-3
    assert_array_equal(np.concatenate(list(engine.batches(wide, 0, 6, 1, "random", 3))), u[3:])
    assert_allclose(u[:, :3], jp.RandomVector([stats.uniform()] * 3).sample(0, 6), atol=1e-12)


def test_variables_beyond_sobols_directions_are_drawn_at_random():
    u = np.asarray(engine.sample(sampler(Independent(22_000), stats.uniform), 0, 16, "sobol"))
    stratified = np.all(np.sort((u * 16).astype(int), axis=0) == np.arange(16)[:, None], axis=0)
    assert stratified[:21_201].all() and stratified[21_201:].sum() <= 1
    assert stats.kstest(u[:, 21_201:].ravel(), "uniform").pvalue > 1e-3


def test_a_dependence_may_take_more_normals_than_it_gives_scores():
    shared, n = sampler(OneFactor(2)), 4096
    u = jp.RandomVector([stats.norm()] * 3).sample(0, n)
    assert_allclose(engine.sample(shared, 0, n), 0.6 * u[:, :1] + 0.8 * u[:, 1:], atol=1e-9)
    mean, stderr = expect(shared, jnp.prod, 0, n, None, "random", None)
    assert abs(mean - 0.36) < 4 * stderr < 0.1


@pytest.mark.parametrize(("d", "limit"), [(10**5, 4e8), (10**7, 1.5e9)])
def test_expect_keeps_few_rows_of_a_wide_vector(d, limit):
    def mean(wide):
        return expect(wide, jnp.sum, 0, 10**6, None, "random", None).mean

    program = jax.jit(mean).lower(sampler(OneFactor(d))).compile()
    assert program.memory_analysis().temp_size_in_bytes < limit
