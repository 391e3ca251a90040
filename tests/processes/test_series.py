import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxpoly as jp
from jaxpoly._sampling import paths

LOGNORMAL = jp.marginal(stats.lognorm(1))
SITES = {"up": jp.marginal(stats.lognorm(0.5)), "down": LOGNORMAL}
STEP, PRESENT = np.array([[0.6, 0.2], [-0.1, 0.5]]), np.array([[1, 0.5], [0.5, 1]])
TARGET = np.array([np.linalg.matrix_power(STEP, k) @ PRESENT for k in range(3)])
SPREADS, CARRIED = [0.3, 0.6, 1.0, 0.5], [0.7, 0.6, 0.4, 0.5]


@pytest.fixture(scope="module")
def sites():
    with jax.enable_x64():
        return jp.RandomSeries(SITES, TARGET)


def lagged(z, t, k):
    """The correlations across paths of step t with step t - k."""
    d = z.shape[-1]
    return np.corrcoef(z[:, t].T, z[:, t - k].T)[:d, d:]


def test_two_sites_are_matched_as_in_closed_form(sites):
    s = np.array([0.5, 1.0])
    spread = np.sqrt(np.expm1(s**2))
    expected = np.log1p(TARGET * np.outer(spread, spread)) / np.outer(s, s)
    np.testing.assert_allclose(sites.normal_corr, expected, atol=1e-8)
    np.testing.assert_array_equal(sites.corr, TARGET)
    assert "down[t], up[t-1]" in str(sites.report())


def test_rain_is_matched_as_by_quadrature():
    rain = jp.mixture([0.0, stats.gamma(0.7)], [0.7, 0.3])
    series = jp.RandomSeries(rain, np.exp(-((np.arange(21) / 5) ** 0.7)))
    expected = [0.8252681115, 0.7266390637, 0.6491702730, 0.5288795583, 0.3334447039, 0.1433050898]
    found = np.ravel(series.normal_corr)[[1, 2, 3, 5, 10, 20]]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_paths_are_stationary_from_the_first_step_and_across_runs(sites):
    n = 20_000
    z = np.log(np.asarray(sites.sample(0, n, 200))) / [0.5, 1.0]
    np.testing.assert_allclose(z[:, [0, 1, 128, 199]].std(axis=0), 1, atol=4 / (2 * n) ** 0.5)
    for t, k in [(0, 0), (1, 1), (2, 2), (128, 1), (129, 2), (199, 0)]:
        np.testing.assert_allclose(lagged(z, t, k), sites.normal_corr[k], atol=4 / n**0.5)


@pytest.mark.run_bound
def test_a_path_does_not_depend_on_how_much_is_drawn_with_it(sites):
    long = np.asarray(sites.sample(5, 19, 40_000))  # several tiles each way, the last overlapping
    np.testing.assert_array_equal(sites.sample(5, 3, 7), long[:3, :7])
    streamed = np.concatenate(list(paths.streamed(sites.over(270_000)._sampler, 5, 2)))
    np.testing.assert_array_equal(streamed.reshape(2, -1, 2)[:, :40_000], long[:2])
    # What the last two steps leave unexplained is white, at the joins of runs and tiles too.
    z = np.log(streamed[:270_000])
    past = np.c_[z[1:-1], z[:-2]]
    new = z[2:] - past @ np.linalg.lstsq(past, z[2:])[0]
    np.testing.assert_allclose(new[126::128].std(axis=0), new.std(axis=0), rtol=4 / 4200**0.5)
    assert abs(np.corrcoef(new[: -(2**14), 0], new[2**14 :, 0])[0, 1]) < 4 / 250_000**0.5


def test_seasons_have_their_own_marginals_and_correlations():
    pairs = zip(SPREADS, CARRIED, strict=True)
    series = jp.RandomSeries.periodic([(stats.lognorm(s), [1, r]) for s, r in pairs])
    expected = [0.7226069799, 0.6355860219, 0.4941841538, 0.5991685649]
    np.testing.assert_allclose(series.normal_corr[:, 1, 0, 0], expected, atol=1e-8)
    assert float(series.marginals[2][0].mean) == pytest.approx(np.exp(0.5))


def test_a_cycle_keeps_its_phase_across_runs():
    spreads, carried, n = [0.3, 0.6, 1.0], [0.9, -0.5, 0.2], 20_000
    seasons = [(stats.lognorm(s), [1, r]) for s, r in zip(spreads, carried, strict=True)]
    z = np.log(np.asarray(jp.RandomSeries.periodic(seasons, kind="normal").sample(1, n, 260)))
    for t in (1, 2, 3, 127, 128, 129, 256):
        assert z[:, t].std() == pytest.approx(spreads[t % 3], rel=4 / (2 * n) ** 0.5)
        assert lagged(z, t, 1) == pytest.approx(carried[t % 3], abs=4 / n**0.5)


