"""Tabulating a quantile function written in JAX, where all that it depends on is concrete."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jaxpoly._numerics.precision import Numbers
from jaxpoly._tables import adaptive
from jaxpoly._tables.table import Table

_CHUNK = 1024  # one shape, so one compilation


def in_chunks(quantile: Callable[[Numbers], Array]) -> Callable[[np.ndarray], np.ndarray]:
    """A compiled elementwise function, for arrays of any shape."""

    def call(z: np.ndarray) -> np.ndarray:
        chunks = np.pad(z.ravel(), (0, -z.size % _CHUNK)).reshape(-1, _CHUNK)
        values = np.concatenate([np.asarray(quantile(chunk), np.float64) for chunk in chunks])
        return values[: z.size].reshape(z.shape)

    return call


def tabulate(
    quantile: Callable[[Numbers], Array], support: Array | np.ndarray, knots: Array | None = None
) -> Table:
    """Call this under `eager_float64`."""
    known = None if knots is None else np.atleast_1d(knots)
    return adaptive.tabulate(in_chunks(quantile), np.asarray(support, np.float64), known)
