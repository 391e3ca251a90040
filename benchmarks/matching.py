"""Solving for R_Z at scale."""

import numpy as np

import jaxpoly as jp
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


def large_vector(d: int) -> tuple[float, int]:
    use_float64()
    marginals = [jp.marginal(dist) for dist in mixed_marginals(d)]
    # At this size an arbitrary target has no valid R_Z, so start from one that is valid.
    target = np.asarray(jp.implied_corr(marginals, dense_target(d)))
    return once(lambda: jp.RandomVector(marginals, target).sample(0, 100))[0], peak_bytes()


def against_pystra(per_pair: float, d: int = 20) -> list[Row]:
    try:
        from benchmarks import pystra_peer
    except ModuleNotFoundError:
        return [("speed per pair against Pystra", "skipped: pystra is not installed", "")]
    dists, target = mixed_marginals(d), dense_target(d)
    seconds, (theirs, _) = once(lambda: pystra_peer.normal_corr(dists, target))
    theirs_per_pair = seconds / (d * (d - 1) / 2)
    difference = abs(jp.normal_corr(dists, target) - theirs).max()
    return [
        (
            f"speed per pair against Pystra, which solves d = {d}",
            f"{theirs_per_pair / per_pair:,.0f}× ({theirs_per_pair * 1e3:.1f} ms)",
            "≥ 1000×",
        ),
        ("largest difference from Pystra's ρz", f"{difference:.1e}", ""),
    ]


def run() -> list[Row]:
    use_float64()
    d = 1000
    marginals, target = [jp.marginal(dist) for dist in mixed_marginals(d)], dense_target(d)
    per_pair = best(lambda: jp.normal_corr(marginals, target)) / (d * (d - 1) / 2)
    rows = [
        ("1000 distinct marginals, warm", f"{per_pair * 1e6:.2f} µs a pair", "≤ 0.3 µs"),
        *against_pystra(per_pair),
    ]
    seconds, peak = in_fresh_process(__name__, "large_vector", 5000)
    return [
        *rows,
        (
            "d = 5000, dense: ready marginals to first samples",
            f"{seconds:.0f} s, {peak / 1e9:.1f} GB",
            "< 30 s, < 3 GB",
        ),
    ]
