"""`fit_data`: what it keeps, what it smooths and what it refuses."""

import datetime
from typing import Any

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly._marginals.base import table_of
from jaxpoly._tables.table import LEFT, REACH, USUAL_SIZE

DRAWS = 100_000
SHAPES = {
    "normal": lambda rng, n: rng.normal(5, 2, n),
    "uniform": lambda rng, n: rng.random(n),
    "lognormal": lambda rng, n: rng.lognormal(0, 2, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "two humps": lambda rng, n: rng.normal(size=n) + 100 * (rng.random(n) < 0.3),
    "claims": lambda rng, n: rng.lognormal(0, 1, n) * (rng.random(n) < 0.4),
    "wide counts": lambda rng, n: rng.lognormal(8, 1, n).round(),
    "zipf": lambda rng, n: rng.zipf(1.7, n),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def quantiles(fitted):
    """Evenly spread draws: any share of them is right to 1 / DRAWS."""
    return np.asarray(fitted.from_normal(stats.norm.ppf((np.arange(DRAWS) + 0.5) / DRAWS)))


def kolmogorov(first, second) -> Any:
    return stats.ks_2samp(first, second, method="asymp")[0]


@pytest.mark.parametrize("rows", [20, 500, 50_000])
@pytest.mark.parametrize("shape", SHAPES)
def test_follows_the_data(shape, rows, rng):
    x = SHAPES[shape](rng, rows)
    fitted = jp.fit_data(x)
    draws = quantiles(fitted)
    assert (np.diff(draws) >= 0).all()
    assert (
        kolmogorov(draws, x) < 0.83 / rows**0.5
    )  # the median distance of a sample from its source
    assert fitted._fit_error() == pytest.approx(kolmogorov(draws, x), abs=0.02 / rows**0.5)
    assert abs(fitted.mean - x.mean()) < 0.1 * stats.sem(x)
    assert float(fitted.std) == pytest.approx(x.std(ddof=1), rel=0.02 + 1 / rows)


def test_a_million_rows_make_a_small_table_on_the_grid(rng):
    fitted = jp.fit_data(rng.standard_gamma(2, 1_000_000))
    left = table_of(fitted).pieces[:, LEFT]
    assert len(left) == USUAL_SIZE
    assert (left[left < REACH] * 32 % 1 == 0).all()
    x = np.linspace(0, 15, 200)
    assert abs(fitted.cdf(x) - stats.gamma(2).cdf(x)).max() < 1.95 / 1_000_000**0.5


def test_many_spikes_and_gaps_still_make_a_small_table(rng):
    clusters = rng.integers(0, 300, 500_000) + rng.random(500_000) / 50
    fitted = jp.fit_data(np.r_[clusters, rng.integers(0, 100, 200_000) * 3 + 0.5])
    assert len(table_of(fitted).pieces) == USUAL_SIZE
    assert fitted._fit_error() < 0.005


@pytest.mark.parametrize(
    "x",
    [
        [True, False, False, True, False],
        [1, 2, 2, 3, 3, 3, 4, 4, 5],
        [0] * 9 + [100] * 6 + [250] * 4 + [1000],
        [0.5] * 6 + [1.0] * 9 + [2.25] * 5,
        np.log1p(np.repeat(np.arange(40), np.arange(45, 5, -1))),
        [2.5] * 20,
        [7],
    ],
)
def test_levels_stay_levels(x):
    fitted = jp.fit_data(x)
    values, counts = np.unique(np.asarray(x, float), return_counts=True)
    np.testing.assert_array_equal(np.unique(quantiles(fitted)), values)
    np.testing.assert_allclose(np.exp(fitted.log_prob(values)), counts / len(x), rtol=1e-9)
    assert fitted._fit_error() == 0
    assert table_of(fitted).lattice[0] == (values % 1 == 0).all()


def test_wide_integers_give_new_whole_numbers(rng):
    x = np.r_[np.zeros(100), rng.integers(1, 100_000, 300)]
    fitted = jp.fit_data(x)
    draws = quantiles(fitted)
    assert (draws % 1 == 0).all()
    assert np.isin(draws[draws > 0], x).mean() < 0.05
    assert float(fitted.cdf(0.0)) == pytest.approx(0.25)
    assert tuple(table_of(fitted).lattice) == (1, 0)


@pytest.mark.parametrize("rows", [40, 5000])
@pytest.mark.parametrize(
    ("value", "make"),
    [
        (0.0, lambda x: np.maximum(x, 0)),
        (0.4, lambda x: np.minimum(x, 0.4)),
        (0.1, lambda x: np.where(np.arange(len(x)) % 5, x, 0.1)),
        (0.0, lambda x: np.maximum(5 * x, 0).round(1)),
    ],
    ids=["floor", "cap", "spike", "rounded rain"],
)
def test_a_point_mass_keeps_its_share(value, make, rows, rng):
    x = make(rng.normal(size=rows))
    fitted = jp.fit_data(x)
    draws = quantiles(fitted)
    assert np.mean(draws == value) == pytest.approx(np.mean(x == value), abs=1 / DRAWS)
    assert float(np.exp(fitted.log_prob(value))) == pytest.approx(np.mean(x == value))
    assert np.isin(draws[draws != value], x).mean() < 0.001
    assert x.min() < value or draws.min() == value
    assert x.max() > value or draws.max() == value


@pytest.mark.parametrize("rows", [20, 100, 1500, 200_000])
@pytest.mark.parametrize("spread", [0.7, 3, 100])
def test_rounded_data_stay_continuous(rows, spread, rng):
    x = rng.normal(0, spread, rows).round(1)
    fitted = jp.fit_data(x)
    assert np.isin(quantiles(fitted), x).mean() < 0.001
    assert np.isfinite(fitted.log_prob(np.quantile(x, [0.1, 0.5, 0.9]))).all()
    assert not table_of(fitted).has_atoms


def test_the_gap_between_humps_stays_empty(rng):
    draws = quantiles(jp.fit_data(SHAPES["two humps"](rng, 5000)))
    assert np.mean((draws > 10) & (draws < 90)) <= 1 / 5000


def test_tails_reach_a_little_beyond_the_data(rng):
    beyond = []
    for x in rng.normal(size=(20, 200)):
        fitted = jp.fit_data(x)
        low, high = np.asarray(fitted.cdf([x.min(), x.max()]))
        beyond += [low, 1 - high]
        assert abs(fitted.from_normal([-5.0, 5.0])).max() < 8
    # A new draw passes the greatest of 200 once in 201 times; that chance is about exponential.
    assert np.mean(beyond) == pytest.approx(1 / 201, rel=3 / 40**0.5)


@pytest.mark.parametrize("rows", [200, 2000])
@pytest.mark.parametrize(
    ("law", "step", "margin"),
    [
        (stats.norm(), 0, -0.02),
        (stats.t(5), 0, -0.02),
        (stats.gumbel_r(), 0, -0.02),
        (stats.dgamma(4), 0, -0.02),
        (stats.uniform(20, 1), 0, 0.03),
        (stats.beta(0.5, 0.5), 0, 0.1),
        (stats.lognorm(1), 0, 0.1),
        (stats.expon(), 0.1, 0.03),
    ],
    ids=["normal", "t", "gumbel", "two humps", "uniform", "arcsine", "lognormal", "rounded"],
)
def test_new_data_are_as_likely_as_under_a_kernel_estimate(law, step, margin, rows, rng):
    new, gains = law.ppf((np.arange(1000) + 0.5) / 1000), []
    for x in law.rvs((5, rows), random_state=rng):
        x = (x / step).round() * step if step else x
        gains.append(
            np.mean(jp.fit_data(x).log_prob(new)) - stats.gaussian_kde(x).logpdf(new).mean()
        )
    assert np.mean(gains) > margin


@pytest.mark.parametrize(("rows", "least"), [(30, 16), (200, 19), (2000, 19)])
def test_normal_draws_give_one_mode(rows, least, rng):
    modes = []
    for x in rng.normal(size=(20, rows)):
        rising = np.diff(jp.fit_data(x).log_prob(np.linspace(-4, 4, 1000))) > 0
        modes.append(np.sum(rising[:-1] & ~rising[1:]))
    assert modes.count(1) >= least


def test_chance_gaps_between_counts_are_filled(rng):
    k, law = np.arange(40.0), stats.poisson(10)
    for x in rng.poisson(10, (20, 20)):
        fitted = jp.fit_data(x)
        masses = np.exp(fitted.log_prob(k))
        assert (masses[x.min() : x.max()] > 0).all()
        assert law.pmf(k)[masses == 0].sum() < 0.01
        assert float(fitted.mean) == pytest.approx(x.mean(), abs=0.1 * stats.sem(x))


def test_real_gaps_and_heaps_in_counts_are_kept(rng):
    assert (quantiles(jp.fit_data(2 * rng.poisson(10, 100))) % 2 == 0).all()
    apart = quantiles(jp.fit_data(np.r_[rng.poisson(3, 200), 60 + rng.poisson(9, 200)]))
    assert np.mean((apart > 20) & (apart < 50)) < 1 / 400
    ages = rng.poisson(40, 5000)
    ages[:1000] = (ages[:1000] / 5).round() * 5
    share = np.mean(ages == 40)
    assert float(np.exp(jp.fit_data(ages).log_prob(40.0))) == pytest.approx(share, rel=0.05)
    visits = rng.poisson(8, 300) * (rng.random(300) < 0.6)
    assert float(jp.fit_data(visits).cdf(0.0)) == pytest.approx(np.mean(visits == 0))


def test_a_code_for_missing_values_draws_a_warning(rng):
    x = np.r_[rng.normal(15, 5, 200), [-999] * 5]
    with pytest.warns(jp.JaxpolyWarning, match="-999"):
        jp.fit_data(x)
    with pytest.warns(jp.JaxpolyWarning, match="'temp'.*-999"):
        jp.fit({"temp": x})


@pytest.mark.float32
@pytest.mark.parametrize("sign", [1, -1])
def test_data_of_one_sign_keep_it(sign, rng):
    for x in (rng.lognormal(0, 3, 30), rng.gamma(0.3, 1, 1000), rng.integers(1, 5000, 50)):
        assert (sign * jp.fit_data(sign * x).from_normal(np.linspace(-8, 8, 99)) > 0).all()


def test_draws_stay_inside_a_stated_support(rng):
    x = rng.uniform(2, 3, 50)
    for support in ((2, 3), (x.min(), x.max())):
        fitted = jp.fit_data(x, support=support)
        draws = quantiles(fitted)
        assert fitted.support == support
        assert support[0] < draws.min() < draws.max() < support[1]
    assert jp.fit_data(x, support=(None, 3)).support == (0, 3)
    assert jp.fit_data(x, support=(-np.inf, None)).support == (-np.inf, np.inf)
    assert jp.fit_data((x * 1000).round(), support=(1999.5, 3000.5)).support == (2000, 3000)
    with pytest.raises(ValueError, match="1 of its values lie outside `support`"):
        jp.fit_data([1.0, 2.5, 2.7], support=(2, 3))
    with pytest.raises(ValueError, match="low < high"):
        jp.fit_data(x, support=(3, 2))


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-200), (0, 1e-20), (0, 1e200), (1e9, 1)])
@pytest.mark.parametrize("shape", ["normal", "uniform", "two humps"])
def test_location_and_scale_do_not_matter(shape, shift, unit, rng):
    x = SHAPES[shape](rng, 300) - 0.5
    plain, moved = jp.fit_data(x), jp.fit_data(shift + unit * x, support=(-np.inf, np.inf))
    np.testing.assert_allclose(
        (quantiles(moved) - shift) / unit, quantiles(plain), atol=1e-5, rtol=1e-5
    )


