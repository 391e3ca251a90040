"""Failure probabilities against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp

TAIL = stats.norm.sf


@pytest.fixture
def plane():
    return jp.RandomVector({"a": stats.norm(), "b": stats.norm()})


def agrees(found, truth, within):
    """The standard error is small enough, and the estimate lies within a few of them."""
    assert found.stderr < within * min(truth, 1 - truth)
    assert abs(found.mean - truth) < 3.5 * found.stderr


def four_branches(x):
    along, across = (x[0] + x[1]) / 2**0.5, x[0] - x[1]
    return jnp.minimum(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))


def misleading(x):
    """The slope at the origin leads to x[1] = 5, but most failures have x[0] > 4."""
    first = jnp.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0])
    return jnp.minimum(first, jnp.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]))


def simulator(function, **options):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x, **options)


@pytest.mark.parametrize(
    ("g", "truth", "betas", "within"),
    [
        (four_branches, 2.222795e-3, [3, 3, 3.5, 3.5], 0.03),
        (lambda x: 12.5 - abs(x[0] * x[1]), 8.035086e-7, [5] * 4, 0.04),
        (misleading, TAIL(4) + TAIL(5), [4, 5], 0.03),
        (lambda x: jnp.max(3 - x), TAIL(3) ** 2, [18**0.5], 0.08),
        (lambda x: 10 - x[0], TAIL(10), [10], 0.04),
    ],
    ids=["four branches", "flat at the origin", "misleading slope", "corner", "1e-23"],
)
def test_every_design_point_is_found_and_sampled(plane, g, truth, betas, within):
    found = plane.failure_probability(g, 0)
    agrees(found, truth, within)
    np.testing.assert_allclose(found.betas, betas, atol=2e-3)
    assert found.method == "importance sampling" and 9_500 < found.calls < 11_500


def test_two_standard_errors_cover_the_truth(plane):
    runs = [plane.failure_probability(four_branches, key, 2500) for key in range(30)]
    errors = np.array([(float(run.mean) - 2.222795e-3) / float(run.stderr) for run in runs])
    assert (abs(errors) < 2).sum() >= 26 and errors.std() > 0.6


@pytest.mark.float32
def test_real_units_in_float32_with_design_points_by_name():
    rv = jp.RandomVector(
        {"strength": stats.lognorm(0.1, scale=3e11), "load": stats.lognorm(0.2, scale=1e11)},
        0.25,
        kind="normal",
    )
    found = rv.failure_probability(lambda x: x[0] - x[1], jax.random.key(1))
    beta = np.log(3) / 0.2  # the log of their ratio is normal, with variance 0.01 + 0.04 - 0.01
    agrees(found, TAIL(beta), 0.03)
    assert found.mean.dtype == jnp.float32 and found.beta == pytest.approx(beta, abs=1e-3)
    meeting = 3e11 * np.exp(-beta * (0.01 - 0.005) / 0.2)
    assert found.design_point() == pytest.approx({"strength": meeting, "load": meeting}, rel=1e-3)
    assert found.importance == pytest.approx({"strength": 0.2, "load": 0.8}, abs=1e-3)
    assert "load 80.0% 2.61" in " ".join(str(found).split())


def test_a_rare_event_that_holds_the_origin():
    rv = jp.RandomVector([stats.norm()] * 100)
    found = rv.failure_probability(lambda x: 0.1 * (x[1:] ** 2).sum() - x[0] - 4.5, 0)
    agrees(found, 3.769436e-4, 0.06)
    assert "subset" in found.method and found.beta == pytest.approx(-4.5, abs=0.01)
    assert "88 more variables" in str(found) and "β is no guide" in str(found)


def test_defaults_under_a_t_copula_with_a_factor():
    """Bassamboo, Juneja and Zeevi's portfolio; the answer is from quadrature in two dimensions."""
    scale = np.sqrt(0.25**2 + 9 * (1 - 0.25**2))
    default = stats.bernoulli(stats.t(12).sf(0.5 * 250**0.5 / scale))
    loadings = jp.Factors(np.full(250, 0.25 / scale))
    rv = jp.RandomVector([default] * 250, loadings, kind="normal", df=12)
    found = rv.failure_probability(lambda x: 63 - x.sum(), 0)
    agrees(found, 1.070119e-5, 0.15)
    assert "subset" in found.method and found.design_points.shape == (0, 250)
    with pytest.raises(IndexError, match="continuous variables"):
        found.design_point()


