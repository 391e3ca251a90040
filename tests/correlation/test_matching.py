"""The map between ρx and ρz, against closed forms, reference values and slow, obvious sums."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxpoly as jp

L, N, U, COIN = stats.lognorm(1), stats.norm(), stats.uniform(), stats.bernoulli(0.5)
NEAR_THE_BOUNDS = [
    -0.9999999,
    -0.9999,
    -0.995,
    -0.93,
    -0.4,
    0.2,
    0.9,
    0.97,
    0.999,
    0.99998,
    0.9999999,
]


def rho_z(x, y, target, kind="pearson"):
    return float(jp.normal_corr([x, y], target, kind=kind)[0, 1])


def rho_x(x, y, normal, kind="pearson"):
    return float(jp.implied_corr([x, y], normal, kind=kind)[0, 1])


def bounds(x, y, kind="pearson"):
    return [float(side[0, 1]) for side in jp.corr_bounds([x, y], kind=kind)]


def test_pairs_from_the_literature():
    """The targets are those of published tables; each ρz was computed by direct quadrature."""
    for *laws, target, normal in json.loads(Path(__file__).with_name("pairs.json").read_text()):
        x, y = (getattr(stats, name)(*args, **keywords) for name, args, keywords in laws)
        assert rho_z(x, y, target) == pytest.approx(normal, abs=1e-6), laws


def test_a_skewed_map_shrinks_the_correlation():
    found = [rho_z(L, L, 0.5), rho_x(L, L, 0.5), rho_z(U, N, 0.6)]
    assert_allclose(found, [0.620115, 0.377541, 0.613996], atol=5e-7)
    assert_allclose([rho_z(L, L, 0.999), rho_z(U, U, 0.9999)], [0.99936768, 0.99990931], atol=5e-9)


def test_bounds_of_skewed_pairs():
    assert_allclose(bounds(L, L), [-0.367879, 1], atol=5e-7)
    assert_allclose(bounds(L, N), [-0.762874, 0.762874], atol=5e-7)
    assert_allclose(bounds(stats.expon(), stats.expon()), [1 - math.pi**2 / 6, 1], atol=1e-10)


def test_coins():
    assert_allclose([rho_z(COIN, COIN, 0.5), rho_x(COIN, COIN, 0.5)], [0.5**0.5, 1 / 3], atol=1e-9)
    assert_allclose(bounds(stats.bernoulli(0.1), COIN), [-1 / 3, 1 / 3], atol=1e-12)


def test_ranks_with_ties():
    assert rho_z(COIN, N, 0.5, "spearman") == pytest.approx(0.619524, abs=5e-7)
    assert bounds(COIN, N, "spearman")[1] == pytest.approx(0.75**0.5, abs=1e-10)


@pytest.mark.parametrize("heavy", [stats.cauchy(), stats.t(2), stats.pareto(1.5)])
def test_no_variance_means_no_pearson_correlation(heavy):
    for call in (lambda m: jp.RandomVector(m, 0.5), jp.corr_bounds):
        with pytest.raises(ValueError, match=r"'heavy' has no finite variance.*spearman.*kendall"):
            call({"light": N, "heavy": heavy})
    assert rho_z(heavy, N, 0.5, "spearman") == pytest.approx(0.517638, abs=5e-7)
    independent = jp.RandomVector([heavy, N, L], {(1, 2): 0.3})
    assert np.isfinite(independent.sample(0, 100)).all()


@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
def test_a_constant_correlates_with_nothing(kind):
    marginals = {"fixed": stats.randint(3, 4), "a": N, "b": N}
    with pytest.raises(jp.InfeasibleCorrelationError, match="'fixed' is constant"):
        jp.RandomVector(marginals, 0.3, kind=kind)
    x = jp.RandomVector(marginals, {("a", "b"): 0.5}, kind=kind).sample(0, 100)
    assert np.all(x[:, 0] == 3) and np.isfinite(x).all()


def test_the_kinds_differ():
    implied = [rho_x(U, U, 0.5, kind) for kind in ("pearson", "spearman", "kendall", "normal")]
    assert_allclose(implied, [0.482584, 0.482584, 1 / 3, 0.5], atol=5e-7)
    assert_allclose(
        [rho_z(U, U, 0.5, k) for k in ("spearman", "kendall")], [0.517638, 0.707107], atol=5e-7
    )
    assert "kendall" in str(jp.RandomVector([U, U], 0.5, kind="kendall").report())


def test_the_root_nearest_zero_is_taken():
    x = jp.polynomial([-0.5, 0.5**0.5, 0.5])
    assert_allclose(bounds(x, x), [-0.125, 1], atol=1e-12)
    for target in (-0.08, -0.12499, 0, 0.7, 1):
        assert rho_z(x, x, target) == pytest.approx((math.sqrt(1 + 8 * target) - 1) / 2, abs=1e-9)
    with pytest.raises(jp.InfeasibleCorrelationError, match=r"\[-0.125000, 1.000000\]"):
        rho_z(x, x, -0.13)
    assert rho_z(jp.polynomial([0, -1]), N, 0.4) == pytest.approx(-0.4)


@pytest.mark.parametrize("sigma", [0.1, 2, 3])
@pytest.mark.parametrize("rho", [-0.99, -0.6, 0.3, 0.999])
def test_heavy_lognormal_tails(sigma, rho):
    x = stats.lognorm(sigma)
    assert rho_z(x, x, math.expm1(rho * sigma**2) / math.expm1(sigma**2)) == pytest.approx(
        rho, abs=1e-6
    )


@pytest.mark.parametrize("rho", [-0.8, 0.5, 0.99])
def test_student_t_against_quadrature(rho):
    u, w = special.roots_hermitenorm(150)

    def g(z):
        return np.sign(z) * stats.t(3).isf(special.ndtr(-np.minimum(abs(z), 25)))

    expected = (
        w @ (g(u)[:, None] * g(rho * u[:, None] + math.sqrt(1 - rho**2) * u)) @ w / (2 * np.pi * 3)
    )
    assert rho_z(stats.t(3), stats.t(3), expected) == pytest.approx(rho, abs=1e-6)


@pytest.mark.parametrize("rho", [0.5, 0.98, 0.9995, 0.999999])
def test_a_kinked_map_near_its_bound(rho):
    # max(Z, 0) has a closed-form product moment, and Z + 3 max(Z, 0) is a continuous marginal.
    kinked = jp.from_transform(lambda z: z + 3 * (z + abs(z)) / 2)
    relu = (math.sqrt(1 - rho**2) + rho * (math.pi - math.acos(rho)) - 1) / (2 * math.pi)
    expected = (4 * rho + 9 * relu) / (4 + 9 * (math.pi - 1) / (2 * math.pi))
    assert rho_z(kinked, kinked, expected) == pytest.approx(rho, abs=1e-6)


def joint_cdf(a, b, rho):
    """The bivariate normal distribution function, by Owen's T."""
    a, b = np.broadcast_arrays(np.clip(a, -9, 9) + 1e-13, np.clip(b, -9, 9) + 1e-13)
    s = math.sqrt(1 - rho**2)
    owen = special.owens_t(a, (b - rho * a) / (a * s)) + special.owens_t(b, (a - rho * b) / (b * s))
    return (special.ndtr(a) + special.ndtr(b)) / 2 - owen - (a * b < 0) / 2


