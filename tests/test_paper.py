"""Every table and example of Qing Xiao's paper, with the corrections of docs/method.md.

The tests follow the order of the paper: Tables 1 to 7, the example, and the appendix.
"""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import ndtri

import jaxpoly as jp

BETA, LOGNORMAL = stats.beta(2, 2), stats.lognorm(1)
SEVENTEEN = np.linspace(0.001, 0.999, 17)

# b_i = factor · (Σ_j weight_j a_1,i+2j) · (Σ_j weight_j a_2,i+2j), as printed.
APPENDIX = [
    (1, [1, 1, 3, 15, 105, 945, 10395, 135135, 2027025, 34459425]),
    (1, [1, 3, 15, 105, 945, 10395, 135135, 2027025, 34459425, 654729075]),
    (2, [1, 6, 45, 420, 4725, 62370, 945945, 16216200, 310134825]),
    (6, [1, 10, 105, 1260, 17325, 270270, 4729725, 91891800, 1964187225]),
    (24, [1, 15, 210, 3150, 51975, 945945, 18918900, 413513100]),
    (120, [1, 21, 378, 6930, 135135, 2837835, 64324260, 1571349780]),
    (720, [1, 28, 630, 13860, 315315, 7567560, 192972780]),
    (5040, [1, 36, 990, 25740, 675675, 18378360, 523783260]),
    (40320, [1, 45, 1485, 45045, 1351350, 41351310]),
    (362880, [1, 55, 2145, 75075, 2552550, 87297210]),
    (3628800, [1, 66, 3003, 120120, 4594590]),
    (39916800, [1, 78, 4095, 185640, 7936110]),
    (479001600, [1, 91, 5460, 278460]),
    (6227020800, [1, 105, 7140, 406980]),
    (87178291200, [1, 120, 9180]),
    (1307674368000, [1, 136, 11628]),
    (20922789888000, [1, 153]),
    (355687428096000, [1, 171]),
    (6402373705728000, [1]),
    (121645100408832000, [1]),
]  # fmt: skip


TABLE_3 = [
    0.500000003658777, 0.265961312977451, -6.4707982562276e-8, -0.0192416046002625,
    1.41667915745929e-7, 0.00120213182254751, -8.51019206906232e-8, -0.0000555670500494067,
    1.63734319656302e-8, 1.75657290203781e-6, -8.53583161405554e-10, -2.76217093165881e-8,
]  # fmt: skip
TABLE_5 = [
    0.999999999545197, 1.00000000118744, 0.500000016464362, 0.166666657138832,
    0.0416665771671574, 0.00833335056026873, 0.00138905069923553, 0.000198405765895619,
    2.46853662677270e-5, 2.75245190929274e-6, 3.07095310533251e-7, 2.70587705587477e-8,
]  # fmt: skip


def percent_errors(fit, dist, alpha=1e-3):
    p = np.linspace(alpha, 1 - alpha, 10_000)
    return 100 * abs(np.asarray(fit.from_normal(ndtri(p))) / dist.ppf(p) - 1)


def as_printed(text):
    """Equal to the digits shown."""
    digits, _, exponent = text.partition("e")
    last_place = int(exponent or 0) - len(digits.partition(".")[2])
    return pytest.approx(float(text), abs=0.5 * 10.0**last_place, rel=0)


@pytest.mark.parametrize(
    ("degree", "determinant"),
    list(
        enumerate(
            ["0.2821", "0.0259", "8.2291e-4", "9.3220e-6", "3.8458e-8", "5.8600e-11", "3.3321e-14"],
            1,
        )
    ),
)
def test_pwm_determinants_are_as_printed(degree, determinant):
    assert np.linalg.det(jp.pwm_matrix(degree)) == as_printed(determinant)


