"""The warning for a fitted polynomial that is not a quantile function."""

import numpy as np
from jaxtyping import Float

from jaxpoly._errors import warn
from jaxpoly._marginals.turning import RANGE
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray
from jaxpoly._numerics.polynomials import horner
from jaxpoly._numerics.precision import if_concrete

_PROBES = np.linspace(-RANGE, RANGE, 32001)


def warn_if_turning(a: Float[AnyArray, " terms"], subject: str, advice: str) -> None:
    """Say where a concrete polynomial first turns on each side of the median, if it does."""
    if turns := if_concrete(_turns, a, otherwise=""):
        warn(f"{subject} is not monotone: {turns}, so it is not a quantile function. {advice}")


def _turns(a: Float[np.ndarray, " terms"]) -> str:
    slope = horner(a[1:] * np.arange(1, len(a)), _PROBES) + 0 * _PROBES
    falls = slope < 0
    cells = np.flatnonzero(falls[:-1] != falls[1:])
    if not len(cells):
        return ""
    share = slope[cells] / (slope[cells] - slope[cells + 1])
    turns = _PROBES[cells] + share * (_PROBES[1] - _PROBES[0])
    nearest = np.concatenate([turns[turns < 0][-1:], turns[turns >= 0][:1]])
    places = " and ".join(f"z = {z:.4g}" for z in nearest)
    if falls[len(falls) // 2]:
        return f"it turns at {places}, and falls through the median"
    return f"it turns at {places}, with probability {normal.ndtr(-abs(nearest)).sum():.2g} beyond"
