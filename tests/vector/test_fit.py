"""`fit`: reading a table, measuring its correlations, and real data."""

import itertools
from typing import Any

import jax
import numpy as np
import pandas as pd
import pyarrow
import pytest
from scipy import stats
from statsmodels.datasets import fair, randhie
from vega_datasets import local_data

import jaxpoly as jp
from jaxpoly._fitting.data.correlation import correlation

DRAWS = 1_000_000
CROSSING = "'temp_max' is below 'temp_min'"


def of_normal_scores(a, b):
    scores = (stats.norm.ppf((stats.rankdata(x) - 0.5) / len(x)) for x in (a, b))
    return stats.pearsonr(*scores)


MEASURES = {
    "pearson": stats.pearsonr,
    "spearman": stats.spearmanr,
    "kendall": stats.kendalltau,
    "normal": of_normal_scores,
}


def measured(x, kind):
    """SciPy's correlations of the columns of x, each from the rows that the pair shares."""
    x = np.asarray(x, dtype=float)
    corr = np.eye(x.shape[1])
    for i, j in itertools.combinations(range(len(corr)), 2):
        shared = ~np.isnan(x[:, i] + x[:, j])
        corr[i, j] = corr[j, i] = MEASURES[kind](x[shared, i], x[shared, j]).statistic
    return corr


def assert_marginals_match(draws, table):
    for column, (name, data) in zip(draws.T, table.items(), strict=True):
        result: Any = stats.ks_2samp(column, data, method="asymp")
        assert result.statistic < 0.035, name


@pytest.fixture(scope="module")
def seattle():
    return local_data.seattle_weather()[["precipitation", "temp_max", "temp_min", "wind"]]


@pytest.fixture(scope="module")
def rand():
    return randhie.load_pandas().data


@pytest.fixture
def mixed():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(600, 4)) + rng.normal(size=(600, 1))
    return np.c_[1e8 + z[:, 0], np.exp(z[:, 1] / 2), z[:, 2].round(), z[:, 3] > 0.5]


@pytest.mark.float32
def test_seattles_dry_days_marginals_and_correlations_are_kept(seattle):
    with pytest.warns(jp.JaxpolyWarning, match=CROSSING):
        draws = np.asarray(jp.fit(seattle).sample(0, DRAWS), dtype=float)
    assert abs(np.mean(draws[:, 0] == 0) - np.mean(seattle.precipitation == 0)) < 0.005
    assert draws[:, 0].min() == 0
    assert np.isin(draws[:, 1], seattle.temp_max.astype("float32")).mean() < 0.001
    assert_marginals_match(draws, seattle)
    assert abs(np.corrcoef(draws.T) - seattle.corr()).max(axis=None) < 0.01


@pytest.mark.filterwarnings(f"ignore:.*{CROSSING}")
@pytest.mark.parametrize("kind", ["spearman", "kendall"])
def test_seattles_rank_correlations_are_kept(seattle, kind):
    draws = jp.fit(seattle, kind=kind).sample(0, 200_000)  # a standard error of at most 0.0023
    assert abs(measured(draws, kind) - measured(seattle, kind)).max() < 0.01


def test_a_family_leaves_seattles_correlations_intact(seattle):
    with pytest.warns(jp.JaxpolyWarning, match=CROSSING):
        rv = jp.fit(seattle, families={"wind": jp.families.Weibull})
    assert isinstance(rv.marginals[3], jp.families.Weibull)
    assert abs(np.corrcoef(rv.sample(0, 200_000).T) - seattle.corr()).max(axis=None) < 0.01


def test_rands_counts_stay_whole_and_its_target_is_repaired(rand):
    with (
        pytest.warns(jp.JaxpolyWarning, match="Spearman.*'idp' and 'fmde'"),
        pytest.warns(jp.JaxpolyWarning, match="largest change is 0.03.*'hlthf' and 'hlthp'"),
    ):
        rv = jp.fit(rand)
    draws = np.asarray(rv.sample(0, DRAWS))
    assert (draws[:, (rand.dtypes == "int64").to_numpy()] % 1 == 0).all()
    assert draws.min() == 0
    assert_marginals_match(draws, rand)
    assert abs(np.corrcoef(draws.T) - rand.corr()).max(axis=None) < 0.04


