"""A variable that names its `dist`: a family of SciPy's, or else one of `families`."""

import inspect

from scipy import stats

import jaxpoly
from jaxpoly._errors import suggestion
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.foreign.named import USUAL_NAMES
from jaxpoly._marginals.foreign.scipy import FAMILY
from jaxpoly._models.fields import Fields, fields, number, numbers, text, wrong

_PERCENTILE_KEYS = ("probs", "values", "quantiles")  # the last is Python's, and is refused


def family_marginal(entry: Fields) -> Marginal:
    """The marginal of a variable that names a `dist`, with its parameters or percentiles."""
    name = text(entry["dist"], "dist")
    given = {key: value for key, value in entry.items() if key != "dist"}
    if percentiles := {key: given.pop(key) for key in entry if key in _PERCENTILE_KEYS}:
        return jaxpoly.marginal(name, quantiles=_quantiles(percentiles), **given)
    if isinstance(getattr(stats, name, None), FAMILY):
        return jaxpoly.marginal(name, **given)
    return _own_family(name, given)


def _quantiles(given: Fields) -> dict[float, float]:
    probs = numbers(fields(given, ("probs", "values"))["probs"], "probs").tolist()
    if len(set(probs)) < len(probs):
        raise wrong("probs", "all different", probs)
    return dict(zip(probs, numbers(given["values"], "values", len(probs)).tolist(), strict=True))


def _own_family(name: str, given: Fields) -> Marginal:
    own = {key.lower(): getattr(jaxpoly.families, key) for key in jaxpoly.families.__all__}
    scipy_name = USUAL_NAMES.get(name.lower())
    if (family := own.get(name.lower().replace("_", ""))) is None:
        known = [*own, *(key for key, value in vars(stats).items() if isinstance(value, FAMILY))]
        hint = suggestion(scipy_name or name, known)
        raise ValueError(f"neither scipy.stats nor jaxpoly has a distribution {name!r}.{hint}")
    parameters = inspect.signature(family).parameters
    required = [key for key, each in parameters.items() if each.default is each.empty]
    if scipy_name and (strange := [key for key in given if key not in parameters]):
        raise ValueError(
            f"{name} takes {', '.join(parameters)}, not {strange[0]!r}. Did you mean "
            f"{scipy_name!r}? That takes SciPy's parameters, or `mean` and `std`."
        )
    fields(given, required, [key for key in parameters if key not in required])
    return family(**{key: number(value, key) for key, value in given.items()})
