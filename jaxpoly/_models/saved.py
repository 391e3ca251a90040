"""A whole vector or series in the saved format, which docs/saved-format.md defines.

Every later release must read every released format, so a change to one takes a new number.
"""

import math
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import orjson

from jaxpoly._files.limits import MAX_SAVED_BYTES, MIB
from jaxpoly._files.write.atomic import atomic_output
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.distinct import distinct
from jaxpoly._matching.kinds import KINDS
from jaxpoly._models import saved_series
from jaxpoly._models.fields import Fields, choice, fields, items, located, wrong
from jaxpoly._models.json_text import json_pieces
from jaxpoly._models.saved_copula import read_copula, write_copula
from jaxpoly._models.saved_marginal import read_marginal, write_marginal
from jaxpoly._numerics.checks import refuse_traced
from jaxpoly._processes.series import RandomSeries
from jaxpoly._vector.inputs import MOST_VARIABLES
from jaxpoly._vector.vector import RandomVector

FORMAT = 2
_DEEPEST_NAME = 8


def save(model: RandomVector | RandomSeries, path: str | os.PathLike[str]) -> None:
    document, size = _document(model), 0
    with atomic_output(path) as file:
        for piece in json_pieces(document):
            size += file.write(piece)
            if size >= MAX_SAVED_BYTES:
                raise ValueError(
                    f"This model takes over {MAX_SAVED_BYTES // MIB:,} MiB, the limit of a saved "
                    "file. Split it into independent parts, or keep the code that builds it."
                )
        file.write(b"\n")


def read_saved(text: str) -> RandomVector | RandomSeries:
    try:
        document = orjson.loads(text)  # which refuses NaN, and nesting past 1024 levels
    except orjson.JSONDecodeError as error:
        raise ValueError(f"not valid JSON ({error}). It may be cut short: save it again.") from None
    _check_format(document)
    if document["format"] == 1:
        document = _from_format_1(document)
    saved = fields(document, ("format", "kind", "variables", "dependence", "marginals"))
    variables = items(saved["variables"], "variables")
    if not 1 <= len(variables) <= MOST_VARIABLES:
        raise wrong("variables", f"a list of 1 to {MOST_VARIABLES:,} variables", variables)
    kind = choice(saved["kind"], "kind", KINDS)
    stored = items(saved["marginals"], "marginals")
    if saved_series.is_series(saved["dependence"]):
        return _read_series(saved["dependence"], variables, stored, kind)
    with located("`dependence`"):
        copula = read_copula(saved["dependence"], len(variables))
    marginals = _read_variables(variables, stored, None)
    return RandomVector._of(tuple(marginals), tuple(x[0] for x in marginals.values()), copula, kind)


def _read_series(
    dependence: Fields, variables: list[Any], stored: list[Any], kind: str
) -> RandomSeries:
    with located("`dependence`"):
        plan = saved_series.read_plan(dependence)
    marginals = _read_variables(variables, stored, plan.calendar.seasons)
    plan = plan._replace(names=tuple(marginals))
    with located("`dependence`"):
        held = saved_series.read_links(dependence, plan)
    by_season = tuple(x for season in zip(*marginals.values(), strict=True) for x in season)
    return RandomSeries._of(plan, by_season, held, kind)


def _from_format_1(document: Fields) -> Fields:
    saved = dict(fields(document, ("format", "variables", "correlation", "marginals")))
    with located("`correlation`"):
        dense = dict(fields(saved.pop("correlation"), ("kind", "target", "achieved", "normal")))
    return {**saved, "kind": dense.pop("kind"), "dependence": {"type": "dense", **dense}}


def _document(model: RandomVector | RandomSeries) -> Fields:
    refuse_traced(model, "`save` needs concrete values: call it outside `jit`, `grad` and `vmap`.")
    if np.ndim(model._seal):
        raise ValueError(
            "This is a batch from `vmap`. Save one at a time: "
            "`jax.tree.map(lambda leaf: leaf[i], batch).save(path)`."
        )
    names = model.names
    if isinstance(model, RandomSeries):
        dependence = saved_series.write_links(model._plan, model._intact._held)
        firsts, which = distinct(marginals := model._stored)
        which = which.reshape(-1, len(names)).T
    else:
        dependence = write_copula(model._copula)
        firsts, which = distinct(marginals := model._tabulated("save"))
    written = []
    for first in firsts:
        with located(f"Variable {names[first % len(names)]!r}"):
            written.append(write_marginal(marginals[first]))
    return {
        "format": FORMAT,
        "kind": model.kind,
        "variables": [
            {"name": _write_name(name), "marginal": position}
            for name, position in zip(names, which.tolist(), strict=True)
        ],
        "dependence": dependence,
        "marginals": written,
    }


def _write_name(name: Hashable, depth: int = 0) -> Any:
    if isinstance(name, np.str_ | np.number | np.bool_):
        name = name.item()
    if isinstance(name, tuple) and depth < _DEEPEST_NAME:
        return [_write_name(part, depth + 1) for part in name]
    if name is None or isinstance(name, str):
        return name
    if isinstance(name, int) and -(2**63) <= name < 2**64:
        return name
    if isinstance(name, float) and math.isfinite(name):
        return name
    raise TypeError(
        f"The name {name!r} cannot be saved. A name must be text, a finite number, a bool, None "
        "or a tuple of these: build the vector with `str(name)`."
    )


def _read_name(value: Any, depth: int = 0) -> Hashable:
    if isinstance(value, list) and depth < _DEEPEST_NAME:
        return tuple(_read_name(part, depth + 1) for part in value)
    if isinstance(value, list | dict):
        raise wrong("name", f"a plain value, or lists of them up to {_DEEPEST_NAME} deep", value)
    return value


def _check_format(document: Fields) -> None:
    found = document.get("format")
    if type(found) is not int or found < 1:
        raise ValueError(
            "this JSON has no format number, so `RandomVector.save` did not write it. "
            "To write a model by hand, use TOML."
        )
    if found > FORMAT:
        raise ValueError(
            f"this file has format {found}, from a newer jaxpoly; this release reads up to format "
            f"{FORMAT}. Upgrade jaxpoly."
        )


def _read_variables(
    variables: list[Any], stored: list[Any], seasons: int | None
) -> dict[Hashable, list[Marginal]]:
    """Each variable's marginal in each season. A vector has no seasons, and one marginal."""
    built: dict[int, Marginal] = {}
    marginals: dict[Hashable, list[Marginal]] = {}
    for index, variable in enumerate(variables):
        with located(f"`variables[{index}]`"):
            name = _read_name(fields(variable, ("name", "marginal"))["name"])
        with located(f"variable {name!r}"):
            given = variable["marginal"]
            positions = [given] if seasons is None else items(given, "marginal", seasons)
            if name in marginals:
                raise ValueError("this name occurs twice.")
            for position in positions:
                if type(position) is not int or not 0 <= position < len(stored):
                    raise wrong("marginal", f"a position among {len(stored)} marginals", position)
                if position not in built:
                    built[position] = read_marginal(stored[position])
            marginals[name] = [built[position] for position in positions]
    return marginals
