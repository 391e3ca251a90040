"""Users' own SciPy distributions: point masses, gaps, and any subset of the methods."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxpoly as jp

P = np.array([0.001, 0.05, 0.25, 0.45, 0.55, 0.7, 0.9, 0.999])
RAIN = stats.gamma(0.8, scale=6)


def subclass(base=stats.rv_continuous, a=None, b=None, **methods):
    def hook(function):
        return lambda self, x: function(x)

    bounds = {key: value for key, value in {"a": a, "b": b}.items() if value is not None}
    return type("mine", (base,), {f"_{k}": hook(f) for k, f in methods.items()})(**bounds)


def rain_ppf(p):
    return RAIN.ppf(np.maximum(p - 0.6, 0) / 0.4)


def rain_cdf(x):
    return (x >= 0) * (0.6 + 0.4 * RAIN.cdf(x))


@pytest.mark.parametrize(
    "methods",
    [{"cdf": rain_cdf, "ppf": rain_ppf, "a": 0}, {"cdf": rain_cdf}, {"ppf": rain_ppf, "a": 0}],
    ids=["both", "cdf", "ppf"],
)
def test_a_jump_at_the_bound_is_a_point_mass(methods):
    rain = jp.marginal(subclass(**methods))
    assert_allclose(rain.icdf(P), rain_ppf(P), rtol=1e-8)
    assert_allclose([rain.mean, rain.cdf(0.0), np.exp(rain.log_prob(0.0))], [1.92, 0.6, 0.6])


@pytest.mark.parametrize("given", ["cdf", "ppf"])
def test_point_masses_at_both_ends(given):
    methods = {
        "cdf": lambda x: np.where(x >= 1.5, 1, (x >= -1) * special.ndtr(x)),
        "ppf": lambda p: special.ndtri(p).clip(-1, 1.5),
    }
    clipped = jp.marginal(subclass(**{given: methods[given]})(loc=10, scale=2))
    assert_allclose(clipped.icdf(P), 10 + 2 * methods["ppf"](P), rtol=1e-9)
    assert_allclose(np.exp(clipped.log_prob([8.0, 13.0])), special.ndtr([-1, -1.5]))
    assert clipped.support == (8, 13)


@pytest.mark.parametrize("mass", [0.3, 1e-5])
def test_a_point_mass_inside_the_support(mass):
    law = jp.marginal(subclass(cdf=lambda x: (1 - mass) * special.ndtr(x) + mass * (x > 0.7)))
    assert_allclose([law.mean, np.exp(law.log_prob(0.7))], [0.7 * mass, mass], 1e-6, 1e-9)


def test_a_cdf_of_steps_alone():
    law = jp.marginal(subclass(cdf=lambda x: np.floor(4 * x).clip(0, 4) / 4))
    assert_array_equal(law.icdf([0.1, 0.3, 0.6, 0.9]), [0.25, 0.5, 0.75, 1])


@pytest.mark.parametrize(
    "ppf",
    [lambda q: 10 + (1.5 + q) * np.log(q / (1 - q)), lambda q: 3 + q + q * q],
    ids=["metalog", "bounded"],
)
def test_only_a_quantile_function(ppf):
    assert_allclose(jp.marginal(subclass(ppf=ppf)).icdf(P), ppf(P), rtol=1e-8)


@pytest.mark.parametrize("method", ["pdf", "cdf", "sf", "ppf", "isf"])
def test_any_one_method_is_enough(method):
    exact = stats.gamma(3)
    law = jp.marginal(subclass(a=0, **{method: getattr(exact, method)}))
    assert_allclose([*law.icdf(P), law.mean, law.std], [*exact.ppf(P), 3, 3**0.5], rtol=1e-7)


@pytest.mark.parametrize("exact", [stats.expon(5), stats.uniform(2, 3), stats.norm(0, 1e-20)])
def test_a_cdf_with_no_declared_support(exact):
    law = jp.marginal(subclass(cdf=exact.cdf))
    assert_allclose([*law.icdf(P), law.std], [*exact.ppf(P), exact.std()], rtol=1e-7)


@pytest.mark.parametrize("method", ["pmf", "cdf", "ppf"])
def test_any_one_method_of_a_discrete_law(method):
    exact = stats.binom(9, 0.3)
    law = jp.marginal(subclass(stats.rv_discrete, **{method: getattr(exact, method)}))
    assert_allclose(law.cdf(np.arange(8.0)), exact.cdf(np.arange(8.0)), rtol=1e-9)


def test_the_quantile_at_a_gap_is_its_lower_end():
    law = jp.marginal(stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)]))
    assert_allclose(law.icdf([0.5 - 1e-9, 0.5, 0.5 + 1e-9]), [1, 1, 2], atol=1e-8)


def test_a_ppf_that_contradicts_the_cdf_is_reported():
    with pytest.warns(jp.JaxpolyWarning, match="`ppf` and the `cdf` of mine"):
        law = jp.marginal(subclass(cdf=special.ndtr, ppf=special.logit))
    assert_allclose(law.icdf(P), special.ndtri(P), atol=1e-8)


def test_a_scale_that_also_shifts():
    dist = stats.levy_stable(1, 0.8, scale=10)
    with pytest.warns(jp.JaxpolyWarning, match="reproduced to"):  # SciPy's far tail is wrong
        x = jp.marginal(dist).icdf(P[1:-1])
    assert_allclose(stats.levy_stable.cdf(x, 1, 0.8, scale=10), P[1:-1], atol=1e-5)


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(jp.marginal, [stats.gamma(2 + k / 7) for k in range(8)]))
    assert warnings.filters == before


def test_another_threads_warning_is_heard_meanwhile():
    def cdf(x):
        if not started:
            started.append(threading.Thread(target=warnings.warn, args=("from elsewhere",)))
            started[0].start()
            started[0].join()
        warnings.warn("from a probe", stacklevel=1)
        return special.ndtr(x)

    started = []
    with pytest.warns(UserWarning) as caught:
        jp.marginal(subclass(cdf=cdf))
    assert [str(warning.message) for warning in caught] == ["from elsewhere"]
