import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxpoly as jp

ROWS = 4000


@pytest.fixture(scope="module")
def table():
    """`lead` is an autoregression that jumps with the season; `echo` follows it a step later."""
    noise = np.random.default_rng(0).normal(size=(2, ROWS + 1))
    lead = signal.lfilter([0.8], [1, -0.6], noise[0])
    jump = np.where(np.arange(ROWS) % 12.5 < 6.25, 0, 20)
    return pd.DataFrame({"lead": lead[1:] + jump, "echo": 0.8 * lead[:-1] + 0.6 * noise[1, 1:]})


@pytest.mark.parametrize("kind", ["pearson", "kendall"])
def test_seasonal_means_stay_out_of_the_correlations(table, kind):
    series = jp.fit_series(table, period=12.5, seasons=2, kind=kind)
    means = [float(season[0].mean) for season in series.marginals]
    np.testing.assert_allclose(means, [0, 20], atol=0.2)
    expected = [[[1, 0.48], [0.48, 1]], [[0.6, 0.288], [0.8, 0.384]]]
    np.testing.assert_allclose(series.normal_corr, [expected] * 2, atol=4 / (ROWS / 2) ** 0.5)
    np.testing.assert_array_equal(series.season_of(np.arange(50)), table["lead"][:50] > 10)


def test_one_column_with_gaps_keeps_its_lags(table):
    column = table["echo"].mask(np.arange(ROWS) % 7 == 0)
    with pytest.warns(jp.JaxpolyWarning, match="572 in 'echo'"):
        series = jp.fit_series(column, order=2)
    assert series.names == ("echo",)
    np.testing.assert_allclose(np.ravel(series.corr), [column.autocorr(k) for k in range(3)])


def test_a_season_may_be_constant_or_lack_a_label(table):
    is_wet = np.arange(ROWS) % 20 < 10
    rain = np.where(is_wet, np.exp(table["echo"]), 0)
    series = jp.fit_series(
        {"rain": rain, "storm": is_wet & (table["lead"] % 1 > 0.5)},
        period=20,
        seasons=2,
        kind="spearman",
    )
    assert float(series.marginals[1][0].std) == 0
    np.testing.assert_array_equal(series.corr[1, 1], 0)
    assert series.to_frame(np.array([[3.0, 1.0]]))["storm"].dtype == bool


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000-01-31", periods=60, freq="ME").to_numpy(),
        pd.DatetimeIndex(list(pd.date_range("2021-03-01", periods=60, tz="Europe/Oslo"))),
        pd.bdate_range("2021-03-01", periods=60),
        pd.period_range("2000Q1", periods=60, freq="Q"),
        np.round(2000 + np.arange(60) / 12, 3),
        [f"site {i}" for i in range(60)],
    ],
)
def test_calendar_steps_count_as_even(table, index):
    assert jp.fit_series(table[["echo"]][:60].set_axis(index)).names == ("echo",)


def test_the_first_gap_or_step_back_is_named(table):
    dated = table[:60].set_axis(pd.date_range("2020-01-01", periods=60))
    gappy = dated.drop(dated.index[[10, 30]])
    as_text = gappy.set_axis(gappy.index.strftime("%Y/%m/%d"))
    for form in (gappy, gappy.reset_index(), gappy.to_period("D"), as_text, gappy["echo"]):
        with pytest.raises(ValueError, match=r"gap is between 2020.01.10 and 2020.01.12"):
            jp.fit_series(form)
    with pytest.raises(ValueError, match="2020-02-29 is followed by 2020-02-28"):
        jp.fit_series(dated[::-1])
    with pytest.raises(ValueError, match="between 4 and 6"):
        jp.fit_series(table.drop(5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 365.25}, "0 values in season 2.*fewer `seasons`"),
        ({"seasons": 4}, "`period`"),
        ({"period": 4, "seasons": 5}, "at most 4"),
        ({"order": 58}, "Lower `order`"),
    ],
)
def test_too_few_rows_are_explained(table, options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_series(table[:60], **options)


@pytest.mark.filterwarnings("ignore:The target correlation cannot be met")
def test_seattle_is_a_likely_draw_of_its_own_fit(reference):
    data = pd.read_csv(reference / "seattle_weather.csv", index_col="date").drop(columns="weather")
    series = jp.fit_series(data, period=365.25)
    months = pd.to_datetime(data.index).month.to_numpy()

    def summary(x):
        means = np.stack([x[:, months == m].mean(axis=1) for m in range(1, 13)], axis=1)
        dry = np.stack([(x[:, months == m, 0] == 0).mean(axis=1) for m in range(1, 13)], axis=1)
        odd = stats.zscore(x - means[:, months - 1], axis=1)
        lagged = np.einsum("nti,ntj->nij", odd[:, 1:], odd[:, :-1]) / len(months)
        return np.hstack([part.reshape(len(x), -1) for part in (means, dry, lagged)])

    drawn = summary(np.asarray(series.sample(0, 200, len(data))))
    gaps = (summary(data.to_numpy()[None])[0] - drawn.mean(axis=0)) / drawn.std(axis=0)
    assert abs(gaps).max() < 2
