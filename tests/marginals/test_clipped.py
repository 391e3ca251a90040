"""Maps with flat parts, which are point masses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import jaxpoly as jp

LOW, HIGH = 0.3, 1.7
LAYERS = {
    "clipped": lambda z: jnp.clip(jnp.exp(z) - LOW, 0, HIGH - LOW),
    "level up to rounding": lambda z: (
        jax.nn.relu(jnp.exp(z) - LOW) - jax.nn.relu(jnp.exp(z) - HIGH)
    ),
}
LOSS = stats.lognorm(1)


def positive_part(z):
    return jnp.maximum(z, 0)


@pytest.mark.parametrize("unit", [1e-9, 1e11])
@pytest.mark.parametrize("name", LAYERS)
def test_an_insurance_layer(name, unit):
    layer = jp.from_transform(lambda z: unit * LAYERS[name](z))
    none, full = layer.support
    assert_allclose([none, full], [0, unit * (HIGH - LOW)])
    masses = np.exp(layer.log_prob([none, full]))
    assert_allclose(masses, [LOSS.cdf(LOW), LOSS.sf(HIGH)], rtol=1e-9)
    assert_allclose(layer.cdf([none, unit, full]), [LOSS.cdf(LOW), LOSS.cdf(LOW + 1), 1])
    p = np.linspace(0.001, 0.999, 41)
    assert_allclose(layer.icdf(p) / unit, LOSS.ppf(p).clip(LOW, HIGH) - LOW, atol=1e-9)
    mean = integrate.quad(LOSS.sf, LOW, HIGH)[0]
    square = integrate.quad(lambda x: 2 * (x - LOW) * LOSS.sf(x), LOW, HIGH)[0]
    assert_allclose([layer.mean / unit, layer.std / unit], [mean, np.sqrt(square - mean**2)])


@pytest.mark.float32
def test_a_turbine_is_sampled_and_saved(tmp_path):
    def power(z):
        wind = 8 * jnp.sqrt(-jax.scipy.special.log_ndtr(-z))
        return jnp.where(wind < 3, 0, 2e6 * jnp.minimum(wind / 12, 1) ** 3)

    wind, n = stats.weibull_min(2, scale=8), 10_000
    rv = jp.RandomVector([jp.from_transform(power), stats.norm()], 0.5, kind="spearman")
    x = np.asarray(rv.sample(0, n))
    shares = np.mean(x[:, :1] == [0, 2e6], axis=0)
    assert_allclose(shares, [wind.cdf(3), wind.sf(12)], atol=4 * np.sqrt(0.12 / n))
    assert x[x[:, 0] > 0, 0].min() >= 2e6 / 64
    rv.save(tmp_path / "farm.json")
    loaded = jp.load(tmp_path / "farm.json")
    assert_array_equal(loaded.sample(0, n), x)
    assert_allclose(np.exp(loaded.marginals[0].log_prob(2e6)), wind.sf(12), rtol=1e-5)


def test_flats_inside_and_steps():
    dead_band = jp.from_transform(lambda z: z - jnp.clip(z, -0.01, 0.01))
    assert_allclose(np.exp(dead_band.log_prob(0.0)), 2 * special.ndtr(0.01) - 1)
    assert_allclose(dead_band.sf(7.0), special.ndtr(-7.01), rtol=1e-6)
    whole = np.arange(-5.0, 5)
    assert_allclose(jp.from_transform(jnp.floor).cdf(whole), special.ndtr(whole + 1))
    assert jp.from_transform(lambda z: 0 * z + 2).support == (2, 2)


@pytest.mark.filterwarnings("ignore:.*is reproduced to")  # floats are too coarse next to 1
def test_a_map_that_only_rounds_to_its_bound_stays_continuous():
    rv = jp.RandomVector([jp.from_transform(lambda z: jax.nn.sigmoid(7 * z)), stats.norm()])
    assert_allclose(rv.to_normal([special.expit(7.0), 0.0]), [1, 0], atol=1e-8)
    assert rv.marginals[0].log_prob(1.0) > 0  # a density, and no probability


def test_matching_counts_the_ties():
    clipped, rho = jp.from_transform(positive_part), 0.6
    pearson = (np.sqrt(1 - rho**2) + rho * (np.pi - np.arccos(rho)) - 1) / (np.pi - 1)
    assert_allclose(jp.normal_corr([clipped, clipped], pearson)[0, 1], rho, atol=1e-8)

    def moment(z):  # given z, the other rank has the mean Φ(ρ z / √(2 - ρ²))
        rank = special.ndtr(z) if z > 0 else 0.25
        return (rank - 0.5) * special.ndtr(rho * z / np.sqrt(2 - rho**2)) * stats.norm.pdf(z)

    spearman = 12 * integrate.quad(moment, -9, 9, points=[0])[0] / np.sqrt(1 - 0.5**3)

    def found():
        return jp.normal_corr(
            [jp.from_transform(positive_part), stats.norm()], spearman, kind="spearman"
        )

    assert_allclose([found()[0, 1], jax.jit(found)()[0, 1]], rho, atol=1e-7)


@pytest.mark.float32
def test_a_traced_flat_is_refused_even_where_only_ranks_count():
    @jax.jit
    def found(steepness, cap):
        capped = jp.from_transform(lambda z: jnp.minimum(jnp.tanh(steepness * z), cap))
        return jp.normal_corr([capped, stats.norm()], 0.5, kind="spearman")[0, 1]

    assert_allclose(found(3.0, 2.0), 2 * np.sin(np.pi / 12), rtol=1e-6)  # flat by rounding alone
    for cap in 0.0, np.tanh(0.3):
        with pytest.raises(Exception, match=r"'x0': `f` has a flat part.*clip the draws"):
            found(0.1, cap).block_until_ready()
