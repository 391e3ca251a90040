"""One face for SciPy's frozen distributions and its newer classes."""

import re
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

Function = Callable[[np.ndarray], np.ndarray]

# Families whose `cdf` is a numerical integral or a long sum, and how many values of the
# density we can afford from each.
_COSTLY = {
    "genhyperbolic": 20_000,
    "geninvgauss": 20_000,
    "ksone": 2500,
    "levy_stable": 2500,
    "skewnorm": 20_000,
    "studentized_range": 520,
}
_AFFORDABLE = 20_000


class Law(NamedTuple):
    """A distribution before its `loc` and `scale` are applied. Its functions never raise."""

    name: str
    identity: Hashable | None  # equal for equal laws, where that is known
    loc: float
    scale: float
    support: np.ndarray
    discrete: bool
    log_density: Function
    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    quick_cdf: bool = True
    quick_ppf: bool = True
    budget: int = _AFFORDABLE
    kinks: np.ndarray | None = None
    atoms: tuple[np.ndarray, np.ndarray] | None = None  # of a law given as a list


def read(dist: Any) -> Law | None:
    """The law of a SciPy distribution; None for anything else."""
    if isinstance(dist, stats.rv_continuous | stats.rv_discrete):
        if dist.numargs:
            raise TypeError(
                f"scipy.stats.{dist.name} needs its parameters: write {dist.name}({dist.shapes})."
            )
        return _read_classic(dist, (), {})
    if isinstance(getattr(dist, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return _read_classic(dist.dist, dist.args, dist.kwds)
    if all(hasattr(dist, method) for method in ("icdf", "iccdf", "ccdf", "support")):
        if isinstance(dist, type):
            raise TypeError(f"{dist.__name__} is a class: call it with its parameters first.")
        return _read_modern(dist)
    return None


def shape_names(family: Any) -> list[str]:
    return re.findall(r"\w+", family.shapes or "")


def _read_classic(family: Any, args: tuple[Any, ...], kwds: dict[str, Any]) -> Law:
    names = shape_names(family)
    given = dict(zip([*names, "loc", "scale"], args, strict=False)) | kwds
    listed = ", ".join(f"{key}={np.asarray(value).tolist()}" for key, value in given.items())
    name = f"{family.name}({listed})"
    shapes = [np.asarray(given[shape]) for shape in names]
    loc, scale = (np.asarray(given.get(key, v), float) for key, v in (("loc", 0), ("scale", 1)))
    if family.name == "vonmises":  # SciPy continues it round the circle
        family = stats.vonmises_line
    support = _checked_support(name, np.asarray(family.support(*shapes), float), loc, scale)

    def method(key: str) -> Function:
        return _quiet(lambda x: getattr(family, key)(x, *shapes))

    def is_own(hook: str) -> bool:
        return getattr(type(family), hook) is not getattr(stats.rv_continuous, hook)

    stock: Any = getattr(stats, family.name or "", None)
    is_stock = type(stock) is type(family) and (stock.a, stock.b) == (family.a, family.b)
    values = tuple(tuple(shape.ravel().tolist()) for shape in shapes)
    discrete = isinstance(family, stats.rv_discrete)
    return Law(
        name,
        (family.name, values, getattr(family, "parameterization", None)) if is_stock else None,
        float(loc),
        float(scale),
        support,
        discrete,
        method("logpmf" if discrete else "logpdf"),
        *map(method, ("cdf", "sf", "ppf", "isf")),
        quick_cdf=is_own("_cdf") and family.name not in _COSTLY,
        quick_ppf=is_own("_ppf"),
        budget=_COSTLY.get(family.name, _AFFORDABLE),
        kinks=getattr(family, "_hbins", None),  # a histogram's; found by bisection without this
        atoms=(family.xk, family.pk) if hasattr(family, "xk") else None,
    )


def _read_modern(dist: Any) -> Law:
    name = " ".join(str(dist).split())
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)
    one = np.float64(1)
    support = _checked_support(name, np.asarray(dist.support(), float), 0 * one, one)
    methods = ("logpmf" if discrete else "logpdf", "cdf", "ccdf", "icdf", "iccdf")
    log_density, cdf, sf, ppf, isf = (_quiet(getattr(dist, method)) for method in methods)
    return Law(name, None, 0.0, 1.0, support, discrete, log_density, cdf, sf, ppf, isf)


def _checked_support(name: str, support: np.ndarray, loc: Any, scale: Any) -> np.ndarray:
    if support.shape != (2,) or loc.ndim or scale.ndim:
        raise ValueError(
            f"{name} is a batch of distributions. Give one distribution for each variable."
        )
    if np.isnan(support).any() or not (np.isfinite(loc) and 0 < scale < np.inf):
        raise ValueError(f"{name} has parameters outside their range: see SciPy's page for it.")
    return support


def _quiet(function: Function) -> Function:
    """We probe far into the tails and check every answer, so SciPy's complaints are no news."""

    def call(x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, float)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                return np.asarray(function(x), float) if x.size else x
        except (ArithmeticError, ValueError, RuntimeError):
            if x.size == 1:
                return np.full(x.shape, np.nan)
            return np.concatenate([call(half) for half in np.array_split(x.ravel(), 2)]).reshape(
                x.shape
            )

    return call
