"""A fit that contradicts its data says so, and an ordinary one is quiet."""

import re

import numpy as np
import pytest
from scipy import signal, stats
from vega_datasets import local_data

import jaxpoly as jp
from jaxpoly import families

LOSSES = np.asarray(stats.lomax(2.5, scale=4e7).rvs(3000, random_state=0))
PROBS = [0.1, 0.5, 0.9]


def gap_of(rv):
    return rv.report().marginals[0].fit_error


def test_a_family_that_misfits_warns_and_reports_its_gap(tmp_path):
    x = LOSSES[LOSSES > 1e6]
    with pytest.warns(jp.JaxpolyWarning, match=r"'a' does not follow.*Pareto.*99\.5% quantile"):
        rv = jp.fit({"a": x}, families={"a": families.Pareto})
    expected = stats.kstest(x, stats.pareto(*stats.pareto.fit(x, floc=0)).cdf)[0]
    assert gap_of(rv) == pytest.approx(expected, abs=2e-4)
    rv.save(tmp_path / "model.json")
    loaded = jp.load(tmp_path / "model.json")
    assert isinstance(loaded.marginals[0], families.Pareto) and gap_of(loaded) == gap_of(rv)


@pytest.mark.float32
def test_a_misfit_that_overflows_is_not_blamed_on_float32():
    with pytest.raises(ValueError, match=r"'a' does not follow.*Pareto") as caught:
        jp.fit({"a": LOSSES}, families={"a": families.Pareto})
    assert "x64" not in str(caught.value)


def test_a_wrong_tail_warns_though_the_body_fits():
    rng = np.random.default_rng(0)
    x = rng.logistic(size=5000) * np.where(rng.random(5000) < 0.03, 20, 1)
    with pytest.warns(jp.JaxpolyWarning, match=r"up to 0\.0.*99\.5% quantile"):
        jp.fit({"a": x}, families={"a": families.Logistic})


@pytest.mark.parametrize("rows", [8, 100, 20_000])
@pytest.mark.parametrize("digits", [0, 9])
def test_the_right_family_is_quiet_and_reports_its_gap(rows, digits):
    x = np.random.default_rng(0).normal(10, 1.5, rows).round(digits)
    rv = jp.fit({"a": x}, families={"a": families.Normal})
    expected = stats.kstest(x, stats.norm(x.mean(), x.std()).cdf)[0]
    assert gap_of(rv) == pytest.approx(expected, abs=2e-4)


def test_a_raw_polynomial_that_turns_reports_the_gap_of_its_draws():
    x = np.random.default_rng(0).random(2000)
    fitted = jp.fit_pwm(x, 3, tails="raw")
    z = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    expected = stats.ks_2samp(np.polyval(np.asarray(fitted.coefficients)[::-1], z), x)[0]
    assert gap_of(jp.RandomVector([fitted])) == pytest.approx(expected, abs=2e-3)


def test_a_raw_polynomial_that_misfits_warns():
    with pytest.warns(jp.JaxpolyWarning, match="misses the sample"):
        jp.fit_pwm(LOSSES, 1, tails="raw")


def test_a_season_keeps_only_the_sign_of_its_whole_column():
    days = local_data.seattle_weather()
    celsius, kelvin = (jp.fit_series(days.temp_max + zero, period=365.25) for zero in (0, 273.15))
    frost = float(kelvin.marginals[11][0].cdf(273.15))
    assert frost > 0.005 and celsius.marginals[11][0].cdf(0.0) == pytest.approx(frost, rel=0.01)
    wind = jp.fit_series(days.wind, period=365.25, seasons=2)
    assert [season[0].support[0] for season in wind.marginals] == [0, 0]


@pytest.mark.filterwarnings("ignore:The correlation is taken as 0")
@pytest.mark.parametrize("days", [14, 200])
def test_seasons_that_blur_a_night_name_the_way_out(days):
    hour = np.arange(24 * days) % 24
    clear = np.where((hour > 6) & (hour < 18), np.sin((hour - 6) * np.pi / 12), 0)
    table = {"sun": clear * np.random.default_rng(0).beta(4, 2, len(hour))}
    with pytest.warns(jp.JaxpolyWarning, match=r"'sun' at step 6 \(by 0\.50\).*`seasons=24`"):
        jp.fit_series(table, period=24)
    assert jp.fit_series(table, period=24, seasons=24).marginals[6][0].support[1] == 0


def test_a_drift_within_each_season_is_quiet():
    day = np.arange(30 * 365)
    noise = np.random.default_rng(0).normal(0, 4, len(day))
    assert jp.fit_series(12 * np.sin(2 * np.pi * day / 365) + noise, period=365).seasons == 12


@pytest.fixture(scope="module")
def ordered():
    rng = np.random.default_rng(0)
    low = rng.normal(10, 5, 1000)
    return {"high": low + rng.gamma(3, 2, 1000), "low": low}


@pytest.mark.parametrize("df", [None, 3])
def test_a_broken_order_is_named_with_its_share(ordered, df):
    with pytest.warns(jp.JaxpolyWarning, match="'high' is below 'low'.*'high' - 'low'") as caught:
        rv = jp.fit(ordered, df=df)
    high, low = np.asarray(rv.sample(0, 100_000)).T
    stated = float(re.findall(r"([\d.]+)%", str(caught[0].message))[0]) / 100
    assert stated == pytest.approx(np.mean(high < low), abs=0.003)  # 5 standard errors


def test_a_series_that_breaks_an_order_warns(ordered):
    with pytest.warns(jp.JaxpolyWarning, match="'high' is below 'low'"):
        jp.fit_series(ordered, period=2)


def test_an_order_that_chance_explains_is_quiet():
    rng = np.random.default_rng(0)
    apart = {"a": rng.normal(0, 1, 100), "b": rng.normal(4, 1, 100), "c": rng.uniform(50, 60, 100)}
    assert (apart["a"] < apart["b"]).all()
    assert jp.fit(apart).names == ("a", "b", "c")
    slow = np.array(signal.lfilter([1], [1, -0.98], rng.normal(size=(2, 1000))))
    slow[1] += (slow[0] - slow[1]).max() + 0.01
    assert jp.fit_series(slow.T).seasons == 1


@pytest.mark.float32
def test_a_difference_of_rounded_columns_is_fitted_as_rounded():
    days = local_data.seattle_weather()
    difference = days.temp_max - days.temp_min
    noisy, clean = jp.fit_data(difference), jp.fit_data(difference.round(1))
    np.testing.assert_allclose(noisy.icdf(PROBS), clean.icdf(PROBS), rtol=1e-3)


@pytest.mark.parametrize(
    ("values", "advice"),
    [([1e6, 4e6, 1.2e7], r"below zero.*`support` as \(0, inf\)"), ([-12, -4, -1], "above zero")],
)
def test_quantiles_of_one_sign_warn_of_mass_past_zero(values, advice):
    with pytest.warns(jp.JaxpolyWarning, match=rf"3\.1% of its values {advice}"):
        jp.fit_quantiles(PROBS, values)
    meant = jp.fit_quantiles(PROBS, values, support=(-np.inf, np.inf))
    assert min(meant.cdf(0.0), meant.sf(0.0)) == pytest.approx(0.031, abs=5e-4)