def from_cells(first, second, rho, kind):
    """The correlation of two discrete laws, given as (values, edges in z), from all their cells."""
    joint = joint_cdf(first[1][:, None], second[1], rho)
    cells = np.diff(np.diff(joint, axis=0), axis=1)
    p, q = cells.sum(axis=1), cells.sum(axis=0)
    if kind == "kendall":
        x, y = (np.sign(values[:, None] - values) for values, _ in (first, second))
        return np.sum(cells * (x @ cells @ y.T)) / math.sqrt((1 - p @ p) * (1 - q @ q))
    x, y = (first[0], second[0]) if kind == "pearson" else (p.cumsum() - p / 2, q.cumsum() - q / 2)
    x, y = x - p @ x, y - q @ y
    return x @ cells @ y / math.sqrt(p @ x**2 * (q @ y**2))


def steps(dist):
    values = np.arange(dist.ppf(1e-13), dist.ppf(1 - 1e-13) + 1)
    return values, special.ndtri(np.r_[0, dist.cdf(values[:-1]), 1])


@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
@pytest.mark.parametrize(
    ("x", "y"),
    [
        (COIN, COIN),
        (stats.binom(7, 0.5), stats.binom(7, 0.5)),
        (stats.poisson(2), stats.nbinom(3, 0.4)),
        (stats.poisson(300), stats.binom(9, 0.2)),
    ],
    ids=["coins", "shared steps", "counts", "many steps"],
)
def test_steps_right_up_to_the_bounds(x, y, kind):
    def with_first(function, row):
        """`function` of x against a copy of y for each entry, so that the pair is set up once."""
        pairs = {(0, i): entry for i, entry in enumerate(row, 1)}
        return np.asarray(function([x] + [y] * len(row), pairs, kind=kind))[0, 1:]

    rho, cells = np.array(NEAR_THE_BOUNDS), (steps(x), steps(y))
    target, nearby = np.array(
        [[from_cells(*cells, r, kind) for r in row] for row in (rho, rho - 1e-5 * np.sign(rho))]
    )
    steep = abs(target - nearby) > 1e-9  # where the curve is flat, ρz is not determined
    assert_allclose(with_first(jp.normal_corr, target[steep]), rho[steep], rtol=0, atol=1e-5)
    miss = abs(with_first(jp.implied_corr, rho) - target)
    assert np.all(miss <= np.maximum(abs(target - nearby), 1e-7))
    extremes = [from_cells(*cells, r, kind) for r in (-1 + 1e-16, 1 - 1e-16)]
    assert_allclose(bounds(x, y, kind), extremes, atol=1e-7)


