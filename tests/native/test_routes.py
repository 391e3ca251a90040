"""The kernel beside plain JAX: the same draws, and each where it belongs."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp
from jaxpoly._dependence.base import Dependence
from jaxpoly._marginals.base import table_of
from jaxpoly._sampling import engine
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._tables.stack import stack

pytestmark = pytest.mark.skipif(not jp.native_kernel(), reason="there is no kernel")

ROWS = 2000


@functools.cache
def marginals():
    fitted = jp.fit_data(np.random.default_rng(0).gamma(2, size=500))
    foreign = stats.lognorm(2, scale=1e11), stats.beta(0.5, 2, scale=1e-9), stats.poisson(300)
    return [fitted, *map(jp.marginal, foreign)]


def vector():
    return jp.RandomVector(marginals(), 0.4, kind="normal")


def in_plain_jax(function, *args):
    """An exported program has to do without the kernel."""
    exported = jax.export.export(jax.jit(function))(*args)
    assert "@jaxpoly_fill" not in exported.mlir_module()
    return exported.call(*args)


def kernel_calls(function, *args):
    return jax.jit(function).lower(*args).as_text().count("@jaxpoly_fill")


@pytest.mark.parametrize("method", ["random", "antithetic", "sobol", "lhs"])
def test_both_give_the_same_draws(method):
    draw = functools.partial(vector().sample, n=ROWS, method=method)
    assert kernel_calls(draw, 3) == 1
    assert_allclose(draw(3), in_plain_jax(draw, 3), rtol=1e-10)


def test_both_give_the_same_draws_from_factors():
    rv = jp.RandomVector(
        marginals(), jp.Factors(np.linspace(-0.5, 0.7, 8).reshape(4, 2)), kind="normal"
    )
    draw = functools.partial(rv.sample, n=ROWS, method="sobol")
    assert kernel_calls(draw, 3) == 1
    assert_allclose(draw(3), in_plain_jax(draw, 3), rtol=1e-10)


@pytest.mark.float32
def test_both_give_the_same_draws_in_float32():
    draw = functools.partial(vector().sample, n=ROWS)
    assert_allclose(draw(3), in_plain_jax(draw, 3), rtol=2e-5)


def test_expect_sees_the_very_rows_of_sample():
    rv = vector()
    row = rv.sample(3, ROWS)[-1]

    def share(key):
        return rv.expect(lambda x: jnp.all(x == row), key, ROWS).mean

    assert kernel_calls(share, 3) > 0
    assert_allclose(share(3), 1 / ROWS)


class Neighbours(Dependence):
    @property
    def size(self):
        return 3

    @property
    def width(self):
        return 4

    def mix(self, normals):
        return 0.6 * normals[1:] + 0.8 * normals[:-1]

    def log_density(self, scores):
        raise NotImplementedError


def test_any_other_dependence_mixes_between_the_two_parts():
    sampler = Sampler(stack([table_of(marginals()[1])] * 3), Neighbours())
    draw = functools.partial(engine.sample, sampler, (3,), n=100)
    assert kernel_calls(draw, 3) == 2
    assert_allclose(draw(3), in_plain_jax(draw, 3), rtol=1e-10)


def test_vmap_keeps_the_bits():
    rv, seeds = vector(), jnp.arange(6).reshape(2, 3)
    batch = jax.vmap(jax.vmap(lambda seed: rv.sample(seed, ROWS)), in_axes=1)(seeds)
    assert_array_equal(batch, [[rv.sample(int(seed), ROWS) for seed in row] for row in seeds.T])


def test_derivatives_of_any_order_use_the_kernels_normals():
    tables, dense = jp.RandomVector([stats.norm()] * 2, 0.5)._sampler

    def draw(factor):
        return engine.sample(Sampler(tables, replace(dense, factor=factor)), (2,), 0, 20)

    def second(rho):
        return draw(jnp.array([[1, 0], [rho, jnp.sqrt(1 - rho**2)]]))[:, 1].sum()

    u, v = np.asarray(draw(jnp.eye(2))).sum(axis=0)
    slopes = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(second))))
    assert kernel_calls(slopes, jnp.array([0.0, 0.6])) > 0
    # The second variable is ρ u + √(1 - ρ²) v.
    expected = [[u, u - 0.75 * v], [-v, -v / 0.8**3]]
    assert_allclose(slopes(jnp.array([0.0, 0.6])), expected, rtol=1e-7)


@pytest.mark.float32
def test_gradients_sum_over_devices_and_split_keys_stay_split():
    rv, seeds = jp.RandomVector([stats.norm()] * 2, 1e-9), np.arange(2)
    mesh, draws = Mesh(jax.devices()[:2], ("a",)), np.stack([rv.sample(s, 20) for s in range(2)])

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("a")), out_specs=P())
    def total(factor, seed):
        sampler = rv._sampler._replace(dependence=replace(rv._copula, factor=factor))
        return jax.lax.psum(engine.sample(sampler, (2,), seed[0], 20).sum(), "a")

    slopes = jax.jit(jax.grad(total))(np.eye(2), seeds)
    assert_allclose(slopes, [draws.sum(axis=(0, 1))] * 2, atol=1e-4)

    seeds = jax.device_put(seeds, NamedSharding(mesh, P("a")))
    batch = jax.jit(jax.vmap(lambda seed: rv.sample(seed, 20)))(seeds)
    assert batch.sharding.spec[0] == "a"
    assert_allclose(batch, draws, atol=1e-5)
