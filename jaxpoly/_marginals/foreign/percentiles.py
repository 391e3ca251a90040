"""SciPy's families through given quantiles.

Quantiles are linear in `loc` and `scale`, so only the shapes are searched for.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from jaxpoly._labels import labelled_entries
from jaxpoly._marginals.foreign.law import probing
from jaxpoly._marginals.foreign.scipy import shape_names

# The family on (0, 1), and its shapes with the mode at c.
THREE_POINT: dict[str, tuple[Any, Callable[[Any], dict[str, Any]]]] = {
    "triangular": (stats.triang, lambda c: {"c": c}),
    "pert": (stats.beta, lambda c: {"a": 1 + 4 * c, "b": 5 - 4 * c}),
}
_TOLERANCE = 1e-5  # of the distance from a quantile to the next
_SIZES = np.exp(np.arange(-6.0, 13))  # of a shape, to start from
_EXACT = 1e-9  # a miss this small ends the search
_STARTS_TRIED = 3
_BOUND_WEIGHT = 1e4  # against 1 for a quantile
_COUNTS = {"poisson": ["mu"], "geom": ["p"], "binom": ["p"], "nbinom": ["n", "p"]}


class _Form(NamedTuple):
    """x = loc + scale · standard(u), where u stands for the free shapes. None is free too."""

    standard: Callable[[np.ndarray], np.ndarray]
    starts: np.ndarray
    loc: float | None
    scale: float | None
    bounds: tuple[float, float] = (-np.inf, np.inf)


def through(family: Any, quantiles: Any, given: dict[str, Any]) -> Any:
    """The frozen member of `family`. The parameters that two moments would settle are free."""
    p, x = _read(quantiles)
    if isinstance(family, stats.rv_discrete):
        return _count(family, p, x, given)
    free = [name for name in shape_names(family) if name not in given]
    if len(free) > 1 and family.name != "beta":
        raise ValueError(
            f"Quantiles settle at most one shape of {family.name}. Give all but one of "
            f"{', '.join(free)}."
        )
    loc, scale = _fixed_placement(family, given, len(free), len(x))
    linear = [name for name, value in (("loc", loc), ("scale", scale)) if value is None]
    _require_enough(family.name, len(x), free + linear)

    def shapes(u: np.ndarray) -> dict[str, Any]:
        fixed = {name: given[name] for name in shape_names(family) if name in given}
        return fixed | dict(zip(free, _shape(u), strict=True))

    # A single shape may be negative; a beta's two may not, and start from a coarser grid.
    ladder = np.r_[_SIZES, -_SIZES[:9]] if len(free) == 1 else _SIZES[3::2]
    starts = np.array(list(itertools.product(_from_shape(ladder), repeat=len(free))))
    form = _Form(lambda u: family.ppf(p, **shapes(u)), starts, loc, scale)
    u, loc, scale = _solved(family.name, form, p, x)
    return family(**shapes(u), loc=loc, scale=scale)


def _fixed_placement(
    family: Any, given: dict[str, Any], free_shapes: int, quantiles: int
) -> tuple[float | None, float | None]:
    """`loc` and `scale`, as given or by convention; None for one that the quantiles settle."""
    loc, scale = given.get("loc"), given.get("scale")
    if free_shapes == 2 and scale is None:
        scale = 1.0
    # A family that starts at `loc` starts at 0, unless only `loc` is left to meet the quantiles.
    others_suffice = free_shapes > 0 or (quantiles == 1 and scale is None)
    if loc is None and family.a > -np.inf and others_suffice:
        loc = 0.0
    return loc, scale


def _shape(u: np.ndarray) -> np.ndarray:
    """A shape of either sign and any size, from the variable that is searched."""
    return np.sinh(u) / 1e3


def _from_shape(shape: np.ndarray) -> np.ndarray:
    return np.arcsinh(1e3 * shape)


def three_point(name: str, quantiles: Any, given: dict[str, Any]) -> Any:
    """A triangular or a PERT distribution. Of `low`, `mode` and `high`, any may be given."""
    family, shapes = THREE_POINT[name]
    p, x = _read(quantiles)
    free = [key for key in ("low", "mode", "high") if key not in given]
    _require_enough(name, len(x), free)
    low, mode, high = given.get("low"), given.get("mode"), given.get("high")
    # A given bound is one more quantile.
    if low is not None:
        p, x = np.r_[0, p], np.r_[low, x]
    if high is not None:
        p, x = np.r_[p, 1], np.r_[x, high]
    if not (np.diff(x) > 0).all():
        raise ValueError(f"The quantiles of {name} must lie between `low` and `high`.")

    # The one unknown shape is the peak's place in (0, 1). A given mode serves as `loc`, so the
    # standard form is then measured from its peak.
    def origin(u: np.ndarray) -> float:
        return 0.0 if mode is None else u[0]

    def standard(u: np.ndarray) -> np.ndarray:
        return family.ppf(p, **shapes(u[0])) - origin(u)

    starts = np.linspace(0, 1, 11)[:, None]
    form = _Form(standard, starts, loc=mode, scale=None, bounds=(0, 1))
    u, loc, scale = _solved(name, form, p, x)
    start = loc - scale * origin(u) if low is None else low
    width = scale if high is None else high - start
    return family(**shapes(u[0]), loc=start, scale=width)


def _read(quantiles: Any) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and their values, both increasing."""
    entries = labelled_entries(quantiles, "`quantiles`")
    try:
        p, x = np.array(sorted((entries or {}).items()), float).T
    except (TypeError, ValueError):
        raise TypeError(
            "`quantiles` must be a dict from probabilities to values, such as {0.1: 10, 0.9: 25}; "
            f"got {quantiles!r}."
        ) from None
    if not ((p > 0) & (p < 1)).all():
        raise ValueError(
            f"The probabilities in `quantiles` must lie strictly between 0 and 1, as 0.9 does for "
            f"P90; got {p.tolist()}."
        )
    if not np.isfinite(x).all() or (np.diff(x) <= 0).any():
        raise ValueError(
            f"The values in `quantiles` must be finite and rise with the probability; got "
            f"{_shown(p, x)}. If P90 is the value that is exceeded 90% of the time, give it at 0.1."
        )
    return p, x


