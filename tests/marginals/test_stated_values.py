"""Constants, laws with no spread, and `discrete`."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp
from jaxpoly import families

DEMAND = {"low": 0.3, "mid": 0.5, "high": 0.2}


def members(m):
    x = jnp.array([4.0, 4.5, 5.0])
    values = [*m.from_normal(jnp.array([-9.0, 0.3, 9.0])), m.mean, *m.support]
    return jnp.array([*values, m.std, *m.cdf(x), *jnp.exp(m.log_prob(x)), m.to_normal(x)[1]])


OF_A_CONSTANT = [*[4.5] * 6, 0, 0, 1, 1, 0, 1, 0, 0]


@pytest.mark.parametrize(
    "law",
    [
        4.5,
        np.float32(4.5),
        stats.norm(4.5, 0),
        stats.uniform(4.5, 0),
        stats.cauchy(4.5, 0),
        stats.lognorm(0, 0.5, 4),
        stats.poisson(0, loc=4.5),
        jp.marginal("gamma", mean=4.5, std=0),
        families.Normal(4.5, 0),
        families.LogNormal(np.log(4.5), 0),
        families.PERT(4.5, 4.5, 4.5),
        families.TruncatedNormal(3, 0, 4.5),
    ],
    ids=lambda law: type(law).__name__,
)
def test_no_spread_is_a_constant(law):
    assert_allclose(members(jp.marginal(law)), OF_A_CONSTANT, atol=1e-15)


def test_a_traced_spread_may_be_zero():
    found = jax.jit(lambda scale: members(families.Normal(4.5, scale)))(0.0)
    assert_allclose(found, OF_A_CONSTANT, atol=1e-15)


def test_gradients_reach_a_constant_and_a_spread_of_zero():
    def total(value, scale):
        return jp.marginal(value).from_normal(1.0) + families.Normal(1, scale).from_normal(2.0)

    assert_allclose(jax.jit(jax.grad(total, (0, 1)))(4.5, 0.0), [1, 2], rtol=1e-9)


def test_values_in_any_order():
    m = jp.discrete({40: 0.5, 10: 0.2, 20: 0.3})
    assert_allclose([m.mean, m.std, *m.cdf([10, 25, 40])], [28, 156**0.5, 0.2, 0.5, 1])
    assert m.levels is None


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_labels_are_codes_in_the_order_given(container):
    m = jp.discrete(container({"never": 0.0} | DEMAND))
    assert m.levels == ("never", "low", "mid", "high")
    assert_allclose(np.exp(m.log_prob([0, 1, 2, 3])), [0, 0.3, 0.5, 0.2])


def test_true_is_always_one():
    m = jp.discrete({True: 0.7, False: 0.3})
    assert m.levels == (False, True)
    assert_allclose(m.mean, 0.7)


def test_labels_and_constants_are_saved(tmp_path):
    marginals = {"demand": jp.discrete(DEMAND), "rate": 0.03, "off": families.Normal(2, 0)}
    rv = jp.RandomVector(marginals)
    rv.save(path := tmp_path / "model.json")
    loaded = jp.load(path)
    assert [m.levels for m in loaded.marginals] == [tuple(DEMAND), None, None]
    assert_array_equal(loaded.sample(0, 100), rv.sample(0, 100))
    assert_array_equal(loaded.sample(0, 100)[:, 1:], [[0.03, 2]] * 100)

    for levels, message in [(["a", "b"], "only the codes"), (["a", "b", "a"], "distinct")]:
        document = json.loads(path.read_text())
        document["marginals"][0]["levels"] = levels
        path.write_text(json.dumps(document))
        with pytest.raises(ValueError, match=message):
            jp.load(path)


def test_a_label_that_cannot_be_saved_is_named(tmp_path):
    rv = jp.RandomVector({"day": jp.discrete({pd.Timestamp(0): 0.5, "never": 0.5})})
    with pytest.raises(ValueError, match=r"'day'.*Timestamp.*cannot be saved"):
        rv.save(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jp.discrete({1: 0.5, 2: 0.6}), ValueError, "sum 1.1"),
        (lambda: jp.discrete({1: -0.5, 2: 1.5}), ValueError, "not negative"),
        (lambda: jp.discrete({1: np.nan, 2: 1}), ValueError, "finite"),
        (lambda: jp.discrete({np.inf: 0.5, 2: 0.5}), ValueError, "values must be finite"),
        (lambda: jp.discrete({1: "half", 2: 0.5}), TypeError, "list of numbers"),
        (lambda: jp.discrete(pd.Series([0.5, 0.5], ["a", "a"])), ValueError, "'a' is given 2"),
        (lambda: jp.discrete({}), ValueError, "takes a dict"),
        (lambda: jp.discrete([0.5, 0.5]), TypeError, "takes a dict"),
        (lambda: jax.jit(lambda p: jp.discrete({0: 1 - p, 1: p}))(0.5), TypeError, "mixture"),
        (lambda: jp.RandomVector({"rate": np.nan}), ValueError, "'rate': A constant must be"),
        (lambda: jp.marginal(True), TypeError, "not a distribution"),
        (lambda: jp.marginal(stats.norm(0, -1)), ValueError, "outside their range"),
        (lambda: jp.marginal(stats.gamma(-1, scale=0)), ValueError, "outside their range"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_marginal_with_labels_takes_them_as_values():
    demand = jp.discrete({"low": 0.3, "mid": 0.5, "high": 0.2})
    assert_allclose([demand.cdf("mid"), demand.cdf(1), demand.sf("low")], [0.8, 0.8, 0.7])
    assert_allclose(np.exp(demand.log_prob(["high", "low"])), [0.2, 0.3])
    with pytest.raises(ValueError, match="Did you mean 'high'"):
        demand.cdf("hihg")


def test_a_traced_constant_is_not_taken_for_a_jump():
    def total(rho, rate):
        marginals = {"a": stats.norm(), "b": stats.norm(), "rate": rate}
        return jp.RandomVector(marginals, {("a", "b"): rho}, kind="normal").sample(0, 4).sum()

    assert_allclose(jax.jit(jax.grad(total, (0, 1)))(0.3, 0.03)[1], 4)
