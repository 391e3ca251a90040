"""A vector as a pytree: what it holds, and what it refuses."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpoly as jp
from jaxpoly import families


@pytest.fixture
def rv():
    return jp.RandomVector([stats.lognorm(1), families.Weibull(2.0)], 0.3)


@pytest.mark.parametrize(
    "loss",
    [
        lambda rv: rv.sample(0, 4).sum(),
        jax.jit(lambda rv: rv.sample(0, 4).sum()),
        lambda rv: rv.corr[0, 1],
        lambda rv: rv.log_prob(jnp.ones(2)),
        lambda rv: rv.marginals[1].mean,
    ],
)
def test_a_finished_vector_is_a_constant_with_a_warning(rv, loss):
    with pytest.warns(jp.JaxpolyWarning, match="inside the function"):
        value, pull_back = jax.vjp(lambda rv, scale: scale * loss(rv), rv, 2.0)
    in_vector, in_scale = pull_back(jnp.ones_like(value))
    assert_allclose(in_scale, loss(rv))
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(in_vector))


@pytest.mark.float32
def test_a_model_that_holds_a_vector_can_be_trained(rv):
    @eqx.filter_jit
    def step(model):
        loss = lambda model: (model["scale"] * model["rv"].sample(0, 10)).sum()  # noqa: E731
        return eqx.apply_updates(model, eqx.filter_grad(loss)(model))

    with pytest.warns(jp.JaxpolyWarning, match="is a constant"):
        model = step({"scale": jnp.array(2.0), "rv": rv})
    assert_allclose(model["scale"], 2 + rv.sample(0, 10).sum(), rtol=1e-6)
    assert (model["rv"].sample(0, 10) == rv.sample(0, 10)).all()


def test_a_vector_can_be_held_fixed_inside_a_model(rv):
    def loss(model):
        return model["weight"] * jax.lax.stop_gradient(model["rv"]).corr[0, 1]

    assert_allclose(jax.grad(loss)({"weight": 2.0, "rv": rv})["weight"], 0.3)


def test_an_edited_vector_refuses(rv):
    for where in (lambda rv: rv.marginals[1].scale, lambda rv: rv.corr):
        with pytest.raises(ValueError, match="cannot be edited"):
            eqx.tree_at(where, rv, 100.0)
    with pytest.raises(ValueError, match="cannot be edited"):
        jax.tree.map(lambda leaf: 2 * leaf, rv).sample(0, 4)


def test_a_pickled_vector_keeps_its_draws(rv):
    assert (pickle.loads(pickle.dumps(rv)).sample(0, 4) == rv.sample(0, 4)).all()


def test_vectors_stack_whether_or_not_their_marginals_coincide():
    both = [jp.RandomVector([families.Normal(mu), families.Normal(0.0)], 0.5) for mu in (0.0, 1.0)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *both)
    assert_allclose(batch.corr[:, 0, 1], 0.5)


@pytest.mark.parametrize(
    "copies",
    [lambda: [stats.gamma(2)] * 2000, lambda: [families.Weibull(2.0) for _ in range(2000)]],
)
def test_copies_of_one_marginal_are_stored_once(copies):
    rv = jp.RandomVector(copies())
    assert sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(rv)) < 2e6
    assert len(rv.marginals) == 2000 and rv.report().largest_change == 0


def test_a_long_vector_points_to_select():
    rv = jp.RandomVector([stats.norm()] * 30_000)
    with pytest.raises(ValueError, match="select"):
        _ = rv.corr
    assert_allclose(rv.select(["x29999", "x3"]).corr, np.eye(2))


def test_select_keeps_marginals_and_correlations():
    marginals = {"a": stats.lognorm(1), "b": stats.norm(), "c": stats.lognorm(1)}
    rv = jp.RandomVector(marginals, {("a", "c"): 0.5, ("a", "b"): 0.1})
    pair = rv.select(["c", "a"])
    assert pair.names == ("c", "a")
    assert_allclose([pair.corr[0, 1], pair.normal_corr[0, 1]], [0.5, np.log1p((np.e - 1) / 2)])
    assert_allclose(pair.from_normal([1.0, 0.0]), np.exp([1, pair.normal_corr[0, 1]]))
    for names, message in [(["a", "a"], "twice"), (["d"], "not one of"), ([], "no names")]:
        with pytest.raises(ValueError, match=message):
            rv.select(names)