@pytest.mark.parametrize("rho", NEAR_THE_BOUNDS)
def test_a_step_against_a_continuous_variable(rho):
    pearson = math.sqrt(12) / math.pi * math.asin(rho / math.sqrt(2))
    assert rho_z(COIN, U, pearson) == pytest.approx(rho, abs=1e-6)
    # Across a binary variable, Kendall's tau-b is a multiple of Spearman's correlation.
    assert rho_z(COIN, N, pearson * math.sqrt(2 / 3), "kendall") == pytest.approx(rho, abs=1e-6)


@pytest.mark.parametrize("rho", [-0.99, 0.5, 0.997, 0.9995])
def test_kendall_with_a_point_mass_and_a_continuous_part_in_both(rho):
    shares = (0.6, 0.57)
    wet = np.random.default_rng(0).gamma(2, size=1000)
    x, y = (jp.fit_data(np.where(np.arange(1000) < round(1000 * p), 0, wet)) for p in shares)

    def concordance(width):
        """With the continuous parts cut into cells, whose ties cost a multiple of width²."""
        edges = [np.r_[-9, special.ndtri(p) + np.arange(0, 4, width), 9] for p in shares]
        joint = joint_cdf(edges[0][:, None], edges[1], rho)
        corners = joint[1:, 1:] + joint[1:, :-1] + joint[:-1, 1:] + joint[:-1, :-1]
        return np.sum(np.diff(np.diff(joint, axis=0), axis=1) * corners) - 1

    exact = (4 * concordance(1 / 256) - concordance(1 / 128)) / 3
    target = exact / math.sqrt(math.prod(1 - p**2 for p in shares))
    assert rho_z(x, y, target, "kendall") == pytest.approx(rho, abs=1e-5)


@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
def test_samples_have_the_correlation_that_scipy_measures(kind):
    rng = np.random.default_rng(0)
    rain, claims = (
        jp.fit_data(rng.gamma(2, size=2000) * (rng.random(2000) < p)) for p in (0.4, 0.7)
    )
    rv = jp.RandomVector([rain, claims, stats.poisson(1), stats.gamma(4)], 0.5, kind=kind)
    measure = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}[
        kind
    ]
    parts = np.asarray(rv.sample(1, 200_000)).reshape(20, -1, 4)
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        found = [measure(part[:, i], part[:, j]).statistic for part in parts]
        assert abs(np.mean(found) - 0.5) < 4.5 * stats.sem(found)


def test_the_series_of_two_lognormals():
    b = jp.corr_polynomial(L, L)
    assert_allclose(b[:15], math.e / special.factorial(np.arange(15)), rtol=1e-7)


def test_a_bound_against_adaptive_quadrature():
    x, y = stats.triang(0.2), stats.gamma(0.3)
    product = integrate.quad(lambda p: x.ppf(p) * y.ppf(p), 0, 1, points=[0.2], epsabs=1e-12)[0]
    assert_allclose(
        bounds(x, y)[1], (product - x.mean() * y.mean()) / (x.std() * y.std()), atol=1e-9
    )


def test_many_tiles_against_the_closed_form():
    rng = np.random.default_rng(2)
    sigmas = rng.choice([0.2, 0.5, 1.0, 1.5, 2.0], 300)
    normal = np.corrcoef(rng.normal(size=(300, 6)))
    target = np.expm1(normal * np.outer(sigmas, sigmas)) / np.sqrt(
        np.outer(*[np.expm1(sigmas**2)] * 2)
    )
    marginals = [stats.lognorm(sigma) for sigma in sigmas]
    assert_allclose(jp.normal_corr(marginals, target), normal, atol=1e-7)
    assert_allclose(jp.implied_corr(marginals, normal), target, atol=1e-9)


@pytest.mark.float32
def test_matching_is_as_accurate_in_float32():
    x = stats.lognorm(3, loc=1e6)
    found = jp.normal_corr([x, x], math.expm1(-4.5) / math.expm1(9))
    assert found.dtype == np.float32
    assert_allclose(found[0, 1], -0.5, atol=1e-7)
    assert_allclose(jp.normal_corr([L, N], jp.corr_bounds([L, N])[1])[0, 1], 1, atol=2e-7)


MARGINALS = st.one_of(
    st.builds(stats.gamma, st.floats(0.3, 20)),
    st.builds(stats.beta, st.floats(0.7, 5), st.floats(0.7, 5)),
    st.builds(stats.lognorm, st.floats(0.1, 1.5)),
    st.builds(stats.t, st.floats(3, 30)),
    st.builds(stats.poisson, st.floats(1, 30)),
    st.builds(stats.bernoulli, st.floats(0.3, 0.7)),
)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.lists(MARGINALS, min_size=2, max_size=4),
    st.integers(0, 99),
    st.sampled_from(["pearson", "spearman", "kendall"]),
)
def test_matching_undoes_implying(marginals, seed, kind):
    normal = np.corrcoef(np.random.default_rng(seed).normal(size=(len(marginals), 7)))
    target = jp.implied_corr(marginals, normal, kind=kind)
    assert_allclose(jp.normal_corr(marginals, target, kind=kind), normal, atol=1e-6)
