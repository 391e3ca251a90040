import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpoly as jp
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._processes import embedding

LOGNORMAL = jp.marginal(stats.lognorm(1))


def to_normal(corr, s=1.0):
    return np.log1p(np.expm1(s**2) * corr) / s**2


def exponential(length):
    return lambda *axes: np.exp(-np.sqrt(sum(x**2 for x in axes)) / length)


def slanted(x, y, z=0.0):
    return np.exp(-np.sqrt((x - y) ** 2 + (x + y) ** 2 / 9 + (z + x / 2) ** 2))


def moving_average(x):
    return np.where(abs(x) == 1, 0.45, x == 0)


def gaussian(x):
    return np.exp(-((x / 5) ** 2))


def spherical(x, y):
    h = np.minimum(np.hypot(x, y) / 30, 1)
    return 1 - 1.5 * h + 0.5 * h**3


def covariance_of_scores(field):
    """Of the linear map itself, so with no sampling error."""
    dependence = field._copula
    mix = jax.jit(standard_promotion(type(dependence).mix))
    matrix = np.asarray(mix(dependence, np.eye(dependence.width)))
    return matrix @ matrix.T


@pytest.mark.parametrize(
    ("shape", "spacing", "corr"),
    [
        ((7,), (0.5,), exponential(1.0)),
        ((5, 4), (1.0, 0.5), slanted),
        ((3, 2, 4), (1.5, 2.5, 2.0), slanted),
        ((1, 3, 1), (1.0, 1.0, 1.0), slanted),
    ],
)
@pytest.mark.standard_promotion
def test_every_pair_of_points_has_its_target(shape, spacing, corr):
    field = jp.RandomField(LOGNORMAL, corr, shape, spacing=spacing)
    points = np.indices(shape).reshape(len(shape), -1) * np.array(spacing)[:, None]
    target = corr(*(points[:, :, None] - points[:, None]))
    reached = np.expm1(covariance_of_scores(field)) / np.expm1(1)
    np.testing.assert_allclose(reached, target, atol=1e-6)
    np.testing.assert_allclose(field.corr, target[0].reshape(shape), atol=1e-12)


@pytest.mark.parametrize(
    ("marginal", "kind", "inverse"),
    [
        (LOGNORMAL, "pearson", to_normal),
        (stats.bernoulli(0.5), "pearson", lambda r: np.sin(np.pi / 2 * r)),
        (stats.bernoulli(0.5), "kendall", lambda r: np.sin(np.pi / 2 * r)),
        (stats.cauchy(), "spearman", lambda r: 2 * np.sin(np.pi / 6 * r)),
        (stats.cauchy(), "normal", lambda r: r),
    ],
)
def test_many_lags_are_matched_as_in_closed_form(marginal, kind, inverse):
    def corr(x):
        return np.exp(-abs(x) / 500)

    field = jp.RandomField(marginal, corr, 20_000, kind=kind)
    np.testing.assert_allclose(field.normal_corr, inverse(corr(np.arange(20_000))), atol=1e-8)


@pytest.mark.float32
def test_draws_have_the_marginal_and_the_correlation_in_real_units():
    law, n = stats.gamma(9, scale=1e11), 40_000
    field = jp.RandomField(law, lambda x, y: slanted(x / 1e-9, y / 1e-9), (5, 4), spacing=1e-9)
    x = np.asarray(field.sample(0, n), float)
    assert x.shape == (n, 5, 4)
    assert stats.kstest(x[:, 4, 3], law.cdf).pvalue > 1e-3
    seen = np.corrcoef(x.reshape(n, -1).T)[0].reshape(5, 4)
    np.testing.assert_allclose(seen, slanted(*np.indices((5, 4))), atol=4.5 / n**0.5)


def test_batches_and_expect_use_the_same_draws():
    field = jp.RandomField(LOGNORMAL, slanted, (5, 4))
    x = np.asarray(field.sample(3, 32))
    np.testing.assert_array_equal(np.concatenate([*field.batches(3, 32, 32, start=5)]), x[5:])
    estimate = field.expect(lambda x: x.max(axis=0), 3, 32)
    np.testing.assert_allclose(estimate.mean, x.max(axis=1).mean(axis=0), rtol=1e-10)


def test_a_small_embedding_is_enlarged_only_where_it_must_be():
    field = jp.RandomField(LOGNORMAL, exponential(25), (64, 64))
    assert field.embedding == (512, 512)
    layered = jp.RandomField(LOGNORMAL, lambda x, y: np.exp(-np.hypot(x / 40, y)), (32, 32))
    assert layered.embedding[0] > layered.embedding[1] == 64


