"""Matching under Student's t copula.

Expected values come from quadrature of the bivariate t law with SciPy: in polar coordinates for
continuous pairs, and of one variable's conditional law for pairs with point masses.
"""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp

NORMAL, LOGNORMAL = jp.marginal(stats.norm()), jp.marginal(stats.lognorm(1))
GAMMAS = [jp.marginal(stats.gamma(shape)) for shape in (0.5, 5)]
COUNTS = [jp.marginal(stats.poisson(2)), jp.marginal(stats.binom(5, 0.3))]
FLAG = jp.marginal(stats.bernoulli(0.2))
KINDS = ("pearson", "spearman", "kendall")


def assert_both_ways(pair, rho, corr, tolerance, **options):
    assert_allclose(jp.implied_corr(pair, rho, **options)[0, 1], corr, rtol=0, atol=tolerance)
    assert_allclose(jp.normal_corr(pair, corr, **options)[0, 1], rho, rtol=0, atol=10 * tolerance)


@pytest.mark.parametrize(
    ("df", "rho", "pearson", "spearman"),
    [
        (4, -0.7, [-0.69188453, -0.504586531, -0.276191144], -0.667851928),
        (4, 0.0, [0.0, 0.029524552, 0.095277507], 0.0),
        (4, 0.9, [0.895710147, 0.826864704, 0.886218703], 0.882015332),
        (30, 0.5, [0.499841812, 0.438756501, 0.395511955], 0.480906988),
    ],
)
def test_continuous_pairs(df, rho, pearson, spearman):
    for pair, corr in zip(([NORMAL] * 2, GAMMAS, [LOGNORMAL] * 2), pearson, strict=True):
        assert_both_ways(pair, rho, corr, 1e-8, df=df)
    assert_both_ways(GAMMAS, rho, spearman, 1e-8, df=df, kind="spearman")
    assert_both_ways(GAMMAS, rho, 2 / np.pi * np.arcsin(rho), 1e-12, df=df, kind="kendall")


@pytest.mark.parametrize(("rho", "corr"), [(-0.5, -0.33370243), (0.999, 0.72722467)])
def test_a_heavy_tail_and_a_kink_at_one_degree_of_freedom(rho, corr):
    assert_both_ways([stats.pareto(3), stats.laplace()], rho, corr, 1e-7, df=1)


@pytest.mark.parametrize(
    ("pair", "df", "rho", "expected"),
    [
        (COUNTS, 1, -0.5, [-0.38521589, -0.40461536, -0.36060878]),
        (COUNTS, 1, 0.0, [0.0186566, 0.00050115, 0.00084087]),
        (COUNTS, 4, 0.97, [0.90829874, 0.89989918, 0.84599367]),
        ([FLAG, LOGNORMAL], 2.5, -0.5, [-0.1546793, -0.32837749, -0.2681191]),
    ],
)
def test_pairs_with_ties(pair, df, rho, expected):
    for kind, corr in zip(KINDS, expected, strict=True):
        assert_both_ways(pair, rho, corr, 1e-7, df=df, kind=kind)


def test_rare_events_correlate_positively_at_a_negative_rho():
    assert_both_ways([stats.bernoulli(0.01)] * 2, -0.9, 0.01548342, 1e-7, df=1)


def test_a_target_of_zero_is_matched_and_no_target_is_the_identity():
    matched, plain = (jp.RandomVector([LOGNORMAL] * 2, corr, df=4) for corr in (0.0, None))
    assert_allclose([matched.normal_corr[0, 1], matched.corr[0, 1]], [-0.14712531, 0], atol=1e-8)
    assert_allclose([plain.normal_corr[0, 1], plain.corr[0, 1]], [0, 0.095277507], atol=1e-8)


@pytest.mark.parametrize("df", [1e9, 1e300])
def test_a_large_df_gives_the_gaussian_answer(df):
    assert_both_ways([LOGNORMAL] * 2, 0.5, np.expm1(0.5) / np.expm1(1), 1e-8, df=df)


def test_bounds_diagnosis_and_repair():
    assert_allclose(jp.corr_bounds([LOGNORMAL] * 2, df=2)[0][0, 1], -np.exp(-1), atol=1e-9)
    with pytest.raises(jp.InfeasibleCorrelationError, match=r"range \[-0.367879, 1.0"):
        jp.RandomVector([LOGNORMAL] * 2, -0.5, df=4)
    with pytest.warns(jp.JaxpolyWarning, match="closest vector"):
        rv = jp.RandomVector([NORMAL] * 3, -0.7, df=4, repair=True)
    # By symmetry the closest has ρz = -1/2.
    assert_allclose(rv.corr[np.triu_indices(3, 1)], -0.49194252, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_constant_correlates_with_nothing(kind):
    rv = jp.RandomVector([FLAG, 3.0], 0.0, df=4, kind=kind)
    assert rv.normal_corr[0, 1] == rv.corr[0, 1] == 0
    with pytest.raises(jp.InfeasibleCorrelationError, match="constant"):
        jp.RandomVector([FLAG, 3.0], 0.2, df=4, kind=kind)


def test_no_variable_is_uncorrelated_enough_to_lack_a_variance():
    with pytest.raises(ValueError, match="'x1' has no finite variance"):
        jp.RandomVector([NORMAL, stats.cauchy()], df=4)


@pytest.mark.parametrize("df", [0.5, np.inf, np.nan, "fit", True, [4, 5]])
def test_a_bad_df_is_refused(df):
    with pytest.raises((TypeError, ValueError), match="`df` must be"):
        jp.RandomVector([NORMAL] * 2, 0.5, df=df)


@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_df_gives_nan_without_throw(kind):
    assert np.isnan(jp.normal_corr([NORMAL, FLAG], 0.3, df=0.5, kind=kind, throw=False)[0, 1])


@pytest.mark.float32
def test_the_gradient_reaches_the_target_a_marginal_and_df():
    def rho(target, sigma, df):
        return jp.normal_corr([jp.families.LogNormal(0, sigma), FLAG], target, df=df)[0, 1]

    point = np.array([0.5, 0.7, 2.0])
    value, slopes = jax.jit(jax.value_and_grad(lambda p: rho(*p)))(point)
    differences = [(rho(*point + step) - rho(*point - step)) / 0.02 for step in 0.01 * np.eye(3)]
    assert_allclose(value, rho(*point), atol=1e-5)
    assert_allclose(slopes, differences, rtol=2e-3)
