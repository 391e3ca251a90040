"""The JAX families, and marginals from a user's own function or density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpoly as jp
from jaxpoly import families

# For each family: its SciPy twin, and parameters from the usual to the awkward.
CASES = {
    "Normal": (stats.norm, [(1, 2)]),
    "LogNormal": (lambda mu, s: stats.lognorm(s, scale=np.exp(mu)), [(0.5, 0.7), (3, 4)]),
    "Gamma": (lambda a, s: stats.gamma(a, scale=s), [(2, 3), (0.1, 1), (1e4, 1)]),
    "Beta": (stats.beta, [(2, 5), (0.6, 0.6), (0.1, 30), (500, 2)]),
    "Weibull": (lambda c, s: stats.weibull_min(c, scale=s), [(1.5, 2), (0.3, 1), (100, 1)]),
    "F": (stats.f, [(5, 12), (1, 1)]),
    "Uniform": (lambda a, b: stats.uniform(a, b - a), [(-1, 3)]),
    "Gumbel": (stats.gumbel_r, [(1, 2)]),
    "Logistic": (stats.logistic, [(1, 2)]),
    "StudentT": (stats.t, [(5, 1, 2), (1, 0, 1), (1e4, 0, 1)]),
    "ChiSquared": (stats.chi2, [(3,)]),
    "Rayleigh": (lambda s: stats.rayleigh(scale=s), [(2,)]),
    "Exponential": (lambda s: stats.expon(scale=s), [(2,)]),
    "Triangular": (
        lambda a, m, b: stats.triang((m - a) / (b - a), a, b - a),
        [(1, 2, 5), (0, 1, 2), (0, 0, 1), (0, 1, 1)],
    ),
    "PERT": (
        lambda a, m, b: stats.beta(1 + 4 * (m - a) / (b - a), 1 + 4 * (b - m) / (b - a), a, b - a),
        [(1, 2, 5), (0, 0, 1)],
    ),
    "TruncatedNormal": (
        lambda m, s, a, b: stats.truncnorm((a - m) / s, (b - m) / s, m, s),
        [(1, 2, 0, 4), (0, 1, 0, np.inf), (0, 1, 10, 12), (0, 1, -np.inf, np.inf)],
    ),
    "GEV": (lambda c, m, s: stats.genextreme(-c, m, s), [(0, 1, 2), (0.2, 1, 2), (-0.4, 0, 1)]),
    "Pareto": (lambda b, s: stats.pareto(b, scale=s), [(4, 2), (0.7, 1)]),
}
Z = np.linspace(-8, 8, 801) + 1e-3
POINTS = np.array([-4.1, -1.3, -0.05, 0.6, 2.2, 5.0])


def quantiles(dist, z):
    return np.where(z < 0, dist.ppf(special.ndtr(z)), dist.isf(special.ndtr(-z)))


def largest_error(dist, x):
    """In probability; by `sf` in the upper half, where SciPy's `cdf` of F has lost digits."""
    return abs(np.where(Z < 0, dist.cdf(x), dist.sf(x)) - special.ndtr(-abs(Z))).max()


def test_all_eighteen_are_covered():
    assert sorted(CASES) == sorted(families.__all__) and len(CASES) == 18


