"""`marginal` of SciPy's discrete distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.stats._distr_params import distdiscrete

import jaxpoly as jp


def check_thresholds(marginal, k, below, above):
    """The map steps from k to the next value at the right probability, to 1e-9."""
    usable = (below > 1e-8) & (above > 1e-8)
    k, below = k[usable], below[usable]
    assert_array_equal(marginal.from_normal(special.ndtri(below - 1e-9)), k)
    assert_array_equal(marginal.from_normal(special.ndtri(below + 1e-9)), k + 1)


@pytest.mark.parametrize(("name", "shapes"), distdiscrete, ids=[name for name, _ in distdiscrete])
def test_all_of_scipy(name, shapes):
    dist = getattr(stats, name)(*shapes)
    marginal = jp.marginal(dist)
    k = np.arange(dist.ppf(1e-6), dist.ppf(1 - 1e-6) + 1)
    check_thresholds(marginal, k, dist.cdf(k), dist.sf(k))
    assert_allclose([marginal.mean, marginal.std], [dist.mean(), dist.std()], rtol=1e-8, atol=1e-12)
    assert_allclose(marginal.support, dist.support())


@pytest.mark.parametrize(
    "dist",
    [
        stats.poisson(1e6),
        stats.binom(10**6, 0.3),
        stats.geom(1e-5),
        stats.nbinom(0.5, 1e-4),
        stats.randint(-5, 10**7),
    ],
    ids=lambda dist: dist.dist.name,
)
def test_large_supports(dist):
    marginal = jp.marginal(dist)
    k = np.unique(dist.ppf(special.ndtr(np.linspace(-3.5, 3.5, 200))))
    check_thresholds(marginal, k, dist.cdf(k), dist.sf(k))
    assert_allclose([marginal.mean, marginal.std], [dist.mean(), dist.std()], rtol=1e-7)
    assert_allclose(marginal.log_prob(k), dist.logpmf(k), atol=1e-5)
    assert_allclose(marginal.cdf(k + 0.7), dist.cdf(k), atol=1e-9)
    assert np.all(marginal.log_prob(k + 0.5) == -np.inf)


@pytest.mark.parametrize("a", [1.2, 2.0, 3.5])
def test_zipf_to_its_far_tail(a):
    marginal = jp.marginal(stats.zipf(a))
    k = np.unique(np.round(10 ** np.linspace(0, 12, 100)))
    above = special.zeta(a, k + 1) / special.zeta(a)
    assert_allclose(special.ndtr(-marginal.to_normal(k + 0.5)), above, rtol=1e-6)
    x = np.asarray(marginal.sample(0, 100_000))
    assert np.all(x == np.round(x)) and x.min() == 1
    assert np.isfinite(marginal.std) == (a > 3)


@pytest.mark.parametrize(
    ("dist", "values", "masses"),
    [
        (
            stats.rv_discrete(values=([-1.5, 0.1, 2, 7], [0.2, 0.5, 0, 0.3])),
            [-1.5, 0.1, 7],
            [0.2, 0.5, 0.3],
        ),
        (stats.binom(2, 0.5, loc=0.1), np.arange(3) + 0.1, [0.25, 0.5, 0.25]),
        (stats.Binomial(n=2, p=0.5), [0, 1, 2], [0.25, 0.5, 0.25]),
        (stats.randint(3, 4), [3], [1.0]),
    ],
)
def test_members_and_samples(dist, values, masses):
    marginal, n, values = jp.marginal(dist), 200_000, np.array(values, float)
    drawn, counts = np.unique(marginal.sample(1, n), return_counts=True)
    assert_array_equal(drawn, values)
    assert np.all(
        abs(counts / n - masses) <= 4 * np.sqrt(np.multiply(masses, np.subtract(1, masses)) / n)
    )
    below = np.cumsum(masses)
    assert_allclose(marginal.log_prob(values), np.log(masses), atol=1e-12)
    assert_allclose(marginal.cdf(values), below)
    assert_allclose(marginal.cdf(values - 0.01), below - masses, atol=1e-15)
    assert_array_equal(marginal.icdf(below), values)
    assert_array_equal(marginal.from_normal(marginal.to_normal(values)), values)
    assert np.all(marginal.log_prob(values + 0.01) == -np.inf)


@pytest.mark.float32
def test_large_counts_in_float32_favour_no_parity():
    x = np.asarray(jp.marginal(stats.poisson(4e6)).sample(0, 200_000))
    assert np.all(x == np.round(x))
    assert abs(np.mean(x % 2) - 0.5) < 4 * 0.5 / np.sqrt(len(x))
