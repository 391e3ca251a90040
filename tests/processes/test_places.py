"""Fields and series as arrays: their places, and what depends on seasons and on length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import jaxpoly as jp

N = stats.norm()


@pytest.fixture(scope="module")
def soil():
    return jp.RandomField(
        stats.lognorm(0.5), lambda x, z: np.exp(-np.hypot(x, z / 0.2)), (6, 5), spacing=(0.5, 0.1)
    )


def test_a_selection_of_a_field_has_the_target_at_its_distance(soil):
    pair = soil.select([(0.5, 0.3), (2, 0.1)])
    assert pair.names == ((0.5, 0.3), (2.0, 0.1))
    assert_allclose(pair.corr[0, 1], np.exp(-np.hypot(1.5, 1)), atol=1e-6)
    assert soil.select((1.0, 0.0)).shape == (1,)
    assert soil.select(jnp.array(pair.names, jnp.float32)).names == pair.names
    assert (
        soil.to_frame(soil.sample(0, 2)).loc[(1, 0.5, 0.3), "field"] == soil.sample(0, 2)[1, 1, 3]
    )


@pytest.mark.parametrize("place", [(0.25, 0.0), (3.0, 0.0), (-0.5, 0.0), (1,), "a", (np.nan, 0)])
def test_a_place_off_the_grid_is_refused(soil, place):
    for call in (soil.select, lambda places: soil.given(dict.fromkeys(places, 1.0))):
        with pytest.raises(ValueError, match="units of `spacing`"):
            call([place])


def test_a_large_field_points_to_select():
    field = jp.RandomField(N, lambda x: 0.5 ** abs(x), 10_001)
    for call in (field.log_prob, field.to_normal):
        with pytest.raises(ValueError, match=r"limit is 10,000.*select"):
            call(np.zeros(10_001))
    assert_allclose(field.select([9998, 10_000]).corr[0, 1], 0.25, atol=1e-6)


@pytest.mark.parametrize("steps", [1, 2, 131])
def test_a_seasonal_series_has_the_density_of_its_whole_matrix(steps):
    first_lags = [0.3, -0.6, 0.8]
    seasons = [
        (stats.norm(k, 1 + k), [1, r, r * first_lags[k - 1]]) for k, r in enumerate(first_lags)
    ]
    model = jp.RandomSeries.periodic(seasons).over(steps)
    # It is a Markov chain, whose correlations are products of those at lag 1.
    season = np.arange(steps) % 3
    products = np.cumprod(np.take(first_lags, season))
    corr = np.tril(products[:, None] / products, -1)
    law = stats.multivariate_normal(
        season, (corr + corr.T + np.eye(steps)) * np.outer(*[1 + season] * 2)
    )
    x = model.sample(0, 3)
    assert_allclose(model.log_prob(x), law.logpdf(x[..., 0]), rtol=1e-8)
    assert_allclose(model.from_normal(model.to_normal(x)), x, atol=1e-7)
    assert_allclose(model.select(steps - 1).marginals[0].mean, season[-1], atol=1e-9)


def test_expect_sees_the_paths_that_sample_gives_across_segments():
    series, steps = jp.RandomSeries(N, [1, 0.9, 0.7]), 17_000
    mean, _ = series.over(steps).expect(lambda x: x[-1, 0], 5, 3)
    assert_allclose(mean, series.sample(5, 3, steps)[:, -1, 0].mean(), rtol=1e-9)
    later = np.concatenate([*series.over(40).batches(5, 3, 1, start=1)])
    assert_array_equal(later, series.sample(5, 3, 40)[1:])


def test_the_gradient_of_a_chance_in_a_series_correlation():
    def both_positive(rho):
        steps = jp.RandomSeries(N, [1, rho], kind="normal").over(2)
        return steps.expect(lambda x: jnp.all(x > 0), 0, 2**18).mean

    assert_allclose(jax.jit(jax.grad(both_positive))(0.6), 1 / (2 * np.pi * 0.8), atol=0.008)


def test_the_probability_of_a_dry_spell():
    wet = jp.RandomSeries({"wet": stats.bernoulli(0.4)}, [1, 0.5], kind="normal").over(4)
    scores = stats.multivariate_normal(cov=linalg.toeplitz(0.5 ** np.arange(4)), seed=0)
    dry = scores.cdf(np.full(4, N.ppf(0.6)))
    assert_allclose(wet.probability({(step, "wet"): 0 for step in range(4)}), dry, atol=2e-4)
    assert_allclose(np.exp(wet.log_prob(np.zeros((4, 1)))), dry, atol=2e-4)
    for place, message in [
        ((4, "wet"), "0 to 3"),
        ((0, "dry"), "not one of"),
        ("wet", "step, name"),
    ]:
        with pytest.raises(ValueError, match=message):
            wet.probability({place: 0})
