"""SciPy's families by name, from their own parameters, from two moments or from quantiles."""

from typing import Any

import numpy as np
from scipy import optimize, stats

from jaxpoly._errors import suggestion
from jaxpoly._marginals.foreign import percentiles
from jaxpoly._marginals.foreign.law import probing
from jaxpoly._marginals.foreign.scipy import FAMILY, shape_names

USUAL_NAMES = {
    "weibull": "weibull_min", "gumbel": "gumbel_r", "normal": "norm", "gaussian": "norm",
    "exponential": "expon", "triangular": "triang", "lognormal": "lognorm", "binomial": "binom",
}  # fmt: skip
_BOUNDS = {"min", "max", "low", "high", "lower", "upper", "a", "b"}
_THREE_POINTS = {"low", "mode", "high"}
_FROM_MEAN = {"bernoulli": ("p", 1), "geom": ("p", -1), "poisson": ("mu", 1)}  # mean = shape^power


def frozen(name: str, parameters: dict[str, Any]) -> Any:
    given = dict(parameters)
    quantiles = given.pop("quantiles", None)
    kind = "triangular" if name == "triang" and _THREE_POINTS & given.keys() else name.lower()
    if quantiles is not None and kind in percentiles.THREE_POINT:
        _check_parameters(name, given, ["low", "mode", "high"])
        return percentiles.three_point(kind, quantiles, given)
    family: Any = getattr(stats, name, None)
    if not isinstance(family, FAMILY):
        known = [key for key, value in vars(stats).items() if isinstance(value, FAMILY)]
        hint = suggestion(USUAL_NAMES.get(name.lower(), name), known)
        hint = " Give it `quantiles`, or use `families.PERT`." if kind == "pert" else hint
        raise ValueError(f"scipy.stats has no distribution {name!r}.{hint}")
    shapes = shape_names(family)
    own = [*shapes, "loc", *["scale"] * isinstance(family, stats.rv_continuous)]
    _check_parameters(name, given, [*own, "mean", "std"])
    mean, std = given.pop("mean", None), given.pop("std", None)
    if quantiles is not None:
        if mean is not None or std is not None:
            raise ValueError(f"Give {name} either `quantiles` or a `mean` and a `std`, not both.")
        return percentiles.through(family, quantiles, given)
    if std == 0 and mean is not None:
        return stats.norm(mean, 0)
    if mean is not None or std is not None:
        given = _from_moments(family, given, mean, std)
    if missing := [shape for shape in shapes if shape not in given]:
        raise ValueError(
            f"{name} needs {' and '.join(missing)}, or else a mean and a std, or quantiles."
        )
    return family(**given)


def _check_parameters(name: str, given: dict[str, Any], allowed: list[str]) -> None:
    for key, value in given.items():
        if key not in allowed:
            family: Any = getattr(stats, name, None)
            shapes = [] if family is None else shape_names(family)
            hint = suggestion(shapes[0] if key == "shape" and len(shapes) == 1 else key, allowed)
            on_unit = isinstance(family, stats.rv_continuous) and (family.a, family.b) == (0, 1)
            if key in _BOUNDS and on_unit and "loc" in allowed:
                hint = " For its bounds, use loc = min and scale = max - min."
            raise ValueError(
                f"{name} has no parameter {key!r}; it takes {', '.join(allowed)}.{hint}"
            )
        if np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"The parameter {key!r} of {name} must be a number, not {value!r}.")


def _from_moments(family: Any, given: dict[str, Any], mean: Any, std: Any) -> dict[str, Any]:
    asked = f"{family.name} with mean {mean}" + ("" if std is None else f" and std {std}")
    if mean is None or not np.isfinite(mean):
        raise ValueError(f"{asked}: give a finite mean.")
    if std is not None and not 0 <= std < np.inf:
        raise ValueError(f"{asked}: the std must be finite, and positive or zero.")
    with probing():
        found = _solve(family, given, np.float64(mean), std)
        if found is not None:
            dist = family(**found)
            reached = [dist.mean() - mean, 0 if std is None else dist.std() - std]
            if np.all(np.abs(reached) <= 1e-8 * (std or abs(mean)) + 1e-14 * abs(mean)):
                return found
    fixed = ", ".join(f"{key}={value}" for key, value in given.items())
    raise ValueError(
        f"Found no {asked}{' and ' + fixed if fixed else ''}. Two moments settle `loc` and "
        "`scale` when all shapes are given, or one shape and `scale` for a family that starts at "
        f"`loc`. Check the values, or give its own parameters ({family.shapes or 'loc, scale'})."
    )


def _solve(family: Any, given: dict[str, Any], mean: Any, std: Any) -> dict[str, Any] | None:
    """Parameters that should give these moments; the caller checks that they do."""
    names = shape_names(family)
    free = [name for name in names if name not in given]
    excess = mean - given.get("loc", 0)
    if isinstance(family, stats.rv_discrete):
        if free and family.name in _FROM_MEAN:
            shape, power = _FROM_MEAN[family.name]
            return given | {shape: excess**power}
        if family.name == "nbinom" and len(free) == 2 and std:
            return given | {"n": excess**2 / (std**2 - excess), "p": excess / std**2}
        return (
            given | {"p": excess / given["n"]} if family.name == "binom" and free == ["p"] else None
        )
    if family.name == "beta" and len(free) == 2 and std:
        centre, spread = excess / given.get("scale", 1), std / given.get("scale", 1)
        total = centre * (1 - centre) / spread**2 - 1
        return given | {"a": centre * total, "b": (1 - centre) * total}

    def unit_moments(shapes: dict[str, Any]) -> tuple[Any, Any]:
        first, variance = family.stats(*(shapes[name] for name in names), moments="mv")
        return first, np.sqrt(variance)

    if len(free) == 1 and std and "scale" not in given and excess != 0:

        def variation_gap(log_shape: Any) -> Any:
            first, deviation = unit_moments(given | {free[0]: np.exp(log_shape)})
            return np.log(deviation / first * excess / std)

        ladder = np.linspace(-16, 24, 641)
        gaps = variation_gap(ladder)
        crossings = np.flatnonzero(gaps[:-1] * gaps[1:] <= 0)
        if not len(crossings):
            return None
        root: Any = optimize.brentq(variation_gap, *ladder[crossings[0] :][:2], xtol=1e-14)
        found = given | {free[0]: np.exp(root)}
        return found | {"scale": excess / unit_moments(found)[0]}
    if free:
        return None
    first, deviation = unit_moments(given)
    if std is None and "scale" not in given and first != 0:
        return given | {"scale": excess / first}
    scale = given.get("scale", std / deviation if std else np.nan)
    return {"loc": mean - scale * first, "scale": scale} | given
