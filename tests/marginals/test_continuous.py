"""`marginal` of SciPy's continuous distributions."""

import math
import re
import warnings

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr
from scipy.stats._distr_params import distcont

import jaxpoly as jp

Z = np.linspace(-8.5, 8.5, 1601) + 1e-3
WHOLE_LINE = np.concatenate([[-1000, -100], np.linspace(-40, 40, 40001), [100, 1000]])

# The corners, and some inner points, of the paper's Table 2.
TABLE_2 = [
    *(stats.gamma(a, scale=b) for a in (1, 1.7, 13, 100) for b in (1, 100)),
    *(stats.beta(a, b) for a in (1, 1.3, 2, 20) for b in (1, 1.3, 2, 20)),
    *(stats.weibull_min(c, scale=b) for c in (1, 3.3, 100) for b in (1, 100)),
    *(stats.lognorm(s, scale=math.exp(mu)) for s in (0.01, 1, 2, 4) for mu in (0.01, 200)),
    *(stats.f(a, b) for a in (4, 17, 100) for b in (4, 17, 100)),
    *(stats.t(df) for df in (1, 1.5, 2, 7, 100)),
    *(stats.chi2(df) for df in (2, 3, 100)),
    stats.uniform(), stats.gumbel_r(), stats.logistic(), stats.rayleigh(), stats.expon(),
]  # fmt: skip

AWKWARD = {
    "gamma": stats.gamma(0.1),
    "beta": stats.beta(0.5, 0.5),
    "dweibull pole": stats.dweibull(0.5),
    "histogram with a gap": stats.rv_histogram(([3, 1, 0, 0, 7, 2], np.arange(7.0)), density=False),
    "two humps": stats.Mixture(
        [stats.Normal(mu=-9), stats.Normal(mu=9, sigma=0.5)], weights=[0.3, 0.7]
    ),
    "Normal": stats.Normal(mu=3, sigma=2),
    "truncate": stats.truncate(stats.Normal(), -1, 2),
    "make_distribution": 2 * stats.make_distribution(stats.gamma)(a=2) + 1,
}


def check_map(dist, tolerance, z=Z, marginal=None):
    marginal = marginal or jp.marginal(dist)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        errors = abs(dist.cdf(np.asarray(marginal.from_normal(z))) - ndtr(z))
    # The cdf of SciPy's `truncate` is NaN within a few floats of a bound.
    assert np.max(errors[(abs(z) < 7) | ~np.isnan(errors)]) <= tolerance
    x = np.asarray(marginal.from_normal(WHOLE_LINE))
    low, high = dist.support()
    assert low <= x.min() and x.max() <= high
    finite = x[np.isfinite(x)]
    assert np.all(finite[1:] >= finite[:-1] - 2 * np.spacing(abs(finite[:-1])))


@pytest.mark.parametrize("dist", TABLE_2, ids=lambda dist: f"{dist.dist.name}{dist.args}")
def test_the_papers_families(dist):
    check_map(dist, 1e-9)


@pytest.mark.parametrize("name", AWKWARD)
def test_kinks_poles_gaps_and_newer_classes(name):
    check_map(AWKWARD[name], 1e-8)


