"""Warm sampling against SciPy and NumPy, 1e7 values at a time; and the first call."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp
from benchmarks import scipy_peers
from benchmarks.common import (
    Row,
    best,
    dense_target,
    in_fresh_process,
    mixed_marginals,
    once,
    peak_bytes,
    use_float64,
)

VALUES = 10**7


def first_call() -> float:
    """Seconds from SciPy's distributions to 1e6 vectors."""
    use_float64()
    dists, target, vector = mixed_marginals(10), dense_target(10), jp.RandomVector
    jax.jit(jnp.sin)(1.0).block_until_ready()
    seconds, _ = once(lambda: vector(dists, target).sample(0, VALUES // 10))
    return seconds


def memory(rows: int) -> int:
    use_float64()
    jp.RandomVector(mixed_marginals(10), dense_target(10)).sample(0, rows).block_until_ready()
    return peak_bytes()


def against_peers(d: int) -> list[Row]:
    n, dists, key = VALUES // d, mixed_marginals(d), jax.random.key(0)
    use_float64()
    rv = jp.RandomVector(dists, dense_target(d))
    normal = np.asarray(rv.normal_corr)
    ours = best(lambda: rv.sample(key, n))
    reduced = best(lambda: rv.expect(jnp.sum, key, n))
    small = best(lambda: rv.sample(key, 100), 200)
    numpy = best(scipy_peers.correlated_normals(normal, n))
    pinv = best(scipy_peers.through_quantiles(scipy_peers.pinv(dists), normal, n), 2)
    ppf = once(scipy_peers.through_quantiles(dists, normal, n))[0]
    use_float64(False)
    rv = jp.RandomVector(rv.marginals, dense_target(d))
    single = best(lambda: rv.sample(key, n))
    numpy_single = best(scipy_peers.correlated_normals(normal, n, np.float32))

    def ns(seconds: float) -> str:
        return f"{seconds / VALUES * 1e9:.1f} ns"

    return [
        (
            f"d = {d}: float64 speed against SciPy's `ppf`",
            f"{ppf / ours:.0f}× ({ns(ours)} a value against {ns(ppf)})",
            "≥ 20×",
        ),
        (
            f"d = {d}: float64 speed against SciPy's PINV",
            f"{pinv / ours:.1f}× ({ns(pinv)})",
            "≥ 3×, aim 8×",
        ),
        (
            f"d = {d}: float64 time ÷ NumPy's correlated normals",
            f"{ours / numpy:.2f} ({ns(numpy)})",
            "≤ 1.3, aim 0.5",
        ),
        (
            f"d = {d}: float32 time ÷ the same in float32",
            f"{single / numpy_single:.2f} ({ns(single)} against {ns(numpy_single)})",
            "≤ 1.0, aim 0.4",
        ),
        (
            f"d = {d}: `expect` of a sum ÷ NumPy's time, float64",
            f"{reduced / numpy:.2f} ({ns(reduced)})",
            "≤ 1.0, aim 0.4",
        ),
        (f"d = {d}: a call for 100 vectors", f"{small * 1e6:.0f} µs", "< 200 µs"),
    ]


def run() -> list[Row]:
    seconds = in_fresh_process(__name__, "first_call")
    extra = in_fresh_process(__name__, "memory", VALUES // 10) - in_fresh_process(
        __name__, "memory", 1
    )
    return [
        *against_peers(10),
        *against_peers(100),
        ("d = 10: set-up and the first 1e6 vectors, after imports", f"{seconds:.1f} s", "< 3 s"),
        (
            "d = 10: peak memory beyond that of drawing one vector ÷ output",
            f"{extra / (8 * VALUES):.2f}",
            "≤ 1.5",
        ),
    ]
