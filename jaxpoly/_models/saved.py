"""A whole model in the saved format, which docs/saved-format.md defines.

Every later release must read every released format, so a change to one takes a new number.
"""

import os
from collections.abc import Callable, Hashable
from typing import cast

import numpy as np
import orjson

from jaxpoly._array.array import RandomArray
from jaxpoly._array.marginals import Marginals
from jaxpoly._dependence.circulant import Circulant
from jaxpoly._files.limits import MAX_SAVED_BYTES, MIB
from jaxpoly._files.write.atomic import atomic_output
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.distinct import distinct
from jaxpoly._matching.kinds import KINDS
from jaxpoly._models import saved_field, saved_series
from jaxpoly._models.fields import Fields, choice, fields, items, located, wrong
from jaxpoly._models.json_text import json_pieces
from jaxpoly._models.saved_conditions import (
    read_shift,
    under_saved_conditions,
    write_conditions,
    write_shift,
)
from jaxpoly._models.saved_copula import read_copula, write_copula
from jaxpoly._models.saved_marginal import read_marginal, write_marginal
from jaxpoly._models.saved_names import read_name, write_name
from jaxpoly._numerics.checks import refuse_traced
from jaxpoly._processes.field import RandomField
from jaxpoly._processes.places import InTime, OnGrid
from jaxpoly._processes.series import RandomSeries
from jaxpoly._sampling.sampler import Sampler
from jaxpoly._vector.inputs import MOST_VARIABLES
from jaxpoly._vector.vector import RandomVector

FORMAT = 3
_KEYS = ("format", "kind", "variables", "dependence", "marginals")

Model = RandomArray | RandomSeries


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write the model in the newest format, whole or not at all."""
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


def read_saved(text: str) -> Model:
    """The model in a file of any released format."""
    try:
        document = orjson.loads(text)  # which refuses NaN, and nesting past 1024 levels
    except orjson.JSONDecodeError as error:
        raise ValueError(f"not valid JSON ({error}). It may be cut short: save it again.") from None
    _check_format(document)
    if document["format"] == 1:
        document = _from_format_1(document)
    # Format 3 only adds to format 2.
    dependence = document.get("dependence")
    found = dependence.get("type") if isinstance(dependence, dict) else None
    read, own_keys = _READERS.get(
        found if isinstance(found, str) else "", (_read_vector, ["shift"])
    )
    saved = fields(document, _KEYS, (*own_keys, "given"))
    if not 1 <= len(items(saved["variables"], "variables")) <= MOST_VARIABLES:
        raise wrong("variables", f"a list of 1 to {MOST_VARIABLES:,} variables", saved["variables"])
    model = read(saved, choice(saved["kind"], "kind", KINDS))
    if "given" not in saved:
        return model
    if isinstance(model, RandomSeries):
        raise ValueError("a series with `given` must have `steps`.")
    return under_saved_conditions(model, saved["given"])


def _read_vector(saved: Fields, kind: str) -> RandomVector:
    d, shift = len(saved["variables"]), None
    with located("`dependence`"):
        copula = read_copula(saved["dependence"], d)
    if "shift" in saved:
        with located("`shift`"):
            shift = read_shift(saved["shift"], d)
            choice(kind, "kind", ["normal"])
    by_name = _read_variables(saved, None)
    marginals = Marginals.of(tuple(by_name), tuple(x[0] for x in by_name.values()), shift)
    return RandomVector._from(kind, marginals, copula)


def _read_field(saved: Fields, kind: str) -> RandomField:
    items(saved["variables"], "variables", 1)
    with located("`dependence`"):
        grid, copula = saved_field.read_field(saved["dependence"])
    [[marginal]] = _read_variables(saved, None).values()
    marginals = Marginals.of(grid.names, (marginal,))
    return RandomField._of(kind, grid, marginals, Sampler(marginals.tables(), copula))


def _read_series(saved: Fields, kind: str) -> Model:
    with located("`dependence`"):
        plan = saved_series.read_plan(saved["dependence"])
    by_name = _read_variables(saved, plan.calendar.seasons)
    plan = plan._replace(names=tuple(by_name))
    with located("`dependence`"):
        held = saved_series.read_links(saved["dependence"], plan)
    by_season = tuple(x for season in zip(*by_name.values(), strict=True) for x in season)
    series = RandomSeries._of(plan, by_season, held, kind)
    return series.over(saved["steps"]) if "steps" in saved else series


# By the type of the dependence, unless it is a vector's: a reader, and the keys that it alone has.
_READERS: dict[str, tuple[Callable[[Fields, str], Model], list[str]]] = {
    saved_field.TYPE: (_read_field, []),
    saved_series.TYPE: (_read_series, ["steps"]),
}


def _from_format_1(document: Fields) -> Fields:
    saved = dict(fields(document, ("format", "variables", "correlation", "marginals")))
    with located("`correlation`"):
        dense = dict(fields(saved.pop("correlation"), ("kind", "target", "achieved", "normal")))
    return {**saved, "kind": dense.pop("kind"), "dependence": {"type": "dense", **dense}}


def _document(model: Model) -> Fields:
    refuse_traced(model, "`save` needs concrete values: call it outside `jit`, `grad` and `vmap`.")
    array = model._one_step._intact if isinstance(model, RandomSeries) else model
    if np.ndim(array._seal):
        raise ValueError(
            "This is a batch from `vmap`. Save one at a time: "
            "`jax.tree.map(lambda leaf: leaf[i], batch).save(path)`."
        )
    names, places, marginals = array.names, array._places, array._marginals.unshifted()
    firsts, which = distinct(marginals)
    written = []
    for first in firsts:
        with located(f"Variable {names[first % len(names)]!r}"):
            written.append(write_marginal(marginals[first]))

    document: Fields = {"format": FORMAT, "kind": model.kind}
    if isinstance(places, InTime):
        dependence = saved_series.write_links(places.plan, places.held)
        which = which.reshape(-1, len(names)).T  # a marginal for each season
        if array is model:
            document["steps"] = places.steps
    elif isinstance(places, OnGrid):
        dependence = saved_field.write_field(places, cast(Circulant, array._copula))
    else:
        dependence = write_copula(array._copula)
    if array._conditions is not None:
        document["given"] = write_conditions(array._conditions)
    if array._marginals.shift is not None:
        document["shift"] = write_shift(array._marginals.shift)
    variables = [
        {"name": write_name(name), "marginal": position}
        for name, position in zip(names, which.tolist(), strict=True)
    ]
    return document | {"variables": variables, "dependence": dependence, "marginals": written}


def _check_format(document: Fields) -> None:
    found = document.get("format")
    if type(found) is not int or found < 1:
        raise ValueError(
            "this JSON has no format number, so `save` did not write it. "
            "To write a model by hand, use TOML."
        )
    if found > FORMAT:
        raise ValueError(
            f"this file has format {found}, from a newer jaxpoly; this release reads up to format "
            f"{FORMAT}. Upgrade jaxpoly."
        )


def _read_variables(saved: Fields, seasons: int | None) -> dict[Hashable, list[Marginal]]:
    """Each variable's marginal in each season. A vector has no seasons, and one marginal."""
    stored = items(saved["marginals"], "marginals")
    built: dict[int, Marginal] = {}
    marginals: dict[Hashable, list[Marginal]] = {}
    for index, variable in enumerate(saved["variables"]):
        with located(f"`variables[{index}]`"):
            name = read_name(fields(variable, ("name", "marginal"))["name"])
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
