"""Each kind of marginal in the saved format."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpoly import families
from jaxpoly._fitting import gap
from jaxpoly._fitting.moments.johnson import Johnson
from jaxpoly._fitting.polynomials.safe_tails import SafePolynomial
from jaxpoly._marginals.base import Marginal, Tabulated, table_of
from jaxpoly._marginals.discrete import Labelled
from jaxpoly._marginals.polynomial import MOST_DEGREE, Polynomial
from jaxpoly._models.fields import Fields, choice, fields, items, located, number, numbers, wrong
from jaxpoly._models.saved_map import read_map, write_map
from jaxpoly._tables.table import Table, point_masses

_KEYS = {
    "family": ("family", "parameters"),
    "polynomial": ("coefficients", "fit_error"),
    "safe_polynomial": ("coefficients", "fit_error", "map"),
    "johnson": ("family", "parameters", "fit_error", "map"),
    "piecewise": ("fit_error", "map"),
    "labelled": ("levels", "association_kept", "fit_error", "map"),
}
_JOHNSON_FAMILIES = ("SN", "SL", "SU", "SB")
_JOHNSON_PARAMETERS = ("gamma", "delta", "loc", "scale")
# JSON has no infinity, so these parameters are null where an interval is open.
_OPEN_ENDS = {"low": -np.inf, "high": np.inf}


def write_marginal(marginal: Marginal) -> Fields:
    """A family by its parameters, a raw polynomial by its coefficients, any other by its table."""
    name, error = type(marginal).__name__, {"fit_error": float(marginal._fit_error())}
    if type(marginal) is getattr(families, name, None):
        parameters = {key: float(getattr(marginal, key)) for key in _parameters(type(marginal))}
        fitted = error if error["fit_error"] else {}
        return {"type": "family", "family": name, "parameters": parameters, **fitted}
    if isinstance(marginal, Polynomial):
        return {"type": "polynomial", "coefficients": _wide(marginal._coefficients), **error}
    rest = {**error, "map": write_map(jax.tree.map(_wide, table_of(marginal)))}
    if isinstance(marginal, SafePolynomial):
        return {"type": "safe_polynomial", "coefficients": _wide(marginal._coefficients), **rest}
    if isinstance(marginal, Johnson):
        parameters = dict(zip(_JOHNSON_PARAMETERS, map(float, marginal._parameters), strict=True))
        return {"type": "johnson", "family": marginal.family, "parameters": parameters, **rest}
    if marginal.levels is not None:
        levels, kept = _checked_levels(list(marginal.levels)), getattr(marginal, "_kept", None)
        return {"type": "labelled", "levels": levels, "association_kept": kept, **rest}
    return {"type": "piecewise", **rest}


def read_marginal(value: Any) -> Marginal:
    """The marginal that `write_marginal` wrote, checked."""
    if not isinstance(value, dict):
        raise wrong("marginals", "a list of objects", value)
    kind = choice(value.get("type"), "type", list(_KEYS))
    saved = fields(value, ("type", *_KEYS[kind]), ("fit_error",) if kind == "family" else ())
    if kind == "family":
        return _read_family(saved)
    measured = saved["fit_error"] is not None
    error = np.asarray(number(saved["fit_error"], "fit_error") if measured else np.nan)
    if kind == "polynomial":
        return Polynomial(_read_coefficients(saved), error)
    with located("`map`"):
        table = read_map(saved["map"])
    if kind == "safe_polynomial":
        return SafePolynomial(table, error, _coefficients=_read_coefficients(saved))
    if kind == "johnson":
        family = choice(saved["family"], "family", _JOHNSON_FAMILIES)
        given = fields(saved["parameters"], _JOHNSON_PARAMETERS)
        parameters = np.array([number(given[key], key) for key in _JOHNSON_PARAMETERS])
        return Johnson(table, error, family=family, _parameters=parameters)
    if kind == "labelled":
        levels = _checked_levels(items(saved["levels"], "levels"))
        _check_codes(table, len(levels))
        kept = saved["association_kept"]
        kept = None if kept is None else number(kept, "association_kept")
        return Labelled(table, error, _levels=tuple(levels), _kept=kept)
    return Tabulated(table, error)


def _checked_levels(levels: list[Any]) -> list[Any]:
    for level in levels:
        is_number = isinstance(level, int | float) and abs(level) < 2**63
        if not (is_number or level is None or isinstance(level, str)):
            raise ValueError(
                f"the label {level!r} cannot be saved. Labels must be text, finite numbers, bools "
                "or None: build the marginal with `str(label)`."
            )
    if len(set(levels)) < len(levels):
        raise wrong("levels", "a list of distinct labels", levels)
    return levels


def _check_codes(table: Table, count: int) -> None:
    codes, masses = point_masses(table)
    if masses.sum() < 1 - 1e-9 or not np.isin(np.r_[codes, table.support], range(count)).all():
        raise ValueError(f"`map` must give only the codes of its {count} `levels`.")


def _read_family(saved: Fields) -> Marginal:
    family = getattr(families, choice(saved["family"], "family", families.__all__))
    parameters = {
        key: _OPEN_ENDS[key] if value is None and key in _OPEN_ENDS else number(value, key)
        for key, value in fields(saved["parameters"], _parameters(family)).items()
    }
    marginal = family(**parameters)
    if "fit_error" in saved:
        gap.record(marginal, number(saved["fit_error"], "fit_error"))
    return marginal


def _read_coefficients(saved: Fields) -> np.ndarray:
    coefficients = numbers(saved["coefficients"], "coefficients")
    if not 1 <= len(coefficients) <= MOST_DEGREE + 1:
        raise wrong("coefficients", f"1 to {MOST_DEGREE + 1} numbers", saved["coefficients"])
    return coefficients


def _parameters(family: type[Marginal]) -> list[str]:
    return [field.name for field in dataclasses.fields(family)]


def _wide(array: Any) -> np.ndarray:
    return np.asarray(array, dtype=np.float64)