@pytest.mark.parametrize(("name", "shapes"), distcont, ids=[name for name, _ in distcont])
def test_all_of_scipy(name, shapes):
    dist = getattr(stats, name)(*shapes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        marginal = jp.marginal(dist)
    tolerance = 1e-8
    if caught:  # only where SciPy's own cdf is a numerical integral
        assert name in ("geninvgauss", "levy_stable")
        tolerance = 1.1 * float(re.search(r"reproduced to (\S+)", str(caught[0].message))[1])
    slow = name in ("studentized_range", "levy_stable", "ksone", "geninvgauss", "norminvgauss")
    check_map(dist, tolerance, np.linspace(-5, 5, 23) if slow else Z[::4], marginal)


def test_a_limit_of_floats_is_reported():
    with pytest.warns(
        jp.JaxpolyWarning, match=r"'tiny': gamma\(a=0.01\) is reproduced to 5.\de-04"
    ):
        jp.RandomVector({"tiny": stats.gamma(0.01)})


def test_nothing_is_drawn_in_a_gap():
    marginal = jp.marginal(AWKWARD["histogram with a gap"])
    x = marginal.from_normal(stats.norm.ppf(4 / 13) + np.linspace(-1e-9, 1e-9, 2001))
    assert not np.any((x > 2 + 1e-9) & (x < 4 - 1e-9))
    assert marginal.log_prob(3.0) == -np.inf
    assert_allclose(marginal.cdf(3.0), 4 / 13)


def test_far_tails_keep_their_relative_accuracy():
    assert_allclose(
        jp.marginal(stats.expon()).from_normal([9, -9]), [43.628149, 1.128588e-19], rtol=4e-7
    )


@pytest.mark.float32
def test_a_far_tail_in_float32():
    x = jp.marginal(stats.expon()).from_normal(6.0)
    assert x.dtype == np.float32
    assert_allclose(x, 20.73677, rtol=3e-7)


@pytest.mark.parametrize("z", [7, 9, 15, 30])
def test_far_tails_where_scipys_own_quantile_fails(z):
    tail = float(mpmath.ncdf(-z))
    assert_allclose(stats.f(4, 7).sf(jp.marginal(stats.f(4, 7)).from_normal(z)), tail, rtol=2e-6)
    # Here `sf` is 1 - cdf as well, so only the density is left.
    assert_allclose(jp.marginal(stats.fisk(3)).from_normal(z), (1 / tail - 1) ** (1 / 3), rtol=2e-6)


def test_a_density_that_overflows_far_out_does_not_spoil_the_tails():
    # This tail falls as x^-8, and SciPy's formula for it squares x.
    near, far = jp.marginal(stats.jf_skew_t(8, 4)).from_normal([9.0, 20.0])
    assert_allclose(far / near, (ndtr(-9) / ndtr(-20)) ** (1 / 8), rtol=1e-3)


def test_tails_go_on_past_the_range_of_probabilities():
    assert_allclose(jp.marginal(stats.norm()).from_normal([-200, 50]), [-200, 50], rtol=1e-6)
    assert_allclose(jp.marginal(stats.expon()).log_prob(5000.0), -5000, rtol=1e-6)


@pytest.mark.parametrize(
    "dist",
    [
        stats.norm(5, 2),
        stats.gamma(2.5),
        stats.beta(2, 5),
        stats.lognorm(3),
        stats.t(3),
        stats.triang(0.3),
        stats.uniform(1, 2),
    ],
    ids=lambda dist: dist.dist.name,
)
def test_members_agree_with_scipy(dist):
    marginal, p = jp.marginal(dist), np.array([1e-8, 0.01, 0.2, 0.5, 0.9, 1 - 1e-6])
    x = dist.ppf(p)
    assert_allclose(marginal.icdf(p), x, rtol=1e-8, atol=1e-10)
    assert_allclose(marginal.cdf(x), p, rtol=1e-7)
    assert_allclose(marginal.to_normal(x), stats.norm.ppf(p), atol=2e-8)
    assert_allclose(marginal.log_prob(x), dist.logpdf(x), atol=1e-6)
    assert_allclose([marginal.mean, marginal.std], [dist.mean(), dist.std()], rtol=1e-9, atol=1e-12)
    assert_allclose(marginal.support, dist.support())
    assert_allclose(marginal.icdf([0, 1, 1.5]), [*dist.support(), np.nan])
    outside = np.array([-np.inf, dist.support()[0] - 1, *dist.support(), np.inf, np.nan])
    assert_allclose(marginal.cdf(outside), dist.cdf(outside))
    with np.errstate(all="ignore"):
        expected = np.where(np.isinf(outside), -np.inf, dist.logpdf(outside))
    assert_allclose(marginal.log_prob(outside), expected, atol=1e-6)


def test_moments_that_do_not_exist():
    laws = (stats.cauchy(), stats.pareto(0.8), stats.pareto(1.5), stats.t(2))
    assert_allclose([jp.marginal(law).mean for law in laws], [np.nan, np.inf, 3, 0], atol=1e-8)
    assert all(jp.marginal(law).std == np.inf for law in laws)


def test_sample_of_one_marginal():
    x = jp.marginal(stats.gamma(2)).sample(jax.random.key(3), 100_000)
    assert x.shape == (100_000,)
    assert stats.kstest(np.asarray(x), stats.gamma(2).cdf).pvalue > 1e-3


def test_marginals_are_pytrees_of_one_shape():
    both = jax.tree.map(lambda *x: np.stack(x), jp.marginal(stats.expon()), jp.marginal(stats.t(5)))
    assert_allclose(
        jax.vmap(lambda m: m.from_normal(0.0) + m.mean)(both), [1 + math.log(2), 0], atol=1e-9
    )


@pytest.mark.parametrize(
    ("name", "given"),
    [
        *(
            (name, {})
            for name in (
                "lognorm",
                "gamma",
                "weibull_min",
                "invweibull",
                "pareto",
                "norm",
                "gumbel_r",
                "uniform",
                "rayleigh",
            )
        ),
        ("lognorm", {"loc": 100}),
        ("t", {"df": 5}),
        ("beta", {"loc": 200, "scale": 300}),
        ("nbinom", {}),
    ],
)
def test_by_name_from_mean_and_std(name, given):
    marginal = jp.marginal(name, mean=300, std=30, **given)
    assert_allclose([marginal.mean, marginal.std], [300, 30], rtol=1e-8)
    if name in ("lognorm", "gamma", "weibull_min"):
        assert marginal.support[0] == given.get("loc", 0)


def test_by_name_from_own_parameters():
    assert_allclose(jp.marginal("gumbel_r", loc=100, scale=20).mean, 100 + 20 * np.euler_gamma)
    assert_allclose(jp.marginal("expon", mean=4).icdf(0.5), 4 * math.log(2))
    assert_allclose(jp.marginal("poisson", mean=4).std, 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jp.marginal("lognrm", s=1), ValueError, "Did you mean 'lognorm'"),
        (lambda: jp.marginal("norm", scal=1), ValueError, "Did you mean 'scale'"),
        (lambda: jp.marginal("gamma"), ValueError, "needs a"),
        (lambda: jp.marginal("lognorm", mean=-1, std=1), ValueError, "Found no lognorm"),
        (lambda: jp.marginal("beta", mean=0.5, std=0.6), ValueError, "Found no beta"),
        (lambda: jp.marginal("norm", mean=0, std=-1), ValueError, "positive"),
        (lambda: jp.marginal("norm", mean=0, std=1, scale=2), ValueError, "Found no norm"),
        (lambda: jp.marginal("norm", loc="a"), TypeError, "must be a number"),
        (lambda: jp.marginal(stats.gamma(-1)), ValueError, r"gamma\(a=-1\) has parameters outside"),
        (lambda: jp.marginal(stats.norm([0, 1])), ValueError, "batch"),
        (lambda: jp.marginal(stats.gamma), TypeError, "needs its parameters"),
        (lambda: jp.marginal([1.0, 2.0]), TypeError, "fit_data"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