@pytest.mark.parametrize("options", [{}, {"vmap_method": "expand_dims"}], ids=["one", "batches"])
def test_a_simulator_is_called_as_often_as_is_said(plane, options):
    counts = []

    def margin(x):
        counts.append(x.size // 2)
        return 20 - np.asarray(x) @ np.array([3.0, 4.0], x.dtype)

    found = plane.failure_probability(simulator(margin, **options), 0, 3000)
    agrees(found, TAIL(4), 0.08)
    assert found.calls == sum(counts) and "subset" in found.method and np.isnan(found.beta)
    np.testing.assert_allclose(found.importances, [0.36, 0.64], atol=0.06)


def test_a_constant_leaves_the_design_point():
    rv = jp.RandomVector({"load": stats.norm(), "limit": 4.0})
    found = rv.failure_probability(lambda x: x[1] - x[0], 0)
    assert found.design_point() == pytest.approx({"load": 4, "limit": 4}, abs=1e-3)


def test_a_margin_that_is_only_a_step(plane):
    found = plane.failure_probability(lambda x: jnp.where(x[0] > 4.5, 0, 1), 0)
    agrees(found, TAIL(4.5), 0.08)


def test_chains_alone_serve_where_no_mixture_fits(plane):
    found = plane.failure_probability(lambda x: abs(x[0] - 1) - 1e-3, 0)
    agrees(found, TAIL(1 - 1e-3) - TAIL(1 + 1e-3), 0.5)
    assert found.method == "subset simulation"


@pytest.mark.parametrize(("level", "method"), [(0.1, "Monte Carlo"), (5, "importance sampling")])
def test_likely_events(plane, level, method):
    limit = np.array(level, float)
    found = plane.failure_probability(lambda x: x[0] - limit, 0)
    agrees(found, 1 - TAIL(level), 0.03)
    assert found.method == method and found.beta == pytest.approx(-level, abs=1e-3)


@pytest.mark.float32
def test_a_probability_that_float32_cannot_hold_warns(plane):
    with pytest.warns(jp.JaxpolyWarning, match=r"1 - \S+e-\d+, which float32 rounds to 1.*`-g`"):
        plane.failure_probability(lambda x: x[0] - 6, 0)


@pytest.mark.parametrize("g", [lambda x: 1 + x @ x, lambda x: 1.0], ids=["bowl", "constant"])
def test_an_event_that_is_never_reached_warns(plane, g):
    with pytest.warns(jp.JaxpolyWarning, match=r"No vector with g\(x\) ≤ 0"):
        found = plane.failure_probability(g, 0, 3000)
    assert found.mean == 0 < found.stderr


def test_nan_counts_as_a_failure_and_warns(plane):
    with pytest.warns(jp.JaxpolyWarning, match=r"NaN for .* at a = 3\.\d+, b = "):
        agrees(plane.failure_probability(lambda x: 1 + jnp.sqrt(3 - x[0]), 0), TAIL(3), 0.06)
    with pytest.raises(ValueError, match="NaN for every vector"):
        plane.failure_probability(lambda x: x[0] * jnp.nan, 0)


@pytest.mark.parametrize(
    ("g", "error", "message"),
    [
        (lambda x: x[0] > 3, TypeError, "Return a margin"),
        (lambda x: 3 - x, ValueError, "jnp.min"),
        (lambda x: 3 - np.exp(x[0]), TypeError, "pure_callback"),
        (3.0, TypeError, "`g` must be"),
    ],
)
def test_a_wrong_sort_of_g_is_refused(plane, g, error, message):
    with pytest.raises(error, match=message):
        plane.failure_probability(g, 0)


def test_a_key_fixes_the_result(plane):
    keys = 7, jax.random.key(7), 8
    first, again, other = (plane.failure_probability(four_branches, key, 2500) for key in keys)
    assert first.mean == again.mean != other.mean
