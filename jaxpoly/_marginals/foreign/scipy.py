"""SciPy's frozen distributions, users' subclasses of them, and its newer classes, as laws."""

import re
from typing import Any

import numpy as np
from scipy import stats

from jaxpoly._marginals.foreign.law import (
    AFFORDABLE,
    Function,
    Law,
    certain,
    probing,
    tolerant,
    unknown,
)

FAMILY = stats.rv_continuous | stats.rv_discrete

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
_PUBLIC = ("pdf", "cdf")


def read(dist: Any) -> Law | None:
    """The law of a SciPy distribution; None for anything else."""
    with probing():
        if isinstance(dist, FAMILY):
            if dist.numargs:
                raise TypeError(
                    f"scipy.stats.{dist.name} needs its parameters: write "
                    f"{dist.name}({dist.shapes})."
                )
            return _read_classic(dist, (), {})
        if isinstance(getattr(dist, "dist", None), FAMILY):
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
    title = type(family).__name__ if family.name in (None, "Distribution") else family.name
    name = f"{title}({listed})"
    shapes = [np.asarray(given[shape]) for shape in names]
    loc, scale = (np.asarray(given.get(key, v), float) for key, v in (("loc", 0), ("scale", 1)))
    if type(family) is type(stats.vonmises):  # SciPy continues it round the circle
        family = stats.vonmises_line
    if family.name == "lognorm" and np.array_equal(shapes, [0]) and np.all(scale >= 0):
        shapes, loc, scale = [np.ones(())], loc + scale, 0 * scale  # `s` is the spread
    support = _checked_support(name, np.asarray(family.support(*shapes), float), loc, scale)
    if scale == 0:
        return certain(name, float(loc))
    discrete = isinstance(family, stats.rv_discrete)

    def defines(*methods: str) -> bool:
        base = stats.rv_discrete if discrete else stats.rv_continuous
        hooks = [*methods, *(f"_{method}" for method in methods)]
        return any(getattr(type(family), h, None) is not getattr(base, h, None) for h in hooks)

    def method(key: str) -> Function:
        function = _direct(family, key, shapes, support) if is_stock and not discrete else None
        return tolerant(function or (lambda x: getattr(family, key)(x, *shapes)))

    stock: Any = getattr(stats, family.name or "", None)
    is_stock = type(stock) is type(family) and (stock.a, stock.b) == (family.a, family.b)
    values = tuple(tuple(shape.ravel().tolist()) for shape in shapes)
    # What a user may set on `levy_stable`: its parameterization, methods and tolerances.
    settings = tuple(
        (key, value)
        for key in (dir(family) if family.name == "levy_stable" else ())
        if key[0] != "_" and isinstance(value := getattr(family, key), str | float | int)
    )
    law = Law(
        name,
        support,
        discrete,
        method("logpmf" if discrete else "logpdf"),
        *map(method, ("cdf", "sf", "ppf", "isf")),
        loc=float(loc),
        scale=float(scale),
        identity=(family.name, values, settings) if is_stock else None,
        quick_cdf=defines("cdf") and family.name not in _COSTLY,
        quick_ppf=defines("ppf"),
        budget=_COSTLY.get(title, AFFORDABLE),
        kinks=getattr(family, "_hbins", None),  # a histogram's; found by bisection without this
        listed=(family.xk, family.pk) if hasattr(family, "xk") else None,
    )
    if not is_stock and law.listed is None:
        if not defines("pdf", "logpdf", "pmf", "logpmf", "cdf", "sf", "ppf", "isf"):
            raise TypeError(
                f"{name} defines no density, `_cdf` or `_ppf`. If it can only draw, give its "
                "draws to `fit_data(sample)`."
            )
        if defines("pdf", "pmf") and not defines("logpdf", "logpmf"):
            density = method("pmf" if discrete else "pdf")
            law = law._replace(log_density=lambda x: np.log(density(x)))
        elif not defines("logpdf", "logpmf"):  # SciPy's difference quotient has few digits
            law = law._replace(log_density=unknown)
        law = _completed(law, defines("sf"), defines("isf"))
    # SciPy applies `loc` and `scale` itself, unless a family replaces a public method.
    replaced = not discrete and any(
        getattr(type(family), m) is not getattr(stats.rv_continuous, m) for m in _PUBLIC
    )
    if replaced and (loc, scale) != (0, 1):
        return _placed(law, family, shapes)
    return law