@pytest.mark.parametrize(
    ("degree", "determinant"),
    [(8, 7.1266e-18), (9, 5.7686e-22), (10, 1.77613e-26), (11, 2.08880e-31), (12, 9.41553e-37)],
)
def test_nearly_singular_pwm_determinants_are_right_up_to_rounding(degree, determinant):
    matrix = np.asarray(jp.pwm_matrix(degree))
    # Rounding the entries alone moves the determinant by this much, to first order.
    rounding = np.finfo(float).eps * np.linalg.norm(matrix * np.linalg.inv(matrix).T)
    assert_allclose(np.linalg.det(matrix), determinant, rtol=1e-5 + 4 * rounding)


@pytest.mark.parametrize(
    ("dist", "alpha", "printed"),
    [
        (stats.gamma(1), 1e-4, 0.92),
        (stats.gamma(100, scale=100), 1e-4, 0.92),
        (stats.beta(2, 2), 1e-4, 2.3e-4),
        (stats.beta(20, 20), 1e-4, 2.3e-4),
        (stats.beta(1.5, 1.5), 1e-3, 6e-6),
        (stats.weibull_min(1), 1e-4, 0.92),
        (stats.weibull_min(100, scale=100), 1e-4, 0.92),
        (stats.lognorm(1), 1e-4, 0.060),
        (stats.f(100, 100), 1e-4, 0.090),
        (stats.gumbel_r(), 1e-4, 0.013),
        (stats.t(1), 1e-4, 0.064),
        (stats.t(100), 1e-4, 0.064),
        (stats.chi2(2), 1e-4, 0.94),
        (stats.chi2(100), 1e-4, 0.94),
        (stats.rayleigh(), 1e-4, 0.0063),
        (stats.expon(), 1e-4, 0.95),
    ],
)
def test_percentile_fits_stay_within_the_printed_errors(dist, alpha, printed):
    fit = jp.fit_percentiles(dist, alpha=alpha, tails="raw")
    assert percent_errors(fit, dist, alpha).max() <= printed


@pytest.mark.parametrize(
    ("dist", "alpha", "correct"),
    [
        (stats.expon(), 1e-4, "0.70"),
        (stats.uniform(), 1e-3, "0.0040"),
        (stats.logistic(), 1e-4, "6.7e-5"),
        (stats.beta(1, 2), 1e-3, "4.8e-5"),
        (stats.f(4, 4), 1e-4, "1.5"),
        (stats.lognorm(2), 1e-4, "3.1"),
        (stats.lognorm(4), 1e-4, "1e10"),
    ],
)
def test_percentile_fits_have_the_corrected_errors(dist, alpha, correct):
    fit = jp.fit_percentiles(dist, alpha=alpha, tails="raw")
    assert percent_errors(fit, dist, alpha).max() == as_printed(correct)


def test_the_pwm_fit_of_a_symmetric_beta_is_odd_about_its_median():
    a = np.asarray(jp.fit_pwm(BETA, 11).coefficients)
    odd = [
        0.265961468,
        -1.92425613e-2,
        1.20344651e-3,
        -5.61585462e-5,
        1.84971918e-6,
        -3.18228357e-8,
    ]
    assert_allclose(a[1::2], odd, rtol=1e-7)
    assert_allclose(a[::2], [0.5, 0, 0, 0, 0, 0], atol=1e-12)
    assert_allclose(a, TABLE_3, atol=2e-6)


@pytest.mark.parametrize(
    ("degree", "mean", "largest"),
    [
        (3, "1.161", "388.96"),
        (5, "0.1493", "54.38"),
        (11, "6.5e-4", "0.749"),
        (15, "4.3e-6", "2.1e-3"),
    ],
)
def test_pwm_errors_fall_with_the_degree(degree, mean, largest):
    errors = percent_errors(jp.fit_pwm(BETA, degree, tails="raw"), BETA)
    assert errors.mean() == as_printed(mean)
    assert errors.max() == as_printed(largest)


def test_pwm_errors_still_fall_at_degree_19():
    errors = percent_errors(jp.fit_pwm(BETA, 19, tails="raw"), BETA)
    # Two printed digits allow 3%, and a condition of 2e8 lets float64 rounding add about as much.
    assert_allclose([errors.mean(), errors.max()], [1.5e-7, 2.4e-4], rtol=0.06)