@pytest.mark.filterwarnings("ignore:.*(missing|more detail)")
def test_awkward_samples_give_rising_maps(rng):
    z = np.linspace(-8, 8, 2001)
    for _ in range(150):
        rows = int(rng.choice([2, 3, 5, 10, 30, 300]))
        x = rng.choice(list(SHAPES.values()))(rng, rows).round(rng.choice([0, 1, 3, 15]))
        x = rng.choice([-1, 1]) * np.r_[x, np.repeat(rng.choice(x, 3), rng.choice([0, 1, 50], 3))]
        fitted = jp.fit_data(x, support=(x.min(), x.max() + 1) if rng.random() < 0.3 else None)
        draws = np.asarray(fitted.from_normal(z))
        assert (np.diff(draws) >= 0).all()
        assert np.isfinite([*draws, fitted.mean, fitted.std]).all()


@pytest.mark.parametrize(
    "x",
    [
        [1, np.nan, 3, 3, 1],
        [1, None, 3, 3, 1],
        [1, pd.NA, 3, 3, 1],
        pd.Series([1, None, 3, 3, 1], dtype="Int64"),
        pd.Series([1, None, 3, 3, 1], dtype="category"),
        np.ma.masked_equal([1, 9, 3, 3, 1], 9),
    ],
)
def test_missing_values_are_dropped(x):
    with pytest.warns(jp.JaxpolyWarning, match="1 of the sample's 5 values are missing"):
        assert float(jp.fit_data(x).mean) == pytest.approx(2)


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        ([1.0, np.inf], ValueError, "infinite.*position 1"),
        ([], ValueError, "empty"),
        ([None, np.nan], ValueError, "only missing"),
        (np.ones((3, 2)), ValueError, "one-dimensional"),
        ([[1.0], [1.0, 2.0]], ValueError, "flat sequence"),
        (["1", "2"], TypeError, "text"),
        (pd.Series(["sun", None]), TypeError, "text, such as 'sun'"),
        ([datetime.date(2020, 1, 1)], TypeError, "dates"),
        (pd.date_range("2020", periods=3), TypeError, "dates"),
        (pd.date_range("2020", periods=3, tz="UTC"), TypeError, "dates"),
        ([1j, 2], TypeError, "real numbers"),
        (stats.norm(), TypeError, "sequence of numbers"),
    ],
)
def test_bad_samples_are_refused(x, error, message):
    with pytest.raises(error, match=message):
        jp.fit_data(x)


def test_a_traced_sample_is_refused_but_a_concrete_one_fits_inside_jit():
    x = np.array([1.0, 1.0, 4.0])
    with pytest.raises(TypeError, match="traced"):
        jax.jit(jp.fit_data)(x)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda last: jp.fit_data([1.0, last]))(2.0)
    assert jax.jit(lambda z: jp.fit_data(x).from_normal(z))(2.0) == 4