def _direct(
    family: Any, key: str, shapes: list[np.ndarray], support: np.ndarray
) -> Function | None:
    """A method by way of the hook that subclasses write, if the public one would only call that.

    The public one spends longer on checking its arguments than on a thousand values.
    """
    public, hook = getattr(family, key), getattr(family, f"_{key}", None)
    if hook is None or getattr(type(family), key) is not getattr(stats.rv_continuous, key):
        return None
    low, high = (0, 1) if key in ("ppf", "isf") else support

    def call(x: np.ndarray) -> np.ndarray:
        if not low < x.min() <= x.max() < high:
            return public(x, *shapes)
        values = np.empty(x.size)
        values[:] = hook(x.ravel(), *(shape.repeat(x.size) for shape in shapes))
        return values.reshape(x.shape)

    return call


def _completed(law: Law, has_sf: bool, has_isf: bool) -> Law:
    """A subclass may give only the upper tail's functions."""
    if has_sf and not law.quick_cdf:
        sf = law.sf
        law = law._replace(cdf=lambda x: 1 - sf(x), quick_cdf=True)
    if has_isf and not law.quick_ppf:
        isf = law.isf
        law = law._replace(ppf=lambda p: isf(1 - p), quick_ppf=True)
    return law


def _placed(law: Law, family: Any, shapes: list[np.ndarray]) -> Law:
    """Check that `loc` and `scale` only shift and stretch. If not, leave them to the family."""
    place = {"loc": law.loc, "scale": law.scale}
    cdf = tolerant(lambda x: family.cdf(x, *shapes, **place))
    x = np.array([-1.3, 0.1, 0.6, 2.9])
    if np.allclose(cdf(law.loc + law.scale * x), law.cdf(x), rtol=0, atol=1e-9):
        return law
    if law.identity is not None and family.name == "levy_stable":  # at α = 1, scale also shifts
        shift = 2 / np.pi * float(shapes[1]) * law.scale * np.log(law.scale)
        if np.allclose(cdf(law.loc + shift + law.scale * x), law.cdf(x), rtol=0, atol=1e-9):
            return law._replace(loc=law.loc + shift)
    support = np.asarray(family.support(*shapes, **place), float)
    log_density = tolerant(lambda x: np.log(family.pdf(x, *shapes, **place)))
    return Law(law.name, support, False, log_density, cdf, lambda x: 1 - cdf(x), quick_ppf=False)


def _read_modern(dist: Any) -> Law:
    name = " ".join(str(dist).split())
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)
    support = _checked_support(name, np.asarray(dist.support(), float), np.zeros(()), np.ones(()))
    if not discrete and hasattr(dist, "pmf"):  # the class's name is not SciPy's promise
        discrete = bool(tolerant(dist.pmf)(tolerant(dist.icdf)(np.array(0.5))) > 0)
    methods = ("logpmf" if discrete else "logpdf", "cdf", "ccdf", "icdf", "iccdf")
    log_density, cdf, sf, ppf, isf = (tolerant(getattr(dist, method)) for method in methods)
    return Law(name, support, discrete, log_density, cdf, sf, ppf, isf)


def _checked_support(name: str, support: np.ndarray, loc: Any, scale: Any) -> np.ndarray:
    if support.shape != (2,) or loc.ndim or scale.ndim:
        raise ValueError(
            f"{name} is a batch of distributions. Give one distribution for each variable."
        )
    if np.isnan(support).any() or not (np.isfinite(loc) and 0 <= scale < np.inf):
        raise ValueError(
            f"{name} has parameters outside their range: see SciPy's page for it. For a constant, "
            "give the number itself."
        )
    return support