def test_an_embedding_that_cannot_grow_is_not_blamed_on_the_target(monkeypatch):
    monkeypatch.setattr(embedding, "MOST_POINTS", 128**2)
    with pytest.raises(ValueError, match="reaches too far") as caught:
        jp.RandomField(LOGNORMAL, exponential(25), (64, 64))
    assert not isinstance(caught.value, jp.InfeasibleCorrelationError)


@pytest.mark.parametrize(
    ("corr", "shape", "cause", "least"),
    [
        (lambda x: (-0.5) ** abs(x), 128, "pair", None),
        (lambda x: np.where(abs(x) == 1, 0.6, x == 0), 128, "target", -0.2),
        (lambda x, y: np.maximum(1 - np.hypot(x, y) / 9, 0), (32, 32), "target", None),
        (moving_average, 128, "normal", -0.145602),
        (gaussian, 128, "normal", -0.1047),
        (spherical, (256, 256), "normal", -8.746163),
        (lambda x: np.exp(-((x / 500) ** 2)), 64, "normal", None),
    ],
)
def test_each_cause_of_failure_is_told_apart(corr, shape, cause, least):
    with pytest.raises(jp.InfeasibleCorrelationError, match="repair=True") as caught:
        jp.RandomField(LOGNORMAL, corr, shape)
    assert caught.value.cause == cause
    if cause == "pair":
        assert caught.value.pairs[0].names == ((0,), (1,))
        assert caught.value.pairs[0].lower == pytest.approx(-1 / np.e)
    if least:
        assert caught.value.least_eigenvalue == pytest.approx(least, abs=2e-4)
    assert np.isnan(jp.RandomField(LOGNORMAL, corr, shape, throw=False).corr).all()


@pytest.mark.parametrize(
    ("corr", "distance", "largest"),
    [(moving_average, 0.0215804003, 0.012896), (gaussian, 0.0186981065, 0.008542)],
)
@pytest.mark.standard_promotion
def test_a_repair_is_as_close_as_descent_on_the_spectrum(corr, distance, largest):
    with pytest.warns(jp.JaxpolyWarning, match="largest change is"):
        field = jp.RandomField(LOGNORMAL, corr, 128, repair=True)
    miss = np.asarray(field.corr) - corr(np.arange(128))
    assert np.linalg.norm(miss) <= distance + 1e-8
    assert field.report().largest_change == pytest.approx(largest, abs=2e-5)
    reached = np.expm1(covariance_of_scores(field)[0]) / np.expm1(1)
    np.testing.assert_allclose(field.corr, reached, atol=1e-8)


def test_a_target_that_can_be_met_is_not_repaired():
    field = jp.RandomField(stats.lognorm(0.5), spherical, (32, 32), repair=True)
    assert field.report().largest_change == 0
    assert "(0, 0), (4, 0)" in str(field.report())


def test_matern_needs_no_special_case_at_zero():
    field = jp.RandomField(stats.norm(), lambda x: abs(x) * special.k1(abs(x)), 16)
    np.testing.assert_allclose(field.corr[:2], [1, special.k1(1)])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"corr": 0.5}, TypeError, "must be a function"),
        ({"corr": lambda x: np.exp(-abs(x))}, TypeError, "2 array"),
        ({"corr": lambda x, y: 4 * np.exp(-np.hypot(x, y))}, ValueError, "distance 0, but is 4"),
        ({"corr": lambda x, y: np.exp(-x - y)}, ValueError, "Distances have a sign"),
        ({"corr": lambda x, y: 0.5 ** (abs(x) + abs(y) + (x > 0))}, ValueError, "opposite"),
        ({"shape": (2, 2, 2, 2)}, ValueError, "one to three axes"),
        ({"shape": (10**5, 10**5)}, ValueError, "Use fewer points"),
        ({"spacing": (1, 2, 3)}, ValueError, "3 entries"),
        ({"spacing": 0}, ValueError, "positive"),
        ({"embedding": 8}, ValueError, "at least 15"),
        ({"marginal": stats.cauchy()}, ValueError, "no finite variance"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        jp.RandomField(**{"marginal": LOGNORMAL, "corr": slanted, "shape": (8, 8), **changes})


def test_gradients_reach_the_marginal_and_the_correlation_length():
    def total(s, length):
        marginal = jp.from_transform(lambda z: jnp.exp(s * z))
        field = jp.RandomField(marginal, lambda x, y: jnp.exp(-jnp.hypot(x, y) / length), (5, 4))
        return field.sample(3, 32).mean() + field.normal_corr[1, 0]

    def plain(s, length):
        field = jp.RandomField(stats.lognorm(s), exponential(length), (5, 4))
        return np.mean(np.asarray(field.sample(3, 32))) + to_normal(np.exp(-1 / length), s)

    at = np.array([0.5, 0.8])
    slopes = [(plain(*(at + h)) - plain(*(at - h))) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(total, (0, 1)))(*at), slopes, rtol=2e-4)