def test_labels_decide_at_every_lag(sites):
    tables = [pd.DataFrame(m, ["up", "down"], ["up", "down"]).iloc[:, ::-1] for m in TARGET]
    pairs = [{(i, j): t.loc[i, j] for i in SITES for j in SITES} for t in tables]
    for corr in (tables, pairs):
        np.testing.assert_array_equal(jp.RandomSeries(SITES, corr).corr, TARGET)
    turned = (dict(reversed(SITES.items())), TARGET[:, ::-1, ::-1])
    both = jp.RandomSeries.periodic([(SITES, TARGET), turned])
    np.testing.assert_allclose(both.normal_corr, [sites.normal_corr] * 2, atol=1e-12)
    frame = sites.to_frame(np.arange(12.0).reshape(2, 3, 2))
    assert frame.loc[(1, 2), "down"] == 11
    assert frame.index.names == ["path", "step"]


@pytest.mark.float32
def test_twins_and_constants_are_drawn_in_real_units():
    law = stats.gamma(4, scale=1e11)
    corr = [{("a", "b"): 1.0}, {(i, j): 0.995 for i in "ab" for j in "ab"}]
    x = np.asarray(jp.RandomSeries({"a": law, "b": law, "c": 1e-9}, corr).sample(0, 4000, 100))
    np.testing.assert_allclose(x[..., 0], x[..., 1], rtol=1e-4)
    assert (x[..., 2] == np.float32(1e-9)).all()
    assert stats.kstest(x[:, -1, 0], law.cdf).pvalue > 1e-3
    assert lagged(x[..., :1].astype(float), 99, 1) == pytest.approx(0.995, abs=1e-3)


@pytest.mark.float32
def test_a_memory_too_long_for_float32_is_announced():
    with pytest.warns(jp.JaxpolyWarning, match="jax_enable_x64"):
        jp.RandomSeries(stats.norm(), [1, 1 - 1e-7], kind="normal")


@pytest.mark.parametrize(
    ("corr", "cause"),
    [([1, -0.5, 0.25], "pair"), ([1, 0.9, 0.1], "target"), ([1, 0.45, 0, 0, 0, 0], "normal")],
)
def test_each_cause_of_failure_is_told_apart(corr, cause):
    with pytest.raises(jp.InfeasibleCorrelationError, match="repair=True") as caught:
        jp.RandomSeries({"flow": LOGNORMAL}, corr)
    assert caught.value.cause == cause
    assert caught.value.variables[0] in ("flow", "flow[t]")
    assert np.isnan(jp.RandomSeries(LOGNORMAL, corr, throw=False).corr).all()


def test_a_repair_is_as_close_as_a_general_solver_gets():
    from scipy import linalg, optimize

    target = np.array([1, 0.45, 0, 0, 0, 0, 0, 0])
    assert jp.RandomSeries(LOGNORMAL, target[:5], repair=True).report().largest_change == 0
    with pytest.warns(jp.JaxpolyWarning, match=r"x0\[t\] and x0\[t-2\]: from 0 to 0.012"):
        series = jp.RandomSeries(LOGNORMAL, target, repair=True)
    best = optimize.minimize(
        lambda z: np.sum((np.expm1(z) / np.expm1(1) - target[1:]) ** 2),
        target[1:],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: linalg.eigvalsh(linalg.toeplitz([1, *z]))},
        tol=1e-14,
    )
    normal, corr = np.ravel(series.normal_corr), np.ravel(series.corr)
    assert np.linalg.norm(corr - target) == pytest.approx(best.fun**0.5, abs=1e-4)
    np.testing.assert_allclose(corr, np.expm1(normal) / np.expm1(1), atol=1e-8)
    assert linalg.eigvalsh(linalg.toeplitz(normal))[0] > 0


@pytest.mark.parametrize(
    ("marginals", "corr", "error", "message"),
    [
        (LOGNORMAL, 0.5, TypeError, r"\[1, r1"),
        (LOGNORMAL, [0.8, 0.6], ValueError, "must be 1"),
        (LOGNORMAL, [1, 80], ValueError, r"corr\[1\]\[0, 0\]` is 80"),
        (LOGNORMAL, [1, np.nan], ValueError, "is nan"),
        (SITES, [1, 0.5], ValueError, "2 marginals"),
        (SITES, PRESENT, ValueError, "shape|square"),
        (SITES, [PRESENT, {("up", "dwon"): 0.1}], ValueError, "Did you mean 'down'"),
        (stats.cauchy(), [1, 0.5], ValueError, "no finite variance"),
    ],
)
def test_bad_input_is_named(marginals, corr, error, message):
    with pytest.raises(error, match=message):
        jp.RandomSeries(marginals, corr)


