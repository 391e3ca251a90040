"""`method="matched"`: full strata, exact shares, and the sample's own correlation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpoly as jp

pytestmark = pytest.mark.float32

LAWS = [
    stats.norm(2e11, 1e10),
    stats.lognorm(0.8, scale=1e-9),
    stats.gamma(2),
    stats.beta(2, 5),
    stats.t(5),
] * 2
TARGET = 0.6 ** abs(np.subtract.outer(range(10), range(10)))
TARGET[3] = TARGET[:, 3] = np.where(np.arange(10) == 3, 1, -0.5 * TARGET[3])


def design(rv, key=0, n=100):
    return np.asarray(rv.sample(key, n, method="matched"), float)


def chances(laws, x):
    return np.transpose([law.cdf(column) for law, column in zip(laws, x.T, strict=True)])


@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall", "normal"])
def test_every_stratum_is_filled_and_the_correlation_is_met(kind):
    rv = jp.RandomVector(LAWS, 0.8 * TARGET + 0.2 * np.eye(10), kind=kind)
    for key in range(3):
        x = design(rv, key)
        u = chances(LAWS, x)
        assert np.all(np.sort((100 * u).astype(int), axis=0) == np.arange(100)[:, None])
        own = np.corrcoef(special.ndtri(u).T) if kind == "normal" else pd.DataFrame(x).corr(kind)
        assert_allclose(own, 0.8 * TARGET + 0.2 * np.eye(10), atol=0.001)


@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
def test_discrete_variables_have_their_shares(kind):
    scenario = stats.rv_discrete(values=([1, 5, 9], [0.2, 0.3, 0.5]))
    laws = [scenario, stats.poisson(8), stats.gamma(2), stats.norm()]
    x = design(jp.RandomVector(laws, 0.4, kind=kind))
    assert np.unique(x[:, 0], return_counts=True)[1].tolist() == [20, 30, 50]
    counts = np.bincount(x[:, 1].astype(int), minlength=30)
    assert np.all(abs(counts - 100 * laws[1].pmf(range(30))) < 1)
    assert_allclose(pd.DataFrame(x).corr(kind), 0.4 + 0.6 * np.eye(4), atol=0.002)


def test_the_ranks_stay_close_to_those_of_the_keys_random_draw():
    rv = jp.RandomVector(LAWS, 0.4, kind="spearman")
    x, drawn = design(rv, n=1000), np.asarray(rv.sample(0, 1000))
    assert np.diagonal(stats.spearmanr(x, drawn).statistic, 10).min() > 0.99
    assert_array_equal(x, design(rv, n=1000))
    assert not np.array_equal(x, design(rv, key=1, n=1000))


def test_constants_twins_independence_and_a_map_that_turns():
    normal, square = stats.norm(), jp.polynomial([0, 1, 0.5])
    pairs = {(0, 1): 1.0, (0, 2): 0.5, (1, 2): 0.5}
    x = design(jp.RandomVector([normal, normal, square, 4.5], pairs))
    assert_allclose(np.corrcoef(x[:, :3].T)[0], [1, 1, 0.5], atol=0.001)
    assert np.all(x[:, 3] == 4.5)
    # z + z²/2 ≤ x where |z + 1| ≤ √(2x + 1).
    reach = np.sqrt(2 * np.sort(x[:, 2]) + 1)
    assert_array_equal((100 * (normal.cdf(reach - 1) - normal.cdf(-reach - 1))) // 1, range(100))
    assert_allclose(np.corrcoef(design(jp.RandomVector(LAWS[:4])).T), np.eye(4), atol=0.001)


def test_too_few_rows_warn_with_what_was_reached():
    rv = jp.RandomVector(dict.fromkeys("abcd", stats.bernoulli(0.5)), {("b", "d"): 0.31})
    # Two fair coins over 100 rows can only have a multiple of 0.04.
    with pytest.warns(jp.JaxpolyWarning, match=r"n = 100 .* 'b' and 'd' is 0\.3200, not 0\.3100"):
        design(rv)
    for n in (1, 3):
        with pytest.warns(jp.JaxpolyWarning, match="Raise n"):
            assert np.isfinite(design(rv, n=n)).all()
    assert design(rv, n=0).shape == (0, 4)


def test_batches_cut_the_design_and_what_cannot_serve_it_refuses():
    rv = jp.RandomVector(LAWS, 0.4)
    parts = list(rv.batches(0, 100, 30, method="matched", start=5))
    assert_array_equal(np.concatenate(parts), design(rv)[5:])
    assert_array_equal(jax.jit(lambda: rv.sample(0, 100, method="matched"))(), design(rv))
    with pytest.raises(ValueError, match="no standard error"):
        rv.expect(jnp.sum, 0, 100, method="matched")
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda key: rv.sample(key, 100, method="matched"))(0)
