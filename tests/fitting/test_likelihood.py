"""Maximum likelihood, against SciPy's own fits and densities."""

from typing import Any

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxpoly as jp
from jaxpoly._fitting.likelihood import estimators
from jaxpoly._fitting.likelihood.fit import fit_family

ROWS = 400


def triangular(low, mode, high):
    return stats.triang((mode - low) / (high - low), low, high - low)


def pert(low, mode, high) -> Any:
    peak = (mode - low) / (high - low)
    return stats.beta(1 + 4 * peak, 5 - 4 * peak, low, high - low)


def truncated(loc, scale, low, high) -> Any:
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


def gev(shape, loc, scale) -> Any:
    return stats.genextreme(-shape, loc, scale)


def polish(function, start, args=(), disp=0):
    """An optimiser for SciPy's `fit`, whose own stops at four digits."""
    return optimize.fmin(function, start, args, xtol=1e-8, ftol=1e-12, maxfun=3000, disp=disp)


def mle(dist, x, *start, **fixed):
    return np.array(dist.fit(x, *start, optimizer=polish, **fixed))


def triangular_mle(x):
    peak, low, width = mle(stats.triang, x, 0.25, loc=0.9, scale=4.2)
    return low, low + peak * width, low + width


def pert_mle(x):
    return polish(lambda p: -pert(*p).logpdf(x).sum(), [1, 2, 5])


def truncated_mle(x):
    bounds = x.min(), x.max()
    return *polish(lambda p: -truncated(p[0], p[1], *bounds).logpdf(x).sum(), [1, 2]), *bounds


# By name: SciPy's form of the family, the true parameters, and SciPy's estimate of them.
CASES = {
    "Normal": (stats.norm, (3, 2), stats.norm.fit),
    "LogNormal": (
        lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
        (1, 0.7),
        lambda x: (np.log((fitted := stats.lognorm.fit(x, floc=0))[2]), fitted[0]),
    ),
    "Gamma": (
        lambda k, s: stats.gamma(k, 0, s),
        (0.6, 3),
        lambda x: mle(stats.gamma, x, floc=0)[::2],
    ),
    "Beta": (stats.beta, (0.7, 4), lambda x: mle(stats.beta, x, floc=0, fscale=1)[:2]),
    "Weibull": (
        lambda k, s: stats.weibull_min(k, 0, s),
        (1.8, 6),
        lambda x: mle(stats.weibull_min, x, floc=0)[::2],
    ),
    "F": (stats.f, (5, 9), lambda x: mle(stats.f, x, floc=0, fscale=1)[:2]),
    "Uniform": (
        lambda a, b: stats.uniform(a, b - a),
        (1, 3),
        lambda x: np.cumsum(stats.uniform.fit(x)),
    ),
    "Gumbel": (stats.gumbel_r, (10, 2), stats.gumbel_r.fit),
    "Logistic": (stats.logistic, (-4, 2), stats.logistic.fit),
    "StudentT": (stats.t, (3, 1, 2), lambda x: mle(stats.t, x, 3)),
    "ChiSquared": (stats.chi2, (3,), lambda x: mle(stats.chi2, x, floc=0, fscale=1)[:1]),
    "Rayleigh": (lambda s: stats.rayleigh(0, s), (2,), lambda x: stats.rayleigh.fit(x, floc=0)[1:]),
    "Exponential": (lambda s: stats.expon(0, s), (2,), lambda x: stats.expon.fit(x, floc=0)[1:]),
    "Triangular": (triangular, (1, 2, 5), triangular_mle),
    "PERT": (pert, (1, 2, 5), pert_mle),
    "TruncatedNormal": (truncated, (1, 2, 0, 5), truncated_mle),
    "GEV": (gev, (0.2, 10, 2), lambda x: mle(stats.genextreme, x, -0.2) * [-1, 1, 1]),
    "Pareto": (
        lambda k, s: stats.pareto(k, 0, s),
        (3, 2),
        lambda x: mle(stats.pareto, x, floc=0)[::2],
    ),
}


def draw(name):
    law, truth, _ = CASES[name]
    return law(*truth).rvs(ROWS, random_state=1)


def fitted(name, x) -> Any:
    return jp.fit({"wind": x}, families={"wind": getattr(jp.families, name)}).marginals[0]


