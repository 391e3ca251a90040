"""The range that a polynomial can give one cumulant, with the lower ones held."""

import numpy as np
import scipy.optimize
from jaxtyping import Float

from jaxpoly._fitting.moments.power_method import (
    moments_and_slopes,
    moments_from,
    on_sphere,
    starts,
)

_POLISHED = 4  # how many of the most extreme points are followed to a local extreme


def cumulant_range(cumulants: Float[np.ndarray, " given"], index: int) -> tuple[float, float]:
    """The least and greatest `cumulants[index]` found; NaN if the ones before it were not met."""
    target = np.asarray(moments_from(np.where(np.arange(len(cumulants)) < index, cumulants, 0)))
    held = target[: index + 1]
    h = _points_with(held, len(target))
    if not len(h):
        return np.nan, np.nan
    low, high = (_extreme(h, held, sign) for sign in (1, -1))
    # A cumulant is the excess of its moment over what the lower cumulants alone would give.
    return low - target[index + 1], high - target[index + 1]


def _meets(h: Float[np.ndarray, "*batch degree"], held: Float[np.ndarray, " held"]) -> np.ndarray:
    miss = abs(moments_and_slopes(h)[0][..., : len(held)] - held)
    return np.all(miss < 1e-8 * (1 + abs(held)), axis=-1)


def _points_with(held: Float[np.ndarray, " held"], degree: int) -> Float[np.ndarray, "n degree"]:
    """Polynomials with the held moments, by shortest Newton steps from the usual starts."""
    h = np.asarray(starts(degree))
    for _ in range(40):
        moments, slopes = (part[:, : len(held)] for part in moments_and_slopes(h))
        step = (np.linalg.pinv(slopes) @ (held - moments)[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1, keepdims=True)
        h = np.asarray(on_sphere(h + step / np.maximum(length / 0.2, 1)))
    return h[_meets(h, held)]


def _extreme(
    h: Float[np.ndarray, "n degree"], held: Float[np.ndarray, " held"], sign: int
) -> float:
    """The least (`sign` 1) or greatest (-1) next moment."""
    count, size = len(held), 1 + abs(held)
    values = sign * moments_and_slopes(h)[0][:, count]
    best = values.min()
    unit = 1 + abs(best)
    constraint = {
        "type": "eq",
        "fun": lambda h: (moments_and_slopes(h)[0][:count] - held) / size,
        "jac": lambda h: moments_and_slopes(h)[1][:count] / size[:, None],
    }
    for start in h[np.argsort(values)[:_POLISHED]]:
        result = scipy.optimize.minimize(
            lambda h: tuple(sign * part[count] / unit for part in moments_and_slopes(h)),
            start,
            jac=True,
            method="SLSQP",
            constraints=constraint,
            options={"ftol": 1e-13, "maxiter": 200},
        )
        if _meets(result.x, held):
            best = min(best, result.fun * unit)
    return float(sign * best)
