"""Several devices, several processes, and lowering for accelerators."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp

ONE_OF_TWO_PROCESSES = """
import sys, jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P
from scipy import stats
jax.config.update("jax_enable_x64", True)
address, rank, output = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxpoly as jp
rv = jp.RandomVector([stats.gamma(2), stats.poisson(3), stats.t(4)], 0.3)
sharding = NamedSharding(jax.make_mesh((2,), ("rows",)), P("rows"))
(shard,) = rv.sample(jax.random.key(0), 1000, sharding=sharding).addressable_shards
np.savez(output, rows=shard.data, estimate=rv.expect(lambda x: x, 0, 1000, sharding=sharding))
"""
ROWS = 400_000

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning")


@pytest.fixture
def rv():
    return jp.RandomVector([stats.gamma(2), stats.poisson(3), stats.t(4)], 0.3)


@pytest.fixture
def by_rows():
    return NamedSharding(Mesh(jax.devices(), ("a",)), P("a"))


@pytest.mark.parametrize(
    ("shape", "spec", "method"),
    [((4,), P("a"), "random"), ((2, 2), P(("a", "b")), "lhs"), ((2, 2), P("b", None), "sobol")],
)
def test_rows_spread_over_devices_are_the_same_rows(rv, shape, spec, method):
    sharding = NamedSharding(jax.make_mesh(shape, ("a", "b")[: len(shape)]), spec)
    x = rv.sample(0, ROWS, method=method, sharding=sharding)
    assert x.sharding.is_equivalent_to(sharding, 2)
    assert_array_equal(x, rv.sample(0, ROWS, method=method))


def test_devices_sample_without_communicating(rv, by_rows):
    program = jax.jit(lambda key: rv.sample(key, ROWS, sharding=by_rows)).lower(0).compile()
    assert not re.search("all-reduce|all-gather|all-to-all|collective", program.as_text())


@pytest.mark.compile_bound
def test_an_expectation_and_its_gradient_do_not_depend_on_the_devices(rv, by_rows):
    def run(sharding):
        def mean(scale):
            return rv.expect(lambda x: (scale * x[0]) ** 2, 0, ROWS + 1, sharding=sharding).mean

        estimate = rv.expect(lambda x: x[0], 0, ROWS + 1, sharding=sharding)
        return [*estimate, jax.jit(jax.grad(mean))(2.0)]

    assert_allclose(run(by_rows), run(None), rtol=1e-12)


def test_only_rows_are_split_and_only_evenly(rv, by_rows):
    with pytest.raises(ValueError, match="evenly over 4 devices"):
        rv.sample(0, 10, sharding=by_rows)
    with pytest.raises(ValueError, match="Only rows"):
        rv.sample(0, 8, sharding=NamedSharding(by_rows.mesh, P(None, "a")))


@pytest.mark.compile_bound
def test_sharded_inputs_give_sharded_results_inside_shard_map_too():
    rv, mesh = jp.RandomVector([stats.gamma(2), stats.t(4)], 0.3), jax.make_mesh((2,), ("rows",))
    sharding = NamedSharding(mesh, P("rows"))
    on_each = jax.shard_map(mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))

    def of_rows(x):
        one = rv.marginals[0]
        return rv.log_prob(x), rv.to_normal(x), rv.from_normal(x), one.cdf(x), one.icdf(x / 99)

    @jax.vmap
    def of_keys(key):
        return rv.sample(key, 4), rv.expect(lambda x: x[0], key, 4).mean

    keys = jax.random.split(jax.random.key(0), 8)
    for function, given in ((of_rows, rv.sample(0, 8)), (of_keys, keys)):
        whole, given = function(given), jax.device_put(given, sharding)
        for found in (function(given), jax.jit(on_each(function))(given)):
            for part, expected in zip(found, whole, strict=True):
                assert part.sharding.is_equivalent_to(sharding, part.ndim)
                assert_allclose(part, expected, atol=1e-10)  # the kernel's, to plain JAX's
        with jax.set_mesh(mesh):
            jax.eval_shape(function, given)
    long = jax.vmap(lambda key: rv.expect(lambda x: x[0], key, 10**6).mean)
    assert jax.eval_shape(on_each(long), given).shape == (8,)


@pytest.mark.compile_bound
@pytest.mark.float32
def test_a_marginal_takes_sharded_values_on_any_kind_of_mesh():
    x, exact = np.arange(1, 9, dtype=np.float32), stats.gamma(2)
    gamma, counts = jp.marginal(exact), jp.marginal(stats.poisson(3))
    expected = [exact.cdf(x), exact.logpdf(x), stats.norm.ppf(exact.cdf(x)), stats.poisson(3).sf(x)]

    def members(x):
        return [gamma.cdf(x), gamma.log_prob(x), gamma.to_normal(x), counts.sf(x)]

    for kind in AxisType.Explicit, AxisType.Auto:
        mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
        sharded = jax.device_put(x, NamedSharding(mesh, P("rows")))
        assert_allclose(members(sharded), expected, rtol=2e-5)
    inside = jax.jit(jax.shard_map(members, mesh=mesh, in_specs=P("rows"), out_specs=P("rows")))
    assert_allclose(inside(sharded), expected, rtol=2e-5)


@pytest.mark.compile_bound
def test_two_processes_on_loopback(rv, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    outputs = [tmp_path / f"{rank}.npz" for rank in range(2)]
    direct = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", ONE_OF_TWO_PROCESSES, address, str(rank), output], env=direct
        )
        for rank, output in enumerate(outputs)
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    x = rv.sample(0, 1000)
    results = [np.load(output) for output in outputs]
    assert_array_equal(np.concatenate([result["rows"] for result in results]), x)
    for result in results:
        assert_allclose(result["estimate"], [x.mean(axis=0), stats.sem(x)], rtol=1e-12)


@pytest.mark.float32
def test_everything_lowers_for_accelerators():
    counts = jp.marginal(stats.poisson(3))

    def loss(parameters, key):
        shape, rho = parameters
        marginals = [jp.families.Gamma(shape), jp.families.Weibull(shape)]
        rv = jp.RandomVector(marginals, rho, throw=False)
        mixed = jp.RandomVector([*marginals, counts], rho, throw=False)
        draws = sum(rv.sample(key, 64, method=method) for method in ("sobol", "lhs", "antithetic"))
        total = rv.log_prob(draws).sum() + rv.expect(jnp.sum, key, 10**6).mean
        total += mixed.expect(jnp.sum, key, 10**6).mean
        return total + jax.lax.stop_gradient(mixed).sample(key, 10**6).mean()

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])
    program = exported(jnp.array([2.0, 0.5]), jax.random.key(0)).mlir_module()
    assert "callback" not in program
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.float32
@pytest.mark.parametrize("df", [None, 4.0])
@pytest.mark.parametrize("dependence", [jp.Factors, lambda loadings: loadings[0, 0]])
def test_derivatives_of_densities_keep_full_precision_on_accelerators(dependence, df):
    normal = jp.marginal(stats.norm())

    def loss(loadings, x):
        rv = jp.RandomVector([normal] * 3, dependence(loadings), kind="normal", df=df, throw=False)
        return rv.log_prob(x).sum() + (0 if df else rv.to_normal(x).sum())

    exported = jax.export.export(jax.jit(jax.hessian(loss)), platforms=["cuda"])
    program = exported(jnp.full((3, 2), 0.4), jnp.ones((5, 3))).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