@pytest.mark.parametrize("kind", ["spearman", "kendall"])
def test_exclusive_binaries_are_repaired_by_ranks(rand, kind):
    counts = rand[["idp", "hlthg", "hlthf", "hlthp"]]
    with pytest.warns(jp.JaxpolyWarning, match="largest change"):
        rv = jp.fit(counts, kind=kind)
    assert abs(rv.corr - measured(counts, kind)).max() < 0.04
    assert abs(rv.corr - measured(rv.sample(0, 200_000), kind)).max() < 4 / 200_000**0.5


@pytest.mark.parametrize("kind", MEASURES)
@pytest.mark.parametrize("missing", [0, 0.2])
def test_correlations_are_scipys(mixed, kind, missing):
    mixed[:, 1:][np.random.default_rng(1).random((600, 3)) < missing] = np.nan
    np.testing.assert_allclose(correlation(list(mixed.T), kind), measured(mixed, kind), atol=1e-9)


def test_shared_rows_far_from_the_mean_lose_no_digits(mixed):
    mixed[:100, 1], mixed[:100, 2] = 1e12, np.nan
    expected = measured(mixed, "pearson")
    np.testing.assert_allclose(correlation(list(mixed.T), "pearson"), expected, atol=1e-9)


def test_kind_normal_takes_the_correlation_of_normal_scores(mixed):
    rv = jp.fit(mixed, kind="normal")
    np.testing.assert_allclose(rv.normal_corr, measured(mixed, "normal"), atol=1e-9)


def test_every_form_of_table_gives_one_fit(mixed):
    columns = dict(zip("dcba", mixed.T, strict=True))
    frame = pd.DataFrame(columns).astype({"b": "Int64", "a": bool})
    for table in (columns, frame, frame.to_records(index=False), pyarrow.table(columns)):
        rv = jp.fit(table)
        assert rv.names == tuple("dcba")
        np.testing.assert_allclose(rv.corr, measured(mixed, "pearson"), atol=1e-9)
    for table in (mixed, mixed.tolist(), jax.numpy.asarray(mixed)):
        rv = jp.fit(table)
        assert rv.names == ("x0", "x1", "x2", "x3")
        np.testing.assert_allclose(rv.corr, measured(mixed, "pearson"), atol=1e-9)


def test_missing_values_give_one_warning(mixed):
    mixed[:30, 0] = mixed[20:70, 2] = np.nan
    with pytest.warns(jp.JaxpolyWarning, match="30 in 'x0', 50 in 'x2'") as caught:
        rv = jp.fit(mixed)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    np.testing.assert_allclose(rv.corr, measured(mixed, "pearson"), atol=1e-9)
    assert float(rv.marginals[3].mean) == pytest.approx(mixed[:, 3].mean())


@pytest.mark.parametrize("kind", ["pearson", "spearman", "normal"])
def test_a_constant_column_stays_constant(mixed, kind):
    mixed[:, 2] = 1.5
    with pytest.warns(jp.JaxpolyWarning, match="constant.*'x2'"):
        rv = jp.fit(mixed, kind=kind)
    assert (np.asarray(rv.sample(0, 200_000))[:, 2] == 1.5).all()
    np.testing.assert_array_equal(rv.corr[2], [0, 0, 1, 0])