def test_every_family_has_a_case():
    assert set(CASES) == set(jp.families.__all__)


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_scipy(name, monkeypatch):
    x = draw(name)
    family = fit_family(getattr(jp.families, name), x, "Column 'wind'")
    assert type(family) is getattr(jp.families, name)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(jax.tree.leaves(family), CASES[name][2](x), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "estimate", "places"),
    [
        ("Normal", estimators.normal, [0]),
        ("Gumbel", estimators.gumbel, [0]),
        ("Logistic", estimators.logistic, [0]),
        ("StudentT", estimators.student, [1]),
        ("GEV", estimators.extreme_value, [1]),
        ("Triangular", estimators.triangular, [0, 1, 2]),
        ("PERT", estimators.pert, [0, 1, 2]),
        ("TruncatedNormal", estimators.truncated_normal, [0, 2, 3]),
        ("Gamma", estimators.gamma, []),
        ("Weibull", estimators.weibull, []),
        ("Pareto", estimators.pareto, []),
    ],
)
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_location_and_scale_do_not_matter(name, estimate, places, unit):
    x, shift = np.sort(draw(name)), 1e7 if places else 0
    moved = np.array(estimate((x + shift) * unit))
    has_shape = name in ("StudentT", "GEV", "Gamma", "Weibull", "Pareto")
    moved[int(has_shape) :] /= unit
    moved[places] -= shift
    np.testing.assert_allclose(moved, estimate(x), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "estimate", "truth"),
    [
        ("Gamma", estimators.gamma, (1e9, 1)),
        ("Gamma", estimators.gamma, (0.05, 1)),
        ("ChiSquared", estimators.chi_squared, (1e9,)),
        ("ChiSquared", estimators.chi_squared, (0.1,)),
        ("Beta", estimators.beta, (3, 1e9)),
        ("Beta", estimators.beta, (1e8, 1e8)),
        ("F", estimators.fisher, (3, 1e4)),
        ("F", estimators.fisher, (1e4, 1e4)),  # further out, SciPy's density loses its digits
        ("StudentT", estimators.student, (0.5, 0, 1)),
        ("StudentT", estimators.student, (1e3, 0, 1)),
        ("GEV", estimators.extreme_value, (-0.7, 0, 1)),
        ("GEV", estimators.extreme_value, (0, 0, 1)),
        ("GEV", estimators.extreme_value, (2, 0, 1)),
        ("Triangular", estimators.triangular, (0, 0, 1)),
        ("PERT", estimators.pert, (0, 1, 1)),
        ("TruncatedNormal", estimators.truncated_normal, (0, 1, 5, 9)),
        ("TruncatedNormal", estimators.truncated_normal, (0, 50, -1, 1)),
    ],
)
def test_extreme_shapes_are_at_least_as_likely_as_the_truth(name, estimate, truth):
    law = CASES[name][0]
    for seed in range(5):
        x = np.sort(law(*truth).rvs(ROWS, random_state=seed))
        with np.errstate(divide="ignore"):
            found = estimate(x)
        assert law(*found).logpdf(x).sum() >= law(*truth).logpdf(x).sum()


def test_the_family_has_scipys_likelihood():
    x = draw("GEV")
    best = gev(*CASES["GEV"][2](x)).logpdf(x).sum()
    assert float(fitted("GEV", x).log_prob(x).sum()) == pytest.approx(best, abs=1e-4)


@pytest.mark.float32
def test_estimates_are_as_accurate_in_float32():
    x = 1e9 + draw("Gumbel")
    loc, scale = stats.gumbel_r.fit(x - 1e9)
    with pytest.warns(jp.JaxpolyWarning, match="float32"):
        family = fitted("Gumbel", x)
    np.testing.assert_allclose([family.loc - 1e9, family.scale], [loc, scale], rtol=1e-6)
    assert jax.numpy.zeros(1).dtype == np.float32


@pytest.mark.parametrize(
    ("name", "x", "message"),
    [
        ("Weibull", [0.0, 1.0, 2.0], "'wind'.*Weibull.*above 0: 1 of 3"),
        ("Exponential", [-1.5, 1.0, 2.0], "'wind'.*at least 0.*-1.5"),
        ("Beta", [0.2, 0.5, 1.0], "'wind'.*between 0 and 1"),
        ("Normal", [2.0, 2.0], "'wind' is always 2"),
        ("StudentT", np.r_[np.zeros(ROWS - 50), np.linspace(1, 9, 50)], "'wind'.*not converge"),
        ("GEV", -(np.linspace(0, 1, ROWS) ** 6), "'wind'.*not converge"),
    ],
)
def test_a_failure_names_the_column(name, x, message):
    with pytest.raises(ValueError, match=message):
        fitted(name, x)


def test_families_must_map_columns_to_classes():
    table = {"wind": [1.0, 2.0, 4.0]}
    with pytest.raises(ValueError, match="Did you mean 'wind'"):
        jp.fit(table, families={"wnd": jp.families.Weibull})
    with pytest.raises(TypeError, match=r"'wind'.*classes"):
        jp.fit(table, families={"wind": stats.weibull_min})  # pyright: ignore[reportArgumentType]
    with pytest.raises(TypeError, match="dict from column name"):
        jp.fit(table, families=jp.families.Weibull)  # pyright: ignore[reportArgumentType]
