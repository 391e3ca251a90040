"""SciPy's frozen distributions, users' subclasses of them, and its newer classes, as laws."""

import re
from collections.abc import Hashable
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
    """The names of a family's parameters, other than `loc` and `scale`."""
    return re.findall(r"\w+", family.shapes or "")


def _read_classic(family: Any, args: tuple[Any, ...], kwds: dict[str, Any]) -> Law:
    """The law of an `rv_continuous` or an `rv_discrete` with these parameters."""
    names = shape_names(family)
    given = dict(zip([*names, "loc", "scale"], args, strict=False)) | kwds
    listed = ", ".join(f"{key}={np.asarray(value).tolist()}" for key, value in given.items())
    title = type(family).__name__ if family.name in (None, "Distribution") else family.name
    name = f"{title}({listed})"

    shapes = [np.asarray(given[shape]) for shape in names]
    loc = np.asarray(given.get("loc", 0), float)
    scale = np.asarray(given.get("scale", 1), float)
    if type(family) is type(stats.vonmises):  # SciPy continues it round the circle
        family = stats.vonmises_line
    if family.name == "lognorm" and np.array_equal(shapes, [0]) and np.all(scale >= 0):
        # Its shape is its spread, so this is the constant loc + scale.
        shapes = [np.ones(())]
        loc = loc + scale
        scale = np.zeros_like(scale)
    support = _checked_support(name, np.asarray(family.support(*shapes), float), loc, scale)
    if scale == 0:
        return certain(name, float(loc))

    discrete = isinstance(family, stats.rv_discrete)
    identity = _identity(family, shapes)

    def method(key: str) -> Function:
        may_skip_checks = identity is not None and not discrete
        direct = _direct(family, key, shapes, support) if may_skip_checks else None
        return tolerant(direct or (lambda x: getattr(family, key)(x, *shapes)))

    law = Law(
        name,
        support,
        discrete,
        log_density=method("logpmf" if discrete else "logpdf"),
        cdf=method("cdf"),
        sf=method("sf"),
        ppf=method("ppf"),
        isf=method("isf"),
        loc=float(loc),
        scale=float(scale),
        identity=identity,
        quick_cdf=_defines(family, "cdf") and family.name not in _COSTLY,
        quick_ppf=_defines(family, "ppf"),
        budget=_COSTLY.get(title, AFFORDABLE),
        kinks=getattr(family, "_hbins", None),  # a histogram's; found by bisection without this
        listed=(family.xk, family.pk) if hasattr(family, "xk") else None,
    )
    if not law.is_stock and law.listed is None:
        law = _completed(law, family, density=method("pmf" if discrete else "pdf"))
    # SciPy applies `loc` and `scale` itself, unless a family replaces a public method.
    if not discrete and _overrides(family, "pdf", "cdf") and (loc, scale) != (0, 1):
        return _placed(law, family, shapes)
    return law


def _overrides(family: Any, *methods: str) -> bool:
    """Whether the family's class replaces any of these methods of SciPy's base class."""
    base = stats.rv_discrete if isinstance(family, stats.rv_discrete) else stats.rv_continuous
    return any(getattr(type(family), key, None) is not getattr(base, key, None) for key in methods)


def _defines(family: Any, *functions: str) -> bool:
    """Whether the family has any of these of its own, as a public method or as a hook."""
    return _overrides(family, *functions, *(f"_{function}" for function in functions))


def _identity(family: Any, shapes: list[np.ndarray]) -> Hashable | None:
    """All that settles the standard form of one of SciPy's own families; None for any other."""
    stock: Any = getattr(stats, family.name or "", None)
    if type(stock) is not type(family) or (stock.a, stock.b) != (family.a, family.b):
        return None
    settings = []
    if family.name == "levy_stable":  # a user may set its parameterization, methods and tolerances
        public = [(key, getattr(family, key)) for key in dir(family) if not key.startswith("_")]
        settings = [(key, value) for key, value in public if isinstance(value, str | float | int)]
    values = tuple(tuple(shape.ravel().tolist()) for shape in shapes)
    return family.name, values, tuple(settings)


def _direct(
    family: Any, key: str, shapes: list[np.ndarray], support: np.ndarray
) -> Function | None:
    """A method by way of the hook that subclasses write, if the public one would only call that.

    The public one spends longer on checking its arguments than on a thousand values.
    """
    public = getattr(family, key)
    hook = getattr(family, f"_{key}", None)
    if hook is None or _overrides(family, key):
        return None
    low, high = (0, 1) if key in ("ppf", "isf") else support

    def call(x: np.ndarray) -> np.ndarray:
        if not low < x.min() <= x.max() < high:
            return public(x, *shapes)
        values = np.empty(x.size)
        values[:] = hook(x.ravel(), *(shape.repeat(x.size) for shape in shapes))
        return values.reshape(x.shape)

    return call


def _completed(law: Law, family: Any, density: Function) -> Law:
    """The law of a user's subclass, with what it lacks made from what it defines."""
    if not _defines(family, "pdf", "logpdf", "pmf", "logpmf", "cdf", "sf", "ppf", "isf"):
        raise TypeError(
            f"{law.name} defines no density, `_cdf` or `_ppf`. If it can only draw, give its "
            "draws to `fit_data(sample)`."
        )
    if not _defines(family, "logpdf", "logpmf"):
        if _defines(family, "pdf", "pmf"):
            law = law._replace(log_density=lambda x: np.log(density(x)))
        else:  # SciPy's difference quotient has few digits
            law = law._replace(log_density=unknown)
    # It may give only the upper tail's functions.
    if _defines(family, "sf") and not law.quick_cdf:
        sf = law.sf
        law = law._replace(cdf=lambda x: 1 - sf(x), quick_cdf=True)
    if _defines(family, "isf") and not law.quick_ppf:
        isf = law.isf
        law = law._replace(ppf=lambda p: isf(1 - p), quick_ppf=True)
    return law


def _placed(law: Law, family: Any, shapes: list[np.ndarray]) -> Law:
    """Check that `loc` and `scale` only shift and stretch. If not, leave them to the family."""
    place = {"loc": law.loc, "scale": law.scale}
    cdf = tolerant(lambda x: family.cdf(x, *shapes, **place))
    x = np.array([-1.3, 0.1, 0.6, 2.9])

    def is_placed_at(loc: float) -> bool:
        return np.allclose(cdf(loc + law.scale * x), law.cdf(x), rtol=0, atol=1e-9)

    if is_placed_at(law.loc):
        return law
    if law.is_stock and family.name == "levy_stable":  # at α = 1, scale also shifts
        skewness = float(shapes[1])
        shifted = law.loc + 2 / np.pi * skewness * law.scale * np.log(law.scale)
        if is_placed_at(shifted):
            return law._replace(loc=shifted)
    support = np.asarray(family.support(*shapes, **place), float)
    log_density = tolerant(lambda x: np.log(family.pdf(x, *shapes, **place)))
    return Law(
        law.name,
        support,
        discrete=False,
        log_density=log_density,
        cdf=cdf,
        sf=lambda x: 1 - cdf(x),
        quick_ppf=False,
    )


def _read_modern(dist: Any) -> Law:
    """The law of one of SciPy's newer classes, such as `stats.Normal`."""
    name = " ".join(str(dist).split())
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)
    support = _checked_support(name, np.asarray(dist.support(), float), np.zeros(()), np.ones(()))
    if not discrete and hasattr(dist, "pmf"):  # the class's name is not SciPy's promise
        median = tolerant(dist.icdf)(np.array(0.5))
        discrete = bool(tolerant(dist.pmf)(median) > 0)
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
