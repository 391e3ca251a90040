"""Families by name, through given quantiles."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp

P = np.array([0.01, 0.3, 0.5, 0.99])


@pytest.mark.parametrize(
    ("name", "given", "exact", "probabilities"),
    [
        ("uniform", {}, stats.uniform(9, 10), [0.1, 0.9]),
        ("norm", {}, stats.norm(2.1e11, 1e9), [0.9, 0.1, 0.5]),
        ("norm", {"scale": 2}, stats.norm(-7, 2), [0.9]),
        ("t", {"df": 3}, stats.t(3, 1, 2), [0.1, 0.9]),
        ("expon", {}, stats.expon(scale=4), [0.9]),
        ("lognorm", {}, stats.lognorm(0.01, scale=1e-9), [0.1, 0.9]),
        ("lognorm", {"loc": -5}, stats.lognorm(4, -5, 30), [0.1, 0.9]),
        ("gamma", {}, stats.gamma(0.2, scale=3), [0.05, 0.5]),
        ("weibull_min", {}, stats.weibull_min(40, scale=3), [0.1, 0.9]),
        ("pareto", {}, stats.pareto(1.5, scale=1e6), [0.5, 0.99]),
        ("genextreme", {}, stats.genextreme(-0.2, 100, 20), [0.1, 0.5, 0.9]),
        ("beta", {}, stats.beta(0.7, 300), [0.1, 0.9]),
        ("beta", {"loc": 10, "scale": 5}, stats.beta(2, 3, 10, 5), [0.1, 0.9]),
        ("triangular", {"mode": 6}, stats.triang(0.2, 4, 10), [0.1, 0.9]),
        ("triang", {"mode": 4}, stats.triang(0, 4, 10), [0.1, 0.9]),
        ("triangular", {}, stats.triang(0.7, 4, 10), [0.1, 0.5, 0.9]),
        ("pert", {"mode": 6}, stats.beta(1.8, 4.2, 4, 10), [0.1, 0.9]),
        ("pert", {"low": 4, "mode": 6}, stats.beta(1.8, 4.2, 4, 10), [0.9]),
    ],
)
def test_quantiles_give_back_their_family(name, given, exact, probabilities):
    m = jp.marginal(name, quantiles={p: exact.ppf(p) for p in probabilities}, **given)
    assert_allclose(exact.cdf(m.icdf(P)), P, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "quantiles"), [("poisson", {0.1: 960, 0.9: 1041}), ("nbinom", {0.1: 2, 0.9: 25})]
)
def test_counts_meet_their_quantiles(name, quantiles):
    assert jp.marginal(name, quantiles=quantiles).icdf([0.1, 0.9]).tolist() == [*quantiles.values()]


@pytest.mark.parametrize(
    ("name", "quantiles", "given"),
    [
        ("norm", {0.1: 10, 0.5: 14, 0.9: 25}, {}),
        ("lognorm", {0.1: 10, 0.5: 14, 0.9: 25}, {}),
        ("lognorm", {0.1: -1, 0.9: 25}, {}),
        ("triangular", {0.1: 10, 0.9: 18}, {"mode": 2}),
        ("pert", {0.1: 10, 0.9: 18}, {"mode": 30}),
        ("poisson", {0.1: 2, 0.9: 25}, {}),
    ],
)
def test_a_refusal_offers_quantiles_that_can_be_met(name, quantiles, given):
    with pytest.raises(ValueError, match=f"Found no {name}") as caught:
        jp.marginal(name, quantiles=quantiles, **given)
    nearest = ast.literal_eval(re.findall(r"can meet are (\{.*?\})", str(caught.value))[0])
    m = jp.marginal(name, quantiles=nearest, **given)
    assert_allclose(m.icdf(list(nearest)), list(nearest.values()), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("norm", {"quantiles": {10: 1, 90: 2}}, "between 0 and 1"),
        ("norm", {"quantiles": {0.1: 2, 0.9: 1}}, "rise with"),
        ("norm", {"quantiles": {0.1: 2}}, r"2 parameters to settle \(loc, scale\)"),
        ("norm", {"quantiles": [1, 2]}, "must be a dict"),
        ("norm", {"quantiles": {0.1: 2}, "mean": 3}, "not both"),
        ("burr", {"quantiles": {0.1: 1, 0.9: 2}}, "all but one of c, d"),
        ("pert", {"quantiles": {0.1: 1, 0.9: 2}}, "low, mode, high"),
        ("pert", {"quantiles": {0.1: 1, 0.9: 2}, "mod": 1}, "Did you mean 'mode'"),
        ("pert", {"quantiles": {0.1: 1, 0.9: 2}, "low": 1.5}, "between `low` and `high`"),
        ("pert", {"quantiles": {0.1: 1, 0.9: 2}, "mode": np.nan}, "Check the parameters"),
        ("zipf", {"quantiles": {0.9: 2}}, "discrete families"),
    ],
)
def test_bad_input(name, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.marginal(name, **given)