def test_the_percentile_fit_of_a_lognormal_is_its_least_squares_solution():
    # Least squares in 50 digits, by mpmath.
    exact = [
        0.9999999995379, 0.9999999998559, 0.5000000166132, 0.1666666688682, 0.04166657672878,
        0.008333324425679, 0.001389051098294, 0.0001984266885952, 2.468524327861e-05,
        2.746394685488e-06, 3.071042992259e-07, 2.749225064016e-08,
    ]  # fmt: skip
    fit = jp.fit_percentiles(LOGNORMAL, 11, probs=SEVENTEEN)
    assert_allclose(fit.coefficients, exact, rtol=0, atol=1e-11)
    assert_allclose(fit.coefficients, TABLE_5, rtol=0, atol=3e-8)


@pytest.mark.parametrize(
    ("degree", "mean", "largest"), [(5, "3.6", "167"), (11, "4.6e-4", "0.087")]
)
def test_lognormal_percentile_errors_are_as_printed(degree, mean, largest):
    fit = jp.fit_percentiles(LOGNORMAL, degree, probs=SEVENTEEN, tails="raw")
    errors = percent_errors(fit, LOGNORMAL)
    assert errors.mean() == as_printed(mean)
    assert errors.max() == as_printed(largest)


@pytest.mark.parametrize(
    ("target", "printed"),
    list(
        zip(
            [-0.3, -0.1, 0.1, 0.3, 0.5, 0.7, 0.9],
            ["-0.725", "-0.189", "0.159", "0.416", "0.620", "0.790", "0.935"],
            strict=True,
        )
    ),
)
def test_lognormal_pairs_need_the_printed_normal_correlations(target, printed):
    # The paper's equation joins the polynomial's b_i to the lognormal's own mean and variance.
    b = np.polynomial.Polynomial(jp.corr_polynomial(*[jp.polynomial(TABLE_5)] * 2))
    assert optimize.brentq(
        b - LOGNORMAL.mean() ** 2 - target * LOGNORMAL.var(), -1, 1
    ) == as_printed(printed)
    fit = jp.fit_percentiles(LOGNORMAL, 11, probs=SEVENTEEN)
    assert jp.normal_corr([fit, fit], target)[0, 1] == as_printed(printed)
    exact = math.log1p(target * (math.e - 1))
    assert jp.normal_corr([LOGNORMAL] * 2, target)[0, 1] == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    "marginals",
    [
        lambda: [jp.polynomial(a) for a in ([0, 1], TABLE_3, TABLE_5)],
        lambda: [stats.norm(), BETA, LOGNORMAL],
    ],
)
def test_the_three_variable_example_meets_its_target(marginals):
    target = np.array([[1, 0.9, 0.5], [0.9, 1, 0.3], [0.5, 0.3, 1]])
    rv = jp.RandomVector(marginals(), target)
    assert_allclose(rv.normal_corr[np.triu_indices(3, 1)], [0.907, 0.655, 0.400], atol=5e-4)
    parts = np.asarray(rv.sample(0, 1_000_000)).reshape(50, -1, 3)
    stderr = np.std([np.corrcoef(part.T) for part in parts], axis=0) / math.sqrt(len(parts))
    assert np.all(abs(np.corrcoef(parts.reshape(-1, 3).T) - target) <= 4 * stderr + 1e-12)


def test_the_correlation_polynomial_equals_the_appendix():
    rng = np.random.default_rng(0)
    first, second = rng.uniform(0.5, 1, (2, 20)) / np.sqrt(
        [float(math.factorial(k)) for k in range(20)]
    )
    printed = [
        factor * np.dot(weights, first[i::2]) * np.dot(weights, second[i::2])
        for i, (factor, weights) in enumerate(APPENDIX)
    ]
    assert_allclose(
        jp.corr_polynomial(jp.polynomial(first), jp.polynomial(second)), printed, rtol=1e-12
    )