@pytest.mark.parametrize("kind", MEASURES)
def test_pairs_that_the_data_do_not_settle_are_reported(kind):
    steps, gap = np.arange(10.0), np.full(7, np.nan)
    table = {
        "a": np.r_[steps, gap],
        "b": np.r_[gap, steps],
        "c": np.r_[np.zeros(10), 1, 0, gap[2:]],
    }
    with pytest.warns(jp.JaxpolyWarning) as caught:
        rv = jp.fit(table, kind=kind)
    assert "'a' and 'b', 'a' and 'c'." in str(caught[1].message)
    np.testing.assert_array_equal(rv.corr[0], [1, 0, 0])


def test_series_are_lined_up_by_their_index(mixed):
    a, b = pd.Series(mixed[:, 0]), pd.Series(mixed[:, 1])
    assert float(jp.fit({"a": a, "b": b.sort_values()}).corr[0, 1]) == pytest.approx(a.corr(b))


def test_ranks_far_from_the_datas_draw_a_warning():
    table = pd.DataFrame(fair.load_pandas().data)[["yrs_married", "affairs"]]
    with pytest.warns(jp.JaxpolyWarning, match=r"'yrs_married' and 'affairs'.*\+0.17.*spearman"):
        jp.fit(table)
    assert float(jp.fit(table, kind="spearman").corr[0, 1]) == pytest.approx(0.17, abs=0.01)


def test_one_outlier_that_makes_the_correlation_draws_a_warning():
    table = np.r_[np.random.default_rng(0).normal(size=(300, 2)), [[40, 45]]]
    with pytest.warns(jp.JaxpolyWarning, match="Spearman.*'x0' and 'x1'"):
        jp.fit(table)


def test_a_copied_column_stays_a_copy(mixed):
    draws = np.asarray(jp.fit(mixed[:, [1, 1, 2, 2]]).sample(0, 200_000))
    np.testing.assert_allclose(draws[:, ::2], draws[:, 1::2], rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "error", "message"),
    [
        (local_data.seattle_weather(), TypeError, "'date' holds dates"),
        ([[1, "n/a"], [2, 3.5]], TypeError, "'x1' holds text, such as 'n/a'"),
        ({"a": [1.5, "n/a", 2]}, TypeError, "'a' holds text, such as 'n/a'"),
        ({"id": [f"P{i}" for i in [*range(30), 0, 1]]}, ValueError, "'id' has 30 different labels"),
        ({"a": [1, 2], "b": [1, np.inf]}, ValueError, "'b' holds infinite"),
        ({"a": [1, 2], "b": [None, None]}, ValueError, "'b' has only missing"),
        ({"a": [1, 2], "b": [1, 2, 3]}, ValueError, "'b' has 3 rows"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), ValueError, "label 'a' twice"),
        ({}, ValueError, "from 1 to"),
        ([1.0, 2.0], ValueError, "use `fit_data`"),
        ("weather.csv", TypeError, "Read a file first"),
    ],
)
def test_bad_tables_are_refused(table, error, message):
    with pytest.raises(error, match=message):
        jp.fit(table)


def test_a_bad_kind_and_a_traced_table_are_refused(mixed):
    with pytest.raises(ValueError, match="`kind` must be one of"):
        jp.fit(mixed, kind="rank")
    with pytest.raises(TypeError, match="traced"):
        jax.jit(jp.fit)(mixed)


@pytest.mark.float32
def test_epoch_seconds_are_too_fine_for_float32():
    seconds = 1.7e9 + np.random.default_rng(0).uniform(0, 600, 500)
    with pytest.warns(jp.JaxpolyWarning, match="float32.*jax_enable_x64"):
        jp.fit({"time": seconds}).sample(0, 10)


def test_fits_with_the_same_parameters_keep_their_own_gaps():
    even = np.linspace(0, 1, 500)
    table = {"even": even, "bent": np.random.default_rng(0).permutation(even**1.2)}
    rv = jp.fit(table, families=dict.fromkeys(table, jp.families.Uniform))
    gaps = [stats.kstest(column, "uniform").statistic for column in table.values()]
    np.testing.assert_allclose([row.fit_error for row in rv.report().marginals], gaps, atol=1e-3)
