"""A TOML model as a vector. docs/model-files.md describes the file."""

from collections.abc import Set
from pathlib import Path
from typing import Any

import numpy as np

from jaxpoly._errors import suggestion
from jaxpoly._matching.infeasible import InfeasibleCorrelationError
from jaxpoly._matching.kinds import KINDS
from jaxpoly._models.fields import (
    choice,
    fields,
    flag,
    items,
    located,
    number,
    numbers,
    text,
    wrong,
)
from jaxpoly._models.toml_data import matrix_in
from jaxpoly._models.toml_text import parse_toml
from jaxpoly._models.toml_variables import SETTINGS, read_variables
from jaxpoly._vector.vector import RandomVector


def read_model(content: str, folder: Path) -> tuple[RandomVector, list[Path]]:
    """The vector, and the other files that the model names."""
    model = fields(parse_toml(content), ("variables",), (*SETTINGS, "correlation"))
    kind = choice(model.get("kind", "pearson"), "kind", KINDS)
    options = {key: flag(model.get(key, False), key) for key in ("repair", "complete")}
    df = number(model["df"], "df") if "df" in model else None
    marginals, files = read_variables(model["variables"], folder)
    with located("[correlation]"):
        corr, matrix_files = _read_correlation(model.get("correlation", {}), [*marginals], folder)
    try:
        return RandomVector(marginals, corr, kind=kind, df=df, **options), files + matrix_files
    except InfeasibleCorrelationError as error:
        in_python, in_toml = "`RandomVector(..., repair=True)`", "`repair = true` atop the file"
        message = str(error).replace(in_python, in_toml)
        error.args = (message.replace("`complete=True`", "`complete = true` atop the file"),)
        raise


def _read_correlation(section: Any, names: list[str], folder: Path) -> tuple[Any, list[Path]]:
    for key in SETTINGS:
        if isinstance(section, dict) and key in section:
            raise ValueError(f"`{key}` belongs at the top of the file, above [variables].")
    has_file = isinstance(section, dict) and "file" in section
    given = fields(section, (), ("pairs", "matrix", "file", *["sheet"] * has_file))
    if len(ways := [key for key in given if key != "sheet"]) > 1:
        raise ValueError(f"give one of pairs, matrix and file; got {' and '.join(ways)}.")
    if has_file:
        path = folder / text(given["file"], "file")
        return matrix_in(path, names, given), [path]
    if "matrix" in given:
        return _matrix(given["matrix"], names), []
    return _pairs(given.get("pairs", []), set(names)) or None, []


def _matrix(value: Any, names: list[str]) -> np.ndarray:
    """Whole rows, or those of the lower triangle with its diagonal."""
    d = len(names)
    rows = [numbers(row, "matrix") for row in items(value, "matrix")]
    if len(rows) != d:
        raise ValueError(f"`matrix` has {len(rows)} rows, but there are {d} variables.")
    matrix = np.full((d, d), np.nan)
    for i, row in enumerate(rows):
        length = i + 1 if len(rows[0]) == 1 else d
        if len(row) != length:
            raise ValueError(
                f"the row of `matrix` for {names[i]!r} has {len(row)} entries; it needs {length}."
            )
        matrix[i, :length] = row
    return matrix


def _pairs(value: Any, names: Set[str]) -> dict[tuple[str, str], float]:
    given: dict[tuple[str, str], float] = {}
    for pair in items(value, "pairs"):
        if not isinstance(pair, list) or len(pair) != 3:
            raise wrong("pairs", 'a list of lists, like [["a", "b", 0.3]]', pair)
        with located(f"the pair {pair[0]!r}, {pair[1]!r}"):
            for name in pair[:2]:
                if text(name, "name") not in names:
                    raise ValueError(f"{name!r} is not a variable.{suggestion(name, names)}")
            if not abs(number(pair[2], "correlation")) <= 1:
                raise wrong("correlation", "from -1 to 1", pair[2])
            if pair[0] == pair[1] and pair[2] != 1:
                raise ValueError("name two different variables.")
            key = min(pair[:2]), max(pair[:2])
            if given.setdefault(key, pair[2]) != pair[2]:
                raise ValueError(f"it is given as both {given[key]} and {pair[2]}. Keep one.")
    return given
