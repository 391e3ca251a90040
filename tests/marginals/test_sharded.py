"""A marginal's functions on sharded arrays, and inside `shard_map`."""

import subprocess
import sys

SCRIPT = """
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from scipy import stats
jax.config.update("jax_num_cpu_devices", 2)
import jaxpoly as jp

x, exact = np.arange(1, 9, dtype=np.float32), stats.gamma(2)
gamma, counts = jp.marginal(exact), jp.marginal(stats.poisson(3))
expected = [exact.cdf(x), exact.logpdf(x), stats.norm.ppf(exact.cdf(x)), stats.poisson(3).sf(x)]

def members(x):
    return [gamma.cdf(x), gamma.log_prob(x), gamma.to_normal(x), counts.sf(x)]

for kind in AxisType.Explicit, AxisType.Auto:
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
    sharded = jax.device_put(x, NamedSharding(mesh, P("rows")))
    np.testing.assert_allclose(members(sharded), expected, rtol=2e-5)
inside = jax.jit(jax.shard_map(members, mesh=mesh, in_specs=P("rows"), out_specs=P("rows")))
np.testing.assert_allclose(inside(sharded), expected, rtol=2e-5)
"""


def test_two_devices():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