@pytest.mark.parametrize("name", CASES)
def test_concrete_families_agree_with_scipy(name):
    twin, cases = CASES[name]
    for parameters in cases:
        family, dist = getattr(families, name)(*parameters), twin(*parameters)
        assert largest_error(dist, family.from_normal(Z)) < 1e-9
        assert_allclose(family.support, dist.support())
        x = quantiles(dist, POINTS[:-1])
        assert_allclose(family.log_prob(x), dist.logpdf(x), atol=2e-6)
        if np.isfinite(dist.std()):
            assert_allclose(family.std, dist.std(), rtol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_traced_families_and_their_gradients(name):
    twin, cases = CASES[name]

    @jax.jit
    def values_and_slopes(parameters):
        def values(parameters):
            family = getattr(families, name)(*parameters)
            x = family.from_normal(np.r_[POINTS, Z])
            return jnp.append(x[: len(POINTS)], family.mean), x[len(POINTS) :]

        return jax.jacrev(values, has_aux=True)(parameters)

    for position, case in enumerate(np.array(cases, float)):
        slopes, x = values_and_slopes(case)
        assert largest_error(twin(*case), x) < 1e-9
        assert np.isfinite(slopes[:-1]).all()
        if position == 0:
            for k, step in enumerate(1e-4 * np.eye(len(case))):
                up, down = (
                    np.append(quantiles(d, POINTS), d.mean())
                    for d in (twin(*case + step), twin(*case - step))
                )
                assert_allclose(slopes[:, k], (up - down) / 2e-4, rtol=1e-4, atol=2e-6)


def test_gradients_in_a_shape_have_their_known_values():
    gamma = jax.value_and_grad(lambda a: families.Gamma(a).from_normal(1.0))(2.0)
    beta = jax.value_and_grad(lambda a: families.Beta(a, 5).from_normal(1.0))(2.0)
    assert_allclose([*gamma, *beta], [3.299527, 1.381199, 0.454017, 0.111757], atol=5e-7)


@pytest.mark.float32
@pytest.mark.parametrize(
    "name", ["Gamma", "Beta", "Weibull", "StudentT", "Triangular", "TruncatedNormal", "GEV"]
)
def test_traced_families_in_float32(name):
    twin, cases = CASES[name]

    @jax.jit
    def run(parameters):
        def values(parameters):
            x = getattr(families, name)(*parameters).from_normal(POINTS[:-1])
            return x.sum(), x

        return jax.grad(values, has_aux=True)(parameters)

    for position, case in enumerate(np.array(cases, float)):
        slopes, x = run(case)
        exact = quantiles(twin(*case), POINTS[:-1])
        assert x.dtype == np.float32 and np.isfinite(slopes).all()
        assert_allclose(x, exact, rtol=2e-5, atol=2e-5 * np.ptp(twin(*case).interval(0.9)))
        if position == 0:
            steps = 1e-4 * np.eye(len(case))
            moved = [quantiles(twin(*case + step), POINTS[:-1]).sum() for step in steps]
            assert_allclose(slopes, (moved - exact.sum()) / 1e-4, rtol=2e-3, atol=1e-4)


@pytest.mark.float32
def test_a_traced_heavy_tail_keeps_its_mean_in_float32():
    pareto = jax.jit(jax.value_and_grad(lambda shape: families.Pareto(shape).mean))
    assert_allclose(pareto(1.05), [21, -400], rtol=1e-4)
    moments = jax.jit(lambda s: (families.LogNormal(0, s).mean, families.LogNormal(0, s).std))
    assert_allclose(moments(5.0), [stats.lognorm(5).mean(), stats.lognorm(5).std()], rtol=1e-5)
    assert_allclose(moments(7.0), [np.exp(24.5), np.inf], rtol=1e-5)  # the variance is 4e42


@pytest.mark.parametrize("rounding", [1e-15, pytest.param(5e-7, marks=pytest.mark.float32)])
def test_a_traced_beta_that_is_nearly_a_step(rounding):
    p = np.linspace(0.001, 0.999, 1997)
    quantiles = jax.jit(lambda a, b: families.Beta(a, b).icdf(p))
    for a, b in (0.01, 0.05), (0.02, 0.02), (0.09, 0.004), (1e-3, 1e-3), (6e-6, 6e-6):
        x, exact = np.asarray(quantiles(a, b), float), stats.beta(a, b)
        least, most = exact.cdf(x * (1 - rounding) - 1e-34), exact.cdf(x * (1 + rounding) + 1e-34)
        assert_allclose(p.clip(least, most), p, atol=2e-6, rtol=0)


def test_a_traced_student_is_refused_only_where_it_would_be_wrong():
    p = np.linspace(0.01, 0.99, 197)
    quantiles = jax.jit(lambda df: families.StudentT(df).icdf(p))
    for df, error in (0.09, 1e-5), (0.072, 4e-5):
        assert_allclose(stats.t(df).cdf(quantiles(df)), p, atol=error, rtol=0)
    with pytest.raises(Exception, match="StudentT needs `df` of at least"):
        quantiles(0.05).block_until_ready()


@pytest.mark.float32
def test_a_traced_median_beyond_float32_is_refused():
    with pytest.raises(Exception, match=r"LogNormal .* floats can"):
        jax.jit(lambda mu: families.LogNormal(mu, 0.5).mean)(100.0).block_until_ready()


def test_a_saved_median_beyond_floats_is_refused(tmp_path):
    path = tmp_path / "model.json"
    jp.RandomVector([families.LogNormal(12.25, 0.5)]).save(path)
    path.write_text(path.read_text().replace("12.25", "800"))
    with pytest.raises(ValueError, match="floats can hold"):
        jp.load(path)


def test_a_family_is_a_pytree_of_its_parameters():
    slope = jax.grad(lambda family: family.mean)(families.Gamma(2.0, 3.0))
    assert_allclose([slope.shape, slope.scale], [3, 2])
    assert repr(families.Gamma(2)) == "Gamma(shape=2, scale=1)"


def test_far_tails_and_their_gradient():
    far = jax.jit(jax.value_and_grad(lambda scale: families.Exponential(scale).from_normal(9.0)))(
        2.0
    )
    assert_allclose(far, [87.256298, 43.628149], rtol=2e-8)
    assert_allclose(families.Gamma(1).from_normal(-9.0), 1.128588e-19, rtol=4e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: families.Gamma(-1), r"`shape` positive.*Gamma\(shape=-1"),
        (lambda: families.Normal(np.nan), "`loc` finite"),
        (lambda: families.Triangular(0, 3, 2), "`mode` from"),
        (lambda: families.Uniform(2, 1), "`low` below"),
        (lambda: families.Gamma([1, 2]), "vmap"),
        (lambda: jp.from_transform(lambda z: -z), "increasing or flat"),
        (lambda: jp.from_transform(lambda z: jnp.where(z < 2, z, 0)), "rises and falls"),
        (lambda: families.LogNormal(800, 0.5), "floats can hold.*mu=800"),
        (lambda: families.LogNormal(-800, 0.5), "floats can hold.*mu=-800"),
        (lambda: families.Uniform(-1e308, 1e308).mean, "floats cannot hold"),
        (lambda: families.Gamma(2, 1e308).icdf(0.5), "floats cannot hold"),
        (lambda: jp.mixture([families.Normal(), 1e300], [0.5, 0.5]), "floats cannot hold"),
        (lambda: jp.from_transform(jnp.log), "finite"),
        (lambda: jp.from_transform(lambda z: jnp.stack([z, z])), "one number"),
        (lambda: jp.from_logpdf(lambda x: 0 * x, (0, np.inf)), "not a density"),
        (lambda: jp.from_logpdf(lambda x: jnp.log(x) - x * x, (-1, 1)), "not a density"),
        (lambda: jp.from_logpdf(jnp.negative, (1, 0)), "low < high"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_from_transform_with_a_moving_bound_and_a_kink():
    def marginal(p):
        return jp.from_transform(lambda z: p[0] + jnp.exp(z + p[1] * jnp.maximum(z - p[2], 0)))

    def exact(p):
        return p[0] + jnp.exp(POINTS + p[1] * jnp.maximum(POINTS - p[2], 0))

    p = jnp.array([1.0, 0.5, 0.57])
    assert_allclose(marginal(p).from_normal(POINTS), exact(p), rtol=1e-9)
    assert marginal(p).support == (1, np.inf)
    slopes = jax.jit(jax.jacrev(lambda p: marginal(p).from_normal(POINTS)))(p)
    assert_allclose(slopes, jax.jit(jax.jacrev(exact))(p), atol=1e-7)


@pytest.mark.parametrize(
    ("logpdf", "dist"),
    [
        (lambda x: -(((x - 1000) / 0.01) ** 2) / 2, stats.norm(1000, 0.01)),
        (lambda x: -jnp.log1p(x * x), stats.cauchy()),
        (lambda x: 7 - jnp.log(x * (1 - x)) * 0.3, stats.beta(0.7, 0.7)),
        (lambda x: x, stats.weibull_max(1)),
        (
            lambda x: jnp.logaddexp(-((x + 8) ** 2) / 2, -((x - 8) ** 2) / 2),
            stats.Mixture([stats.Normal(mu=-8), stats.Normal(mu=8)]),
        ),
    ],
    ids=["narrow and far", "heavy", "poles", "bounded above", "two humps"],
)
def test_from_logpdf(logpdf, dist):
    x = np.asarray(jp.from_logpdf(logpdf, dist.support()).from_normal(Z))
    assert abs(dist.cdf(x) - special.ndtr(Z)).max() < 1e-8


@pytest.mark.parametrize("tolerance", [1e-6, pytest.param(3e-3, marks=pytest.mark.float32)])
def test_from_logpdf_gradients_reach_the_closure_and_the_bounds(tolerance):
    def summary(shape, low):
        gamma = jp.from_logpdf(lambda x: (shape - 1) * jnp.log(x - low) - x, (low, jnp.inf))
        return jnp.stack([gamma.from_normal(1.0), gamma.mean])

    slopes = jax.jit(jax.jacrev(summary, (0, 1)))(2.0, 0.5)
    assert_allclose(slopes, [[1.381199, 1], [1, 1]], atol=tolerance)


@pytest.mark.float32
def test_a_large_batch_of_traced_families_keeps_its_values():
    """Only from some thirty members on does the compiler split the quadrature's sums."""
    shapes = np.geomspace(0.5, 50, 64)
    z = np.array([-2.0, 0.3, 2.0])
    values = jax.jit(jax.vmap(lambda shape: families.Gamma(shape).from_normal(z)))(shapes)
    assert_allclose(values, stats.gamma(shapes[:, None]).ppf(special.ndtr(z)), rtol=1e-4)