def test_the_gradient_of_a_probability_counts_the_jumps():
    def both_high(rho):
        field = jp.RandomField(stats.norm(), lambda x: rho ** abs(x), 2, kind="normal")
        return field.expect(lambda x: (x > 0).all(), 0, 400_000).mean

    assert jax.jit(jax.grad(both_high))(0.5) == pytest.approx(1 / np.pi / 3**0.5, abs=0.008)


def test_a_traced_field_fails_or_repairs_as_a_concrete_one():
    def build(first, **options):
        def corr(x):
            return jnp.where(abs(x) == 1, first, 1.0 * (x == 0))

        return jp.RandomField(stats.norm(), corr, 8, kind="normal", **options).corr

    batch = jax.jit(jax.vmap(lambda first: build(first, throw=False)))(np.array([0.4, 0.6]))
    assert batch[0, 1] == 0.4
    assert np.isnan(batch[1]).all()
    with pytest.raises(Exception, match="an `embedding` to pass"):
        jax.block_until_ready(jax.jit(build)(0.6))
    with pytest.warns(jp.JaxpolyWarning, match="closest field"):
        concrete = build(0.6, repair=True)
    both = jax.jit(jax.value_and_grad(lambda first: build(first, repair=True, throw=False)[1]))
    np.testing.assert_allclose([both(0.4), both(0.6)], [[0.4, 1], [concrete[1], np.nan]], atol=1e-6)


def test_a_finished_field_is_a_constant_and_refuses_an_edit():
    field = jp.RandomField(LOGNORMAL, slanted, (5, 4))
    with pytest.warns(jp.JaxpolyWarning, match="is a constant"):
        slopes = jax.grad(lambda field: field.sample(3, 32).sum())(field)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(slopes))
    with pytest.raises(ValueError, match="cannot be edited"):
        eqx.tree_at(lambda field: field.marginal, field, jp.marginal(stats.norm()))


def periodic(x, period=77):
    return np.exp(-8 * np.sin(np.pi * x / period) ** 2)


@pytest.mark.parametrize(
    ("corr", "shape", "torus"),
    [
        (periodic, (77,), (154,)),
        (periodic, (30,), (77,)),
        (lambda x: np.cos(2 * np.pi * x / 7.3), (100,), (219,)),
        (lambda x: 0.9 * np.cos(2 * np.pi * x / 7) + 0.1 * 0.5 ** abs(x), (100,), (203,)),
        (lambda x, y: periodic(x) * periodic(y, 33), (77, 33), (154, 66)),
        (lambda x, y: periodic(x) * np.exp(-abs(y) / 5), (77, 33), (154, 72)),
        # Where doubling works, it decides the torus, and so a key's draws.
        (lambda x: periodic(x, 64), (77,), (320,)),
        (lambda x: 0.5 * periodic(x) + 0.5 * np.exp(-abs(x) / 9), (77,), (160,)),
    ],
)
def test_a_correlation_that_repeats_gets_whole_periods(corr, shape, torus):
    field = jp.RandomField(stats.norm(), corr, shape)
    assert field.embedding == torus
    np.testing.assert_allclose(field.corr, corr(*np.indices(shape)), atol=1e-6)


def test_a_periodic_field_repeats():
    x = np.asarray(jp.RandomField(stats.norm(), periodic, 100).sample(0, 4))
    np.testing.assert_allclose(x[:, 77:], x[:, :23], atol=1e-5)


def test_a_refusal_tells_what_a_repair_would_miss_by():
    arguments = jp.discrete({0: 0.3, 1: 0.4, 2: 0.3}), exponential(10), (64, 64)
    with pytest.raises(jp.InfeasibleCorrelationError, match="repair=True") as caught:
        jp.RandomField(*arguments)
    assert "exponential" not in str(caught.value)
    with pytest.warns(jp.JaxpolyWarning, match="closest field"):
        repaired = jp.RandomField(*arguments, repair=True)
    miss = abs(repaired.corr - exponential(10)(*np.indices((64, 64)))).max()
    assert f"by about {miss:.2g} " in str(caught.value)