def test_too_many_paths_are_refused_at_once(sites):
    with pytest.raises(ValueError, match="jaxpoly sample"):
        sites.sample(0, 10**6, 10**7)


def test_a_long_memory_is_kept():
    corr, n = 1 / (1 + np.arange(70) / 5), 4000
    z = np.asarray(jp.RandomSeries(stats.norm(), corr).sample(0, n, 130))[..., 0]
    np.testing.assert_allclose(z[:, -1] @ z[:, :-71:-1] / n, corr, atol=4 * (2 / n) ** 0.5)


def test_without_lags_steps_are_independent():
    z = np.asarray(jp.RandomSeries(stats.norm(), [1]).sample(0, 4000, 130))
    assert abs(lagged(z, 128, 1)) < 4 / 4000**0.5


def test_gradients_reach_the_marginal_and_the_target():
    def draw(scale, r):
        law = jp.families.Normal(0.0, scale)
        return jp.RandomSeries(law, jnp.array([1, r]), kind="spearman").sample(0, 1, 130).ravel()

    at = (2.0, 0.5)
    x, (by_scale, by_r) = jax.jit(lambda *at: (draw(*at), jax.jacfwd(draw, (0, 1))(*at)))(*at)
    np.testing.assert_allclose(by_scale, x / 2, atol=1e-7)
    # Far from the start, a path is the filter of its innovations.
    rho, slope = 2 * np.sin(np.pi / 12), np.pi / 3 * np.cos(np.pi / 12)
    new = (x[1:] - rho * x[:-1]) / np.sqrt(1 - rho**2)
    expected = signal.lfilter([slope], [1, -rho], x[:-1] - rho / np.sqrt(1 - rho**2) * new)
    np.testing.assert_allclose(by_r[60:], expected[59:], atol=1e-6)


def test_a_finished_series_is_a_constant(sites):
    with pytest.warns(jp.JaxpolyWarning, match="is a constant"):
        slopes = jax.grad(lambda series: series.sample(5, 3, 7).sum())(sites)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(slopes))


def test_lags_that_an_autoregression_implies_leave_its_paths_alone():
    corr = [np.linalg.matrix_power(STEP, k) @ PRESENT for k in range(40)]
    short, long = (
        jp.RandomSeries([stats.norm()] * 2, c).sample(0, 2, 128) for c in (corr[:2], corr)
    )
    # Their openings differ, and are soon forgotten.
    np.testing.assert_allclose(long[:, 80:], short[:, 80:], atol=1e-8)


def test_many_lags_give_the_paths_that_they_give_as_seasons():
    corr = [PRESENT] + [0.4 * np.array([[1, 0.6], [0.4, 1]]) / k**0.7 for k in range(1, 40)]
    season = [stats.norm()] * 2, corr
    alone, cycled = jp.RandomSeries(*season), jp.RandomSeries.periodic([season] * 2)
    np.testing.assert_allclose(alone.sample(0, 2, 128), cycled.sample(0, 2, 128), atol=1e-10)


@pytest.mark.float32
def test_many_lags_are_checked_as_a_few_are():
    lags = np.arange(200)
    assert jp.RandomSeries(stats.norm(), 0.5 ** np.arange(1000)).corr.shape == (1000, 1, 1)
    with pytest.raises(jp.InfeasibleCorrelationError, match=r"least eigenvalue -0\.1998"):
        jp.RandomSeries(stats.norm(), (lags == 0) + 0.6 * (lags == 1))
    with pytest.warns(jp.JaxpolyWarning, match="jax_enable_x64"):
        jp.RandomSeries(stats.norm(), (1 - 1e-7) ** lags, kind="normal")
    with pytest.raises(ValueError, match="the limit is 33,554,432"):
        jp.RandomSeries(stats.norm(), np.broadcast_to(1.0, 10**11))


def test_a_series_is_traced_again_after_the_float_type_has_changed():
    def normal_corr(rho):
        return jp.RandomSeries(stats.norm(), [1, rho], kind="normal", repair=True).normal_corr

    programs = []  # kept, as JAX's memory of a cast lasts only as long as they do
    for x64 in (False, True):
        with jax.enable_x64(x64):
            programs.append(jax.make_jaxpr(lambda rho: normal_corr(rho))(0.5))
    assert [program.out_avals[0].dtype for program in programs] == [np.float32, np.float64]