def _require_enough(name: str, count: int, free: list[str]) -> None:
    if count < len(free):
        raise ValueError(
            f"{name} has {len(free)} parameters to settle ({', '.join(free)}), so it needs as many "
            f"quantiles; got {count}. Add a quantile, or give one of those parameters."
        )


def _solved(
    name: str, form: _Form, p: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The shapes, `loc` and `scale` that are nearest by least squares, if they are near enough."""
    unit = _units(x, form.loc)
    weights = np.where((p == 0) | (p == 1), _BOUND_WEIGHT, 1) / unit

    def placed(u: np.ndarray) -> tuple[np.ndarray, float, float]:
        standard = form.standard(u)
        loc, scale = _line(standard, x, weights**2, form.loc, form.scale)
        return loc + scale * standard, loc, scale

    def misses(u: np.ndarray) -> np.ndarray:
        reached, _, _ = placed(u)
        return np.nan_to_num((reached - x) * weights, nan=1e30).clip(-1e30, 1e30)

    def distance(u: np.ndarray) -> float:
        return float(np.linalg.norm(misses(u)))

    def refined(u: np.ndarray) -> np.ndarray:
        tight: Any = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-15, "max_nfev": 100}
        return optimize.least_squares(misses, u, bounds=form.bounds, **tight).x if u.size else u

    with probing():
        found = []
        for start in sorted(form.starts, key=distance)[:_STARTS_TRIED]:
            found.append(refined(start))
            if distance(found[-1]) <= _EXACT:
                break
        best = min(found, key=distance)
        nearest, loc, scale = placed(best)
    if not (abs(nearest - x) <= _TOLERANCE * unit + 1e-14 * abs(x)).all():
        inner = (p > 0) & (p < 1)
        raise _refusal(name, p[inner], x[inner], nearest[inner], form.loc)
    return best, loc, scale


def _units(x: np.ndarray, loc: float | None) -> np.ndarray:
    """What each quantile's miss is measured in: its distance to the next, or to a fixed `loc`."""
    apart = abs(x[:, None] - np.r_[x, () if loc is None else loc])
    nearest = np.where(apart > 0, apart, np.inf).min(axis=1)
    least = 1e-3 * np.ptp(x) if loc is not None and x[0] <= loc else 0
    return np.where(np.isfinite(nearest), np.maximum(nearest, least), np.maximum(abs(x), 1))


def _line(
    standard: np.ndarray, x: np.ndarray, weights: np.ndarray, loc: Any, scale: Any
) -> tuple[float, float]:
    """Weighted least squares for whichever of `loc` and a positive `scale` is None."""
    weights = weights / weights.sum()
    # The line passes through the weighted means, or else through (0, loc).
    if loc is None:
        pivot, x_at_pivot = weights @ standard, weights @ x
    else:
        pivot, x_at_pivot = 0.0, loc
    if scale is None:
        offsets = standard - pivot
        slope = (weights * offsets) @ (x - x_at_pivot) / (weights @ offsets**2)
        scale = np.maximum(slope, 0)
    return x_at_pivot - scale * pivot, scale


def _count(family: Any, p: np.ndarray, x: np.ndarray, given: dict[str, Any]) -> Any:
    """Many members share a quantile. This one has each probability near the middle of its step."""
    free = [name for name in shape_names(family) if name not in given]
    if not free or not set(free) <= set(_COUNTS.get(family.name, ())):
        raise ValueError(
            f"Of the discrete families, quantiles settle only {', '.join(_COUNTS)} (binom with its "
            "n), and need a parameter left free. Give the family's own parameters."
        )
    _require_enough(family.name, len(x), free)

    def parameters(u: np.ndarray) -> dict[str, Any]:
        sizes = zip(free, np.exp(u), strict=True)
        return given | {name: size / (1 + size) if name == "p" else size for name, size in sizes}

    def miss(u: np.ndarray) -> float:
        """In normal scores: how far each probability lies outside its step; negative inside."""
        step_ends = family.cdf([x - 1, x], **parameters(u)).clip(1e-300, 1 - 1e-16)
        bottom, top = stats.norm.ppf(step_ends)
        wanted = stats.norm.ppf(p)
        outside = np.maximum(bottom - wanted, wanted - top)
        return float(np.nan_to_num(outside.max(), nan=np.inf))

    with probing():
        ladder = np.arange(-21, 21, 0.125 if len(free) == 1 else 1.5)
        grid = np.array(list(itertools.product(ladder, repeat=len(free))))
        start = min(grid, key=miss)
        options = {"xatol": 1e-10, "fatol": 1e-10}
        best = optimize.minimize(miss, start, method="Nelder-Mead", options=options).x
        found = parameters(best)
        nearest = family.ppf(p, **found)
    if not np.array_equal(nearest, x):
        raise _refusal(family.name, p, x, nearest, None)
    return family(**found)


def _refusal(
    name: str, p: np.ndarray, x: np.ndarray, nearest: np.ndarray, loc: float | None
) -> ValueError:
    if np.isfinite(nearest).all():
        # With digits enough to be met, if they are given back.
        span = max((abs(nearest) / _units(nearest, loc)).max(), 1)
        offer = f"The nearest that it can meet are {_shown(p, nearest, 7 + int(math.log10(span)))}."
    else:
        offer = "Check the parameters that are given with them."
    return ValueError(
        f"Found no {name} with the quantiles {_shown(p, x)}. {offer} Change them or the other "
        "parameters, or use `fit_quantiles`, which meets any."
    )


def _shown(p: np.ndarray, x: np.ndarray, digits: int = 12) -> str:
    return "{" + ", ".join(f"{a:.12g}: {b:.{digits}g}" for a, b in zip(p, x, strict=True)) + "}"
