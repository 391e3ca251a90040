"""A whole vector in the saved format, which docs/saved-format.md defines.

Every later release must read format 1. Any change to what is written takes a new number.
"""

import math
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import orjson

from jaxpoly._correlation.factor import factorise, tolerance
from jaxpoly._correlation.inputs import MOST_VARIABLES
from jaxpoly._correlation.variables import KINDS
from jaxpoly._files.limits import MIB
from jaxpoly._files.write.atomic import atomic_output
from jaxpoly._marginals.base import Marginal, tables_of
from jaxpoly._models.fields import Fields, choice, fields, items, located, numbers, wrong
from jaxpoly._models.json_text import json_pieces
from jaxpoly._models.saved_marginal import read_marginal, write_marginal
from jaxpoly._numerics.precision import is_traced
from jaxpoly._vector import copula
from jaxpoly._vector.vector import RandomVector

FORMAT = 1
MAX_SAVED_BYTES = 1024 * MIB
_DEEPEST_NAME = 8


def save(vector: RandomVector, path: str | os.PathLike[str]) -> None:
    document, size = _document(vector), 0
    with atomic_output(path) as file:
        for piece in json_pieces(document):
            size += file.write(piece)
            if size >= MAX_SAVED_BYTES:
                raise ValueError(
                    f"This vector takes over {MAX_SAVED_BYTES // MIB:,} MiB, the limit of a saved "
                    "file. Split it into independent vectors, or keep the code that builds it."
                )
        file.write(b"\n")


def read_saved(text: str) -> RandomVector:
    try:
        document = orjson.loads(text)  # which refuses NaN, and nesting past 1024 levels
    except orjson.JSONDecodeError as error:
        raise ValueError(f"not valid JSON ({error}). It may be cut short: save it again.") from None
    _check_format(document)
    saved = fields(document, ("format", "variables", "correlation", "marginals"))
    variables = items(saved["variables"], "variables")
    if not 1 <= len(variables) <= MOST_VARIABLES:
        raise wrong("variables", f"a list of 1 to {MOST_VARIABLES:,} variables", variables)
    with located("`correlation`"):
        kind, target, achieved, normal = _read_correlation(saved["correlation"], len(variables))
    marginals = _read_variables(variables, items(saved["marginals"], "marginals"))
    factor = factorise(normal)
    # A vector that was built under `jit` in float32 met only that type's tolerance.
    if not factor.valid and np.linalg.eigvalsh(normal)[0] < -tolerance(normal.astype(np.float32)):
        raise ValueError("`normal` is not positive semidefinite, so it is no correlation matrix.")
    names = tuple(marginals)
    tables = tables_of(list(marginals.values()), names)
    solved = copula.ready(tables, names, target, achieved, normal, factor)
    return RandomVector(marginals, solved, kind=kind)


def _document(vector: RandomVector) -> Fields:
    if is_traced(vector):
        raise TypeError("`save` needs concrete values: call it outside `jit`, `grad` and `vmap`.")
    solved = vector._copula
    target, achieved, normal = (
        np.asarray(matrix, np.float64) for matrix in (solved.target, solved.corr, solved.normal)
    )
    if normal.ndim != 2:
        raise ValueError(
            "This is a batch of vectors from `vmap`. Save one at a time: "
            "`jax.tree.map(lambda leaf: leaf[i], batch).save(path)`."
        )
    if not all(np.isfinite(matrix).all() for matrix in (target, achieved, normal)):
        raise ValueError("This vector holds NaN. Build it with `throw=True` to see the cause.")
    marginals, positions = _distinct_marginals(vector)
    return {
        "format": FORMAT,
        "variables": [
            {"name": _write_name(name), "marginal": position}
            for name, position in zip(vector.names, positions, strict=True)
        ],
        "correlation": {
            "kind": vector.kind,
            "target": _below_diagonal(target),
            "achieved": None if np.array_equal(achieved, target) else _below_diagonal(achieved),
            "normal": _below_diagonal(normal),
        },
        "marginals": marginals,
    }


def _distinct_marginals(vector: RandomVector) -> tuple[list[Fields], list[int]]:
    """Each marginal once, and for each variable the position of its own."""
    distinct: list[Fields] = []
    by_identity: dict[int, int] = {}
    by_content: dict[bytes, int] = {}
    for name, marginal in zip(vector.names, vector.marginals, strict=True):
        if id(marginal) not in by_identity:
            with located(f"Variable {name!r}"):
                written = write_marginal(marginal)
            position = by_content.setdefault(b"".join(json_pieces(written)), len(distinct))
            if position == len(distinct):
                distinct.append(written)
            by_identity[id(marginal)] = position
    return distinct, [by_identity[id(marginal)] for marginal in vector.marginals]


def _below_diagonal(matrix: np.ndarray) -> list[np.ndarray]:
    return [row[:i] for i, row in enumerate(matrix)]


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


def _read_correlation(value: Any, d: int) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    saved = fields(value, ("kind", "target", "achieved", "normal"))

    def matrix(key: str) -> np.ndarray:
        rows = [numbers(row, f"{key}[{i}]", i) for i, row in enumerate(items(saved[key], key, d))]
        result = np.eye(d)
        for i, row in enumerate(rows):
            result[i, :i] = result[:i, i] = row
        if (largest := abs(result).max()) > 1 + 1e-5:  # rounding may leave a result just past 1
            raise wrong(key, "made of numbers from -1 to 1", float(largest))
        return result

    target = matrix("target")
    achieved = target if saved["achieved"] is None else matrix("achieved")
    return choice(saved["kind"], "kind", KINDS), target, achieved, matrix("normal")


def _read_variables(variables: list[Any], stored: list[Any]) -> dict[Hashable, Marginal]:
    built: dict[int, Marginal] = {}
    marginals: dict[Hashable, Marginal] = {}
    for index, variable in enumerate(variables):
        with located(f"`variables[{index}]`"):
            name = _read_name(fields(variable, ("name", "marginal"))["name"])
        with located(f"variable {name!r}"):
            position = variable["marginal"]
            if name in marginals:
                raise ValueError("this name occurs twice.")
            if type(position) is not int or not 0 <= position < len(stored):
                raise wrong("marginal", f"a position among {len(stored)} marginals", position)
            if position not in built:
                built[position] = read_marginal(stored[position])
            marginals[name] = built[position]
    return marginals
