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
_LOG_SHAPES = np.linspace(-16, 24, 641)  # where a shape is sought


def scipy_distribution(name: str, parameters: dict[str, Any]) -> Any:
    """The frozen SciPy distribution that `marginal(name, **parameters)` stands for."""
    given = dict(parameters)
    quantiles = given.pop("quantiles", None)
    kind = "triangular" if name == "triang" and _THREE_POINTS & given.keys() else name.lower()
    if quantiles is not None and kind in percentiles.THREE_POINT:
        _check_parameters(name, given, ["low", "mode", "high"])
        return percentiles.three_point(kind, quantiles, given)

    family = _family(name)
    shapes = shape_names(family)
    placement = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    _check_parameters(name, given, [*shapes, *placement, "mean", "std"])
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


def _family(name: str) -> Any:
    family = getattr(stats, name, None)
    if isinstance(family, FAMILY):
        return family
    if name.lower() == "pert":
        hint = " Give it `quantiles`, or use `families.PERT`."
    else:
        known = [key for key, value in vars(stats).items() if isinstance(value, FAMILY)]
        hint = suggestion(USUAL_NAMES.get(name.lower(), name), known)
    raise ValueError(f"scipy.stats has no distribution {name!r}.{hint}")


def _check_parameters(name: str, given: dict[str, Any], allowed: list[str]) -> None:
    for key, value in given.items():
        if key not in allowed:
            hint = _parameter_hint(getattr(stats, name, None), key, allowed)
            raise ValueError(
                f"{name} has no parameter {key!r}; it takes {', '.join(allowed)}.{hint}"
            )
        if np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"The parameter {key!r} of {name} must be a number, not {value!r}.")


def _parameter_hint(family: Any, key: str, allowed: list[str]) -> str:
    """What a user who wrote `key` may have meant."""
    on_unit_interval = isinstance(family, stats.rv_continuous) and (family.a, family.b) == (0, 1)
    if key in _BOUNDS and on_unit_interval and "loc" in allowed:
        return " For its bounds, use loc = min and scale = max - min."
    shapes = [] if family is None else shape_names(family)
    if key == "shape" and len(shapes) == 1:
        return suggestion(shapes[0], allowed)
    return suggestion(key, allowed)


def _from_moments(family: Any, given: dict[str, Any], mean: Any, std: Any) -> dict[str, Any]:
    asked = f"{family.name} with mean {mean}" + ("" if std is None else f" and std {std}")
    if mean is None or not np.isfinite(mean):
        raise ValueError(f"{asked}: give a finite mean.")
    if std is not None and not 0 <= std < np.inf:
        raise ValueError(f"{asked}: the std must be finite, and positive or zero.")
    with probing():
        found = _solve(family, given, np.float64(mean), std)
        if found is not None and _has_moments(family(**found), mean, std):
            return found
    fixed = ", ".join(f"{key}={value}" for key, value in given.items())
    raise ValueError(
        f"Found no {asked}{' and ' + fixed if fixed else ''}. Two moments settle `loc` and "
        "`scale` when all shapes are given, or one shape and `scale` for a family that starts at "
        f"`loc`. Check the values, or give its own parameters ({family.shapes or 'loc, scale'})."
    )


def _has_moments(dist: Any, mean: Any, std: Any) -> bool:
    tolerance = 1e-8 * (std or abs(mean)) + 1e-14 * abs(mean)
    has_std = std is None or abs(dist.std() - std) <= tolerance
    return bool(has_std and abs(dist.mean() - mean) <= tolerance)


def _solve(family: Any, given: dict[str, Any], mean: Any, std: Any) -> dict[str, Any] | None:
    """Parameters that should give these moments; the caller checks that they do."""
    free = [name for name in shape_names(family) if name not in given]
    past_loc = mean - given.get("loc", 0)
    if isinstance(family, stats.rv_discrete):
        return _count_shapes(family, given, free, past_loc, std)
    if family.name == "beta" and len(free) == 2 and std:
        width = given.get("scale", 1)
        centre, spread = past_loc / width, std / width
        total = centre * (1 - centre) / spread**2 - 1
        return given | {"a": centre * total, "b": (1 - centre) * total}
    if len(free) == 1 and std and "scale" not in given and past_loc != 0:
        return _shape_and_scale(family, given, free[0], past_loc, std)
    if free:
        return None

    standard_mean, standard_std = _standard_moments(family, given)
    if std is None and "scale" not in given and standard_mean != 0:
        return given | {"scale": past_loc / standard_mean}
    scale = given.get("scale", std / standard_std if std else np.nan)
    return {"loc": mean - scale * standard_mean, "scale": scale} | given


def _count_shapes(
    family: Any, given: dict[str, Any], free: list[str], mean: Any, std: Any
) -> dict[str, Any] | None:
    """For the discrete families that have a formula. The `mean` is measured from `loc`."""
    if free and family.name in _FROM_MEAN:
        shape, power = _FROM_MEAN[family.name]
        return given | {shape: mean**power}
    if family.name == "nbinom" and len(free) == 2 and std:
        return given | {"n": mean**2 / (std**2 - mean), "p": mean / std**2}
    if family.name == "binom" and free == ["p"]:
        return given | {"p": mean / given["n"]}
    return None


def _shape_and_scale(
    family: Any, given: dict[str, Any], shape: str, mean: Any, std: Any
) -> dict[str, Any] | None:
    """The coefficient of variation settles the shape, and then the `mean` from `loc` the scale."""

    def variation_gap(log_shape: Any) -> Any:
        standard_mean, standard_std = _standard_moments(family, given | {shape: np.exp(log_shape)})
        return np.log(standard_std / standard_mean * mean / std)

    gaps = variation_gap(_LOG_SHAPES)
    crossings = np.flatnonzero(gaps[:-1] * gaps[1:] <= 0)
    if not len(crossings):
        return None
    first = crossings[0]
    low, high = _LOG_SHAPES[first], _LOG_SHAPES[first + 1]
    log_shape: Any = optimize.brentq(variation_gap, low, high, xtol=1e-14)
    found = given | {shape: np.exp(log_shape)}
    standard_mean, _ = _standard_moments(family, found)
    return found | {"scale": mean / standard_mean}


def _standard_moments(family: Any, parameters: dict[str, Any]) -> tuple[Any, Any]:
    """The mean and the standard deviation before `loc` and `scale`."""
    shapes = [parameters[name] for name in shape_names(family)]
    mean, variance = family.stats(*shapes, moments="mv")
    return mean, np.sqrt(variance)
