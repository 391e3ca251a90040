"""Float32 in real units: scales from 1e-20 to 1e20, offsets, bounds and far tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpoly as jp
from jaxpoly import families as f
from jaxpoly._marginals.base import table_of
from jaxpoly._numerics.elementwise import compiled
from jaxpoly._tables import inverse

pytestmark = pytest.mark.float32

# Each family at a location and a scale, with the SciPy twin of its standard form.
SHIFTED = {
    "Normal": (f.Normal, stats.norm()),
    "Gumbel": (f.Gumbel, stats.gumbel_r()),
    "Logistic": (f.Logistic, stats.logistic()),
    "GEV": (lambda m, s: f.GEV(0.2, m, s), stats.genextreme(-0.2)),
    "StudentT": (lambda m, s: f.StudentT(5, m, s), stats.t(5)),
    "Uniform": (lambda m, s: f.Uniform(m, m + s), stats.uniform()),
    "Triangular": (lambda m, s: f.Triangular(m, m + s / 4, m + s), stats.triang(0.25)),
    "PERT": (lambda m, s: f.PERT(m, m + s / 4, m + s), stats.beta(2, 4)),
    "TruncatedNormal": (lambda m, s: f.TruncatedNormal(m, s, m - s), stats.truncnorm(-1, np.inf)),
}
SCALED = {
    "LogNormal": (lambda _, s: f.LogNormal(np.log(s), 0.5), stats.lognorm(0.5)),
    "Exponential": (lambda _, s: f.Exponential(s), stats.expon()),
    "Weibull": (lambda _, s: f.Weibull(1.5, s), stats.weibull_min(1.5)),
    "Rayleigh": (lambda _, s: f.Rayleigh(s), stats.rayleigh()),
    "Pareto": (lambda _, s: f.Pareto(4, s), stats.pareto(4)),
    "Gamma": (lambda _, s: f.Gamma(2, s), stats.gamma(2)),
}
FIXED = {
    "Beta": (lambda *_: f.Beta(0.7, 3), stats.beta(0.7, 3)),
    "ChiSquared": (lambda *_: f.ChiSquared(3), stats.chi2(3)),
    "F": (lambda *_: f.F(5, 12), stats.f(5, 12)),
}
CASES = SHIFTED | SCALED | FIXED
Z = np.linspace(-5.5, 5.5, 1101)
BULK = abs(Z) < 2


def log_probs(marginal, x):
    """By NumPy, and by XLA, which rounds otherwise and has no subnormal numbers."""
    return np.array([marginal.log_prob(x), compiled(inverse.log_prob, table_of(marginal), x)])


def test_every_family_has_a_case():
    assert sorted(CASES) == sorted(f.__all__)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=6, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(exponent=st.floats(-20, 20), offset=st.floats(-300, 300))
def test_any_scale_and_offset(name, exponent, offset):
    make, twin = CASES[name]
    scale, offset = 1 if name in FIXED else 10**exponent, offset * (name in SHIFTED)
    family, p = make(offset * scale, scale), special.ndtr(Z[BULK])
    rounding = 1e-6 * (3 + abs(offset))

    x = np.asarray(family.from_normal(Z))
    standard = x[BULK].astype(float) / scale - offset
    assert_allclose(standard, twin.ppf(p), atol=rounding, rtol=2e-6)
    assert_allclose(family.std, scale * twin.std(), rtol=1e-6)
    assert_allclose([family.cdf(x[BULK]), 1 - family.sf(x[BULK])], [p, p], atol=4 * rounding)
    found = log_probs(family, x)
    assert np.isfinite(found).all()
    assert_allclose(found[:, BULK] + np.log(scale), [twin.logpdf(standard)] * 2, atol=30 * rounding)


@pytest.mark.parametrize("name", ["Gumbel", "Weibull"])
def test_gradients_at_any_scale(name):
    make, twin = CASES[name]
    x = twin.ppf(0.7)

    @jax.jit
    @jax.jacrev
    def slopes(scale, value):
        family = make(0.0, scale)
        return jnp.stack([family.std, family.icdf(0.7), family.log_prob(value)])

    score = -1 - x * (twin.logpdf(x + 1e-6) - twin.logpdf(x - 1e-6)) / 2e-6
    for scale in 1e-20, 1e-9, 1.0, 1e11, 1e20:
        found = np.array(slopes(scale, scale * x), float) * [1, 1, scale]
        assert_allclose(found, [twin.std(), x, score], rtol=1e-3, atol=2e-3)


def test_the_deviation_of_a_truncated_normal_moves_with_its_scale():
    slope = jax.jit(jax.jacfwd(lambda s, loc: f.TruncatedNormal(loc, s, 0).std))
    assert_allclose([slope(1e10, 2.1e11), slope(1e-15, 2.1e-14)], 1, rtol=1e-4)


def test_the_score_of_a_narrow_lognormal():
    score = jax.jit(jax.jacfwd(lambda mu, s, x: f.LogNormal(mu, s).log_prob(x)))
    for s in 0.01, 0.001:
        x = np.exp(s * Z[BULK]).astype(np.float32)
        miss = s * score(0.0, s, x) - np.log(x.astype(float)) / s
        assert np.sqrt(np.mean(miss**2)) < 1e-4


@pytest.mark.parametrize(
    "build",
    [
        lambda: jp.RandomVector({"radius": stats.norm(6.7e6, 0.2)}),
        lambda: jp.marginal(stats.norm(6.7e6, 0.2)).sample(0, 10),
        lambda: f.Normal(6.7e6, 0.2).log_prob(6.7e6),
        lambda: jp.RandomVector([jp.fit_data(1.7e9 + np.linspace(0, 600, 200))]),
    ],
    ids=["vector", "sample", "density", "epoch seconds"],
)
def test_values_that_float32_cannot_tell_apart_warn(build):
    with pytest.warns(jp.JaxpolyWarning, match="float32.*jax_enable_x64"):
        build()


def test_the_far_upper_tail():
    gumbel = jp.marginal(stats.gumbel_r())
    assert_allclose([gumbel.icdf(1 - 1e-8), gumbel.isf(1e-8)], 18.420681, rtol=1e-6)
    assert_allclose(gumbel.sf([18.420681, 60]), [1e-8, np.exp(-60)], rtol=1e-4)


@pytest.mark.parametrize("x64", [False, True])
def test_a_density_has_no_holes(x64):
    x = np.r_[293.00116, 297.9971, 293, 298, 293 + 5 * special.ndtr(np.linspace(-6, 6, 1097))]
    with jax.enable_x64(x64):
        assert_allclose(log_probs(jp.marginal(stats.uniform(293, 5)), x), -1.609438, atol=2e-3)


@pytest.mark.filterwarnings("ignore:.*is reproduced to")  # floats are too coarse next to 1
@pytest.mark.parametrize("dist", [stats.beta(0.3, 0.3), stats.gamma(0.05)], ids=["beta", "gamma"])
def test_own_draws_have_a_finite_density(dist):
    rv = jp.RandomVector([dist, stats.norm()], 0.2)
    x = rv.sample(0, 200_000)
    assert np.isfinite(rv.log_prob(x)).all()
    extremes = np.sort(np.asarray(x)[:, 0])[np.linspace(0, len(x) - 1, len(Z)).astype(int)]
    assert np.isfinite(log_probs(rv.marginals[0], extremes)).all()
