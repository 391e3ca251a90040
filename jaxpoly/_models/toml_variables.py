"""The `[variables]` of a TOML model, as marginals."""

import warnings
from collections.abc import Generator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxpoly._correlation.inputs import MOST_VARIABLES
from jaxpoly._errors import JaxpolyWarning, suggestion, warn
from jaxpoly._files.read.tables import read_table
from jaxpoly._fitting.data.fit import fit_data
from jaxpoly._fitting.moments.fit import fit_moments
from jaxpoly._fitting.quantiles.fit import fit_quantiles
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.convert import marginal
from jaxpoly._models.fields import Fields, fields, located, number, numbers, text, wrong

# For each way to give a variable, other than by `dist`: its required and its optional keys.
_FORMS = {
    "quantiles": (("probs", "values"), ("support",)),
    "data": (("data", "column"), ("support",)),
    "moments": (("mean", "std", "skew", "excess_kurtosis"), ("fifth", "sixth")),
}
_KNOWN_KEYS = ["dist", *(key for form in _FORMS.values() for keys in form for key in keys)]
_WAYS = (
    "`dist` and its parameters; `probs` and `values`; `data` and `column`; or `mean`, `std`, "
    "`skew` and `excess_kurtosis`"
)


def read_variables(section: Any, folder: Path) -> tuple[dict[str, Marginal], list[Path]]:
    """The marginals by name, and the data files that they come from."""
    if not isinstance(section, dict) or not 1 <= len(section) <= MOST_VARIABLES:
        raise wrong("[variables]", f"a section with 1 to {MOST_VARIABLES:,} variables", section)
    forms: dict[str, str] = {}
    wanted: dict[Path, dict[str, str]] = {}
    for name, entry in section.items():
        with _about(name):
            forms[name] = _form(name, entry)
            if forms[name] == "data":
                path = folder / text(entry["data"], "data")
                wanted.setdefault(path, {})[name] = text(entry["column"], "column")
    samples = {name: x for path in wanted for name, x in _samples(path, wanted[path]).items()}
    built: dict[str, Marginal] = {}  # variables that are written alike share a marginal
    for name, entry in section.items():
        if repr(entry) not in built:
            with _about(name):
                built[repr(entry)] = _marginal(forms[name], entry, samples.get(name))
    return {name: built[repr(entry)] for name, entry in section.items()}, list(wanted)


@contextmanager
def readable(path: Path) -> Generator[None]:
    """A file that cannot be opened is a fault of the model that names it."""
    try:
        yield
    except OSError as error:
        raise ValueError(
            f"cannot read {path}: {error.strerror or error}. Paths start at the model's folder."
        ) from error


def _form(name: str, entry: Any) -> str:
    if not isinstance(entry, dict):
        if name in ("kind", "repair"):
            raise ValueError(f"`{name}` belongs at the top of the file, above [variables].")
        raise wrong(name, 'in braces, like { dist = "norm", mean = 0, std = 1 }', entry)
    if "dist" in entry:
        return "dist"
    for key, value in entry.items():
        if isinstance(value, dict):
            raise ValueError(f'a name with a dot needs quotation marks: "{name}.{key}".')
    # Text can only be a family or a file, so a strange key that holds some comes first.
    strange = [key for key in entry if key not in _KNOWN_KEYS]
    named = [key for key in strange if isinstance(entry[key], str)]
    shared = {form: len(entry.keys() & required) for form, (required, _) in _FORMS.items()}
    form = max(shared, key=shared.__getitem__)
    if strange and (not shared[form] or (named and form != "data")):
        key = (named or strange)[0]
        raise ValueError(f"the key {key!r} is unknown. Give {_WAYS}.{suggestion(key, _KNOWN_KEYS)}")
    if not shared[form] or entry.keys() <= {"mean", "std"}:
        raise ValueError(f"this does not settle a distribution. Give {_WAYS}.")
    fields(entry, *_FORMS[form])
    return form


def _samples(path: Path, columns: dict[str, str]) -> dict[str, np.ndarray]:
    """For each variable, its column. A sound file is parsed once, however many use it."""
    with suppress(ValueError, OSError):
        table = read_table(path, list(dict.fromkeys(columns.values())))
        return {name: table.columns[column] for name, column in columns.items()}
    samples = {}
    for name, column in columns.items():  # to find which variable the fault concerns
        with _about(name), readable(path):
            samples[name] = read_table(path, [column]).columns[column]
    return samples


def _marginal(form: str, entry: Fields, sample: np.ndarray | None) -> Marginal:
    if form == "dist":
        parameters = {key: value for key, value in entry.items() if key != "dist"}
        return marginal(text(entry["dist"], "dist"), **parameters)
    if form == "moments":
        return fit_moments(**{key: number(value, key) for key, value in entry.items()})
    support = None
    if "support" in entry:
        low, high = numbers(entry["support"], "support", 2)
        support = low, high
    if form == "data":
        return fit_data(sample, support=support)
    probs, values = (numbers(entry[key], key) for key in ("probs", "values"))
    return fit_quantiles(probs, values, support=support)


@contextmanager
def _about(name: str) -> Generator[None]:
    """Name the variable in errors and warnings."""
    with located(f"variable {name!r}"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxpolyWarning)
        yield
    for warning in caught:
        warn(f"Variable {name!r}: {warning.message}")
