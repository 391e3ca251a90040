"""The `[variables]` of a TOML model, as marginals."""

from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import jaxpoly  # its names load on first use, so a model pays only for the fits that it has
from jaxpoly._errors import suggestion, warn, warnings_about
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.discrete import of_labels, of_values
from jaxpoly._matrices.target import MOST_IN_MATRIX
from jaxpoly._models.fields import Fields, fields, items, located, number, numbers, wrong
from jaxpoly._models.toml_data import READING_KEYS, DataFiles
from jaxpoly._models.toml_family import family_marginal

SETTINGS = ("kind", "repair", "complete", "df")
# For each way to give a variable, other than by `dist`: its required and its optional keys.
_FORMS = {
    "quantiles": (("probs", "values"), ("support",)),
    "discrete": (("values", "weights"), ()),
    "mixture": (("mixture", "weights"), ()),
    "constant": (("value",), ()),
    "data": (("data", "column"), ("support", *READING_KEYS)),
    "moments": (("mean", "std", "skew", "excess_kurtosis"), ("fifth", "sixth")),
}
_KNOWN_KEYS = ["dist", *(key for form in _FORMS.values() for keys in form for key in keys)]
_WAYS = (
    "`dist` and its parameters; `value`; `values` with `probs` or `weights`; `mixture` and "
    "`weights`; `data` and `column`; or `mean`, `std`, `skew` and `excess_kurtosis`"
)
_USUAL_LOWER_QUANTILES = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25)


def read_variables(section: Any, folder: Path) -> tuple[dict[str, Marginal], list[Path]]:
    """The marginals by name, and the data files that they come from."""
    if not isinstance(section, dict):
        raise wrong("[variables]", "a section", section)
    if not 1 <= len(section) <= MOST_IN_MATRIX:
        raise ValueError(
            f"[variables] has {len(section):,} variables; it needs 1 to {MOST_IN_MATRIX:,}."
        )
    files = DataFiles(folder)
    for name, entry in section.items():
        with _about(name):
            _check_braces(name, entry)
            _prepare(entry, files)
    built: dict[str, Marginal] = {}  # variables that are written alike share a marginal
    for name, entry in section.items():
        if repr(entry) not in built:
            with _about(name):
                built[repr(entry)] = _marginal(entry, files)
    return {name: built[repr(entry)] for name, entry in section.items()}, files.paths


@contextmanager
def _about(name: str) -> Generator[None]:
    with located(f"variable {name!r}"), warnings_about(f"Variable {name!r}"):
        yield


def _check_braces(name: str, entry: Any) -> None:
    if not isinstance(entry, dict):
        if name in SETTINGS:
            raise ValueError(f"`{name}` belongs at the top of the file, above [variables].")
        raise wrong(name, 'in braces, like { dist = "norm", mean = 0, std = 1 }', entry)
    for key, value in entry.items():
        if isinstance(value, dict) and "dist" not in entry:
            raise ValueError(f'a name with a dot needs quotation marks: "{name}.{key}".')


def _form(entry: Fields) -> str:
    if "dist" in entry:
        return "dist"
    # Text can only be a family or a file, so a strange key that holds some comes first.
    strange = [key for key in entry if key not in _KNOWN_KEYS]
    named = [key for key in strange if isinstance(entry[key], str)]
    shared = {form: len(entry.keys() & required) for form, (required, _) in _FORMS.items()}
    form = max(shared, key=shared.__getitem__)
    if strange and (not shared[form] or (named and form != "data")):
        key = (named or strange)[0]
        raise ValueError(f"the key {key!r} is unknown. Give {_WAYS}.{suggestion(key, _KNOWN_KEYS)}")
    if not shared[form] or entry.keys() <= {"mean", "std"} or entry.keys() == {"values"}:
        raise ValueError(f"this does not settle a distribution. Give {_WAYS}.")
    fields(entry, *_FORMS[form])
    return form


def _prepare(entry: Fields, files: DataFiles) -> None:
    """Check the keys, and note the columns, so that no slow fit precedes a typing error."""
    if (form := _form(entry)) == "data":
        files.expect(entry)
    for component in _components(entry) if form == "mixture" else ():
        _prepare(component, files)


def _components(entry: Fields) -> list[Fields]:
    given = items(entry["mixture"], "mixture")
    return [each if isinstance(each, dict) else {"value": each} for each in given]


def _marginal(entry: Fields, files: DataFiles) -> Marginal:
    match _form(entry):
        case "dist":
            return family_marginal(entry)
        case "constant":
            return jaxpoly.marginal(number(entry["value"], "value"))
        case "discrete":
            return _discrete(items(entry["values"], "values"), numbers(entry["weights"], "weights"))
        case "mixture":
            components = [_marginal(each, files) for each in _components(entry)]
            return jaxpoly.mixture(components, numbers(entry["weights"], "weights"))
        case "moments":
            return jaxpoly.fit_moments(**{key: number(value, key) for key, value in entry.items()})
        case "data":
            if (sample := np.asarray(files.column(entry))).dtype != float:
                raise ValueError(
                    f"column {entry['column']!r} holds text. List its labels, in the order that "
                    "correlations refer to, as `values` with `weights`."
                )
            return jaxpoly.fit_data(sample, support=_support(entry))
        case _:
            return _through_quantiles(entry)


def _discrete(values: list[Any], weights: np.ndarray) -> Marginal:
    kinds = set(map(type, values))
    if not values or not kinds <= {int, float, str, bool}:
        raise wrong("values", "a list of numbers, or of labels in quotation marks", values)
    return (of_values if kinds <= {int, float} else of_labels)(values, weights)


def _through_quantiles(entry: Fields) -> Marginal:
    if str in map(type, items(entry["values"], "values")):
        raise ValueError("`probs` go with numbers, without quotation marks; labels take `weights`.")
    probs, values = (numbers(entry[key], key) for key in ("probs", "values"))
    # P10 and P90 sum to 1 as well, but nobody gives them as 0 and 1.
    is_interval = len(probs) == 2 and min(probs) in _USUAL_LOWER_QUANTILES and {*values} != {0, 1}
    if abs(probs.sum() - 1) < 0.015 and not is_interval and "support" not in entry:
        warn(
            "its `probs` sum to 1 and look like masses, but they are read as quantiles, "
            "P(X ≤ value). To draw just these values, write `weights` in place of `probs`. If "
            "quantiles are meant, add a `support`, such as [-inf, inf]."
        )
        # A stated support keeps the fit from warning a second time.
        return jaxpoly.fit_quantiles(probs, values, support=(-np.inf, np.inf))
    return jaxpoly.fit_quantiles(probs, values, support=_support(entry))


def _support(entry: Fields) -> tuple[float, float] | None:
    if "support" not in entry:
        return None
    low, high = numbers(entry["support"], "support", 2)
    return low, high
