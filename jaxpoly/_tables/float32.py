"""Whether float32, where that is JAX's default type, can hold and resolve a marginal's values."""

import jax.numpy as jnp
import numpy as np

from jaxpoly._errors import warn
from jaxpoly._numerics import normal
from jaxpoly._numerics.precision import if_concrete
from jaxpoly._tables.table import Table, evaluate, point_masses

_FAR_AND_MIDDLE = np.r_[-6, normal.ndtri(np.linspace(0.16, 0.84, 32)), 6]  # in z
_LEAST_MASS = 1e-4  # lighter point masses may merge unremarked
_ADVICE = "Turn on `jax_enable_x64`, or shift and rescale it."
_COARSEST = 0.005  # the rounding error that is let pass, as a share of the spread


def check_float32(table: Table, subject: str, *, must_hold: bool = False) -> None:
    """Warn where values are lost. With `must_hold`, values that overflow are an error."""
    if jnp.result_type(float) == np.float32:
        with np.errstate(all="ignore"):
            if_concrete(_check, table, subject, must_hold, otherwise=None)


def _check(table: Table, subject: str, must_hold: bool) -> None:
    x = evaluate(table, _FAR_AND_MIDDLE)
    largest = abs(x).max()
    if not largest <= np.finfo(np.float32).max:
        message = f"{subject} takes values near {largest:.0e}, which float32 cannot hold. {_ADVICE}"
        if must_hold:
            raise ValueError(message)
        return warn(message)
    middle = np.asarray(x[1:-1])
    spread = np.ptp(middle) / 2 or table.series.std
    place = _merged_point_mass(table)
    if place is None and spread > 0 and _rounding_error(middle) > _COARSEST * spread:
        place = np.median(middle)
    if place is not None:
        warn(
            f"{subject} has values near {place:.6g} that lie too close together for float32 to "
            f"tell apart; its spread is {spread:.2g}. {_ADVICE}"
        )


def _rounding_error(x: np.ndarray) -> float:
    """The most that float32 moves any x. XLA flushes subnormal numbers to zero."""
    rounded = np.where(abs(x) < np.finfo(np.float32).tiny, 0, x.astype(np.float32))
    return abs(rounded - x).max()


def _merged_point_mass(table: Table) -> float | None:
    """The first point mass that float32 cannot tell from the next."""
    values, masses = point_masses(table)
    values = values[masses > _LEAST_MASS]
    merged = np.diff(values.astype(np.float32)) == 0
    return float(values[merged.argmax()]) if merged.any() else None
