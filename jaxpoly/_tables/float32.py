"""Whether float32, where that is JAX's default type, can hold and resolve a marginal's values."""

import jax.numpy as jnp
import numpy as np

from jaxpoly._errors import warn
from jaxpoly._numerics import normal
from jaxpoly._numerics.precision import if_concrete
from jaxpoly._tables.table import Table, evaluate, point_masses

_Z = np.r_[-6, normal.ndtri(np.linspace(0.16, 0.84, 32)), 6]
_COARSEST = 0.005  # the rounding error that is let pass, as a share of the spread


def check_float32(table: Table, subject: str, *, must_hold: bool = False) -> None:
    """Warn where values are lost. With `must_hold`, values that overflow are an error."""
    if jnp.result_type(float) == np.float32:
        with np.errstate(all="ignore"):
            if_concrete(_check, table, subject, must_hold, otherwise=None)


def _check(table: Table, subject: str, must_hold: bool) -> None:
    x, info = evaluate(table, _Z), np.finfo(np.float32)
    middle, advice = x[1:-1], "Turn on `jax_enable_x64`, or shift and rescale it."
    if not abs(x).max() <= info.max:
        message = f"{subject} takes values near {abs(x).max():.0e}, which float32 cannot hold. "
        if must_hold:
            raise ValueError(message + advice)
        return warn(message + advice)
    spread = np.ptp(middle) / 2 or table.series.std
    rounded = np.where(abs(middle) < info.tiny, 0, middle.astype(np.float32))
    atoms, masses = point_masses(table)
    merged = np.diff(atoms[masses > 1e-4].astype(np.float32)) == 0
    if (spread > 0 and abs(rounded - middle).max() > _COARSEST * spread) or merged.any():
        where = atoms[masses > 1e-4][merged.argmax()] if merged.any() else np.median(middle)
        warn(
            f"{subject} has values near {where:.6g} that lie too close together for float32 to "
            f"tell apart; its spread is {spread:.2g}. {advice}"
        )
