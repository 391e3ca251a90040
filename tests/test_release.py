"""A key keeps its draws: `release_draws.json` holds what a release drew for these cases."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly import families

HERE = Path(__file__).parent
ROWS = 16
PAIRS = {(0, 1): 0.4, (1, 2): -0.3, (0, 3): 0.2}


def usual():
    return [stats.lognorm(0.5), stats.beta(2, 5), stats.poisson(3), stats.t(5)]


def every_sort():
    return [
        *usual(),
        stats.zipf(3.5),
        stats.rv_discrete(values=([1, 5, 9], [0.2, 0.3, 0.5])),
        stats.Normal(mu=1.0, sigma=2.0),
        jp.marginal("weibull_min", mean=8, std=3),
        numpyro.Gamma(2.0, 3.0),
        families.Gamma(2, 3),
        families.Triangular(0, 1, 5),
        families.GEV(0.1),
        jp.from_transform(lambda z: jnp.sinh(z)),
        jp.from_logpdf(lambda x: -(x**4), (None, None)),
        jp.polynomial([0, 1, 0.3]),
        jp.fit_moments(0, 1, 1, 2),
        jp.fit_lmoments([0, 1, 0.1, 0.15]),
        jp.fit_johnson(0, 1, 1, 3),
        jp.fit_pwm(stats.gamma(3), 7),
        jp.fit_percentiles(stats.gumbel_r(), 7),
        jp.fit_quantiles([0.1, 0.5, 0.9], [1, 2, 5]),
    ]


def by_method(method):
    return lambda: jp.RandomVector(usual(), PAIRS).sample(7, ROWS, method=method)


def by_kind(kind):
    return lambda: jp.RandomVector(usual(), PAIRS, kind=kind).sample(7, ROWS)


def resumed(method, start):
    def draw():
        rv = jp.RandomVector(usual(), PAIRS)
        return next(rv.batches(7, start + 1000, ROWS, method=method, start=start))

    return draw


def expected(method):
    return lambda: jp.RandomVector(usual(), PAIRS).expect(lambda x: x, 7, 512, method=method).mean


def repaired():
    with pytest.warns(jp.JaxpolyWarning, match="cannot be met"):
        rv = jp.RandomVector([stats.lognorm(1)] * 3, -0.3, repair=True)
    return rv.sample(7, ROWS)


def traced():
    def draw(shape, rho):
        return jp.RandomVector([families.Weibull(shape), families.Normal()], rho).sample(7, ROWS)

    return jax.jit(draw)(2.0, 0.5)


def given(conditions, **options):
    def draw():
        rv = jp.RandomVector([*usual(), stats.norm()], PAIRS, kind="normal", **options)
        return rv.sample(7, 5000, given=conditions)[::313]

    return draw


def of_factors(d, **options):
    loadings = np.linspace([0.1, 0.5], [0.7, -0.2], d)
    return jp.RandomVector([stats.expon()] * d, jp.Factors(loadings), kind="normal", **options)


def seasonal():
    wet, dry = (stats.gamma(9), [1, 0.3, 0.2]), (stats.poisson(2), [1, 0.5, 0.1])
    return jp.RandomSeries.periodic([wet, dry, wet])


def field():
    return jp.RandomField(stats.lognorm(0.5), lambda x, y: np.exp(-np.hypot(x + y, y)), (5, 4))


# From release 42924b7.
CASES = {
    **{method: by_method(method) for method in ("random", "antithetic", "sobol", "lhs")},
    **{kind: by_kind(kind) for kind in ("spearman", "kendall", "normal")},
    **{f"resumed {method}": resumed(method, 4097) for method in ("antithetic", "sobol", "lhs")},
    "resumed random": resumed("random", 2**40 + 3),
    "expect random": expected("random"),
    "expect antithetic": expected("antithetic"),
    "every sort of marginal": lambda: jp.RandomVector(every_sort(), 0.1).sample(7, ROWS),
    "JAX key": lambda: jp.RandomVector(usual()).sample(jax.random.key(2**31 - 5), ROWS),
    "long seed": lambda: jp.RandomVector(usual()).sample(2**40 + 1, ROWS),
    "one marginal": lambda: jp.marginal(stats.gamma(2)).sample(7, ROWS),
    "singular": lambda: jp.RandomVector([stats.norm()] * 3, -0.5).sample(7, ROWS),
    "wide": lambda: jp.RandomVector([stats.expon()] * 70, 0.3).sample(7, ROWS)[:, ::23],
    "conditioned": lambda: jp.RandomVector(usual(), PAIRS).condition({0: 2.0}).sample(7, ROWS),
    "saved": lambda: jp.load(HERE / "files" / "format_1.json").sample(7, ROWS),
    "repaired": repaired,
    "traced": traced,
}
# From release 381c609.
CASES |= {
    "t copula": lambda: jp.RandomVector(usual(), PAIRS, kind="normal", df=4).sample(7, ROWS),
    "t conditioned": lambda: of_factors(3, df=4).condition({0: 2.0}).sample(7, ROWS),
    "wide conditioned": lambda: of_factors(2100).condition({0: 2.0}).sample(7, ROWS)[:, ::700],
    "given a value": given({0: 2.0}),
    "given a range, and a lone variable": given({1: (0.5, None), 4: (None, -1.0)}),
    "given by rejection": given({0: 2.0, 2: 5, 3: (None, 0.0)}),
    "t given a value": given({0: 2.0}, df=4),
    "t given a range": given({0: (2.0, 3.0)}, df=4),
    "short paths": lambda: seasonal().sample(7, 3, 5),
    "long paths": lambda: seasonal().sample(7, 2, 40_000)[:, ::2999],
    "field": lambda: field().sample(7, 2),
    "field by sobol": lambda: field().sample(7, 2, method="sobol"),
}
# A descent ends near its minimum, and a singular matrix takes the root of what is left.
LEAST_TOLERANCE = {"repaired": 1e-4, "kendall": 1e-5, "traced": 1e-7, "singular": 1e-7}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.float32)])
def test_a_key_keeps_its_draws(case, dtype):
    released = np.array(json.loads((HERE / "release_draws.json").read_text())[case])
    tolerance = max(1e-8 if dtype == "float64" else 2e-5, LEAST_TOLERANCE.get(case, 0))
    drawn = CASES[case]()
    assert drawn.dtype == dtype
    np.testing.assert_allclose(drawn, released, rtol=tolerance, atol=tolerance)
