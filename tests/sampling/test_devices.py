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
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpoly as jp

PREAMBLE = """
import sys, jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P
from scipy import stats
jax.config.update("jax_enable_x64", True)
{start}
import jaxpoly as jp
rv = jp.RandomVector([stats.gamma(2), stats.poisson(3), stats.t(4)], 0.3)
"""

VIRTUAL_DEVICES = PREAMBLE.format(start='jax.config.update("jax_num_cpu_devices", 4)') + """
import pytest
n = 400_000
cases = [((4,), P("a"), "random"), ((2, 2), P(("a", "b")), "lhs"), ((2, 2), P("b", None), "sobol")]
for shape, spec, method in cases:
    sharding = NamedSharding(jax.make_mesh(shape, ("a", "b")[: len(shape)]), spec)
    x = rv.sample(0, n, method=method, sharding=sharding)
    assert x.sharding.is_equivalent_to(sharding, 2)
    np.testing.assert_array_equal(x, rv.sample(0, n, method=method))
sharding = NamedSharding(jax.sharding.Mesh(jax.devices(), ("a",)), P("a"))
program = jax.jit(lambda key: rv.sample(key, n, sharding=sharding)).lower(0).compile().as_text()
assert not any(word in program for word in ("all-reduce", "all-gather", "all-to-all", "collective"))
def run(sharding):
    mean = lambda scale: rv.expect(lambda x: (scale * x[0]) ** 2, 0, n + 1, sharding=sharding).mean
    return [*rv.expect(lambda x: x[0], 0, n + 1, sharding=sharding), jax.jit(jax.grad(mean))(2.0)]
np.testing.assert_allclose(run(sharding), run(None), rtol=1e-12)
with pytest.raises(ValueError, match="evenly over 4 devices"):
    rv.sample(0, 10, sharding=sharding)
with pytest.raises(ValueError, match="Only rows"):
    rv.sample(0, 8, sharding=NamedSharding(sharding.mesh, P(None, "a")))
"""  # fmt: skip

SHARDED_INPUTS = PREAMBLE.format(start='jax.config.update("jax_num_cpu_devices", 2)') + """
rv = jp.RandomVector([stats.gamma(2), stats.t(4)], 0.3)
mesh = jax.make_mesh((2,), ("rows",))
sharding = NamedSharding(mesh, P("rows"))
x, keys = rv.sample(0, 8), jax.random.split(jax.random.key(0), 8)
def of_rows(x):
    one = rv.marginals[0]
    return rv.log_prob(x), rv.to_normal(x), rv.from_normal(x), one.cdf(x), one.icdf(x / 99)
of_keys = jax.vmap(lambda key: (rv.sample(key, 4), rv.expect(lambda x: x[0], key, 4).mean))
for function, given in ((of_rows, x), (of_keys, keys)):
    whole, given = function(given), jax.device_put(given, sharding)
    mapped = jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("rows"), out_specs=P("rows")))
    for found in (function(given), mapped(given)):
        for part, expected in zip(found, whole, strict=True):
            assert part.sharding.is_equivalent_to(sharding, part.ndim)
            np.testing.assert_allclose(part, expected, atol=1e-10)  # the kernel's, to plain JAX's
    with jax.set_mesh(mesh):
        jax.eval_shape(function, given)
long = jax.vmap(lambda key: rv.expect(lambda x: x[0], key, 10**6).mean)
mapped = jax.shard_map(long, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
assert jax.eval_shape(mapped, given).shape == (8,)
"""  # fmt: skip

ONE_OF_TWO_PROCESSES = PREAMBLE.format(start="""
address, rank, output = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
""") + """
sharding = NamedSharding(jax.make_mesh((2,), ("rows",)), P("rows"))
(shard,) = rv.sample(jax.random.key(0), 1000, sharding=sharding).addressable_shards
np.savez(output, rows=shard.data, estimate=rv.expect(lambda x: x, 0, 1000, sharding=sharding))
"""  # fmt: skip


def run(script):
    command = [sys.executable, "-W", "error::DeprecationWarning", "-c", script]
    subprocess.run(command, check=True, timeout=400)


def test_rows_spread_over_devices_are_the_same_rows():
    run(VIRTUAL_DEVICES)


@pytest.mark.compile_bound
def test_sharded_inputs_give_sharded_results_inside_shard_map_too():
    run(SHARDED_INPUTS)


@pytest.mark.compile_bound
def test_two_processes_on_loopback(tmp_path):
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
    x = jp.RandomVector([stats.gamma(2), stats.poisson(3), stats.t(4)], 0.3).sample(0, 1000)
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
