"""A vector's dependence in the saved format: a writer and a reader for each type."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jaxpoly._dependence.base import Copula, Correlations, VectorCopula
from jaxpoly._dependence.dense import Dense
from jaxpoly._dependence.factors import LowRank, within_unit
from jaxpoly._dependence.gaussian import Gaussian
from jaxpoly._dependence.independent import Independent
from jaxpoly._dependence.student import Student
from jaxpoly._labels import require_distinct
from jaxpoly._matrices.factor import factorise, tolerance
from jaxpoly._matrices.target import MOST_IN_MATRIX
from jaxpoly._models.fields import Fields, choice, fields, items, located, number, numbers, wrong
from jaxpoly._models.saved_names import read_name, write_name
from jaxpoly._numerics.student import read_df, student_law

_NAN = "This vector holds NaN. Build it with `throw=True` to see the cause."


@functools.singledispatch
def write_copula(copula: Copula) -> Fields:
    """A vector's copula, with a `type` that says how to read it."""
    raise TypeError(f"A vector with a {type(copula).__name__} dependence cannot be saved.")


def read_copula(value: Any, d: int, types: tuple[str, ...] = ()) -> VectorCopula:
    """The copula of `d` variables. `types` limits which sorts may stand here."""
    found = value.get("type") if isinstance(value, dict) else value
    return _READERS[choice(found, "type", types or tuple(_READERS))](value, d)


@write_copula.register
def _write_independent(copula: Independent) -> Fields:
    return {"type": "independent"}


def _read_independent(value: Any, d: int) -> Independent:
    fields(value, ("type",))
    return Independent(d)


@write_copula.register
def _write_dense(copula: Dense) -> Fields:
    target, normal, achieved = (np.asarray(matrix, np.float64) for matrix in copula.matrices())
    if not all(np.isfinite(matrix).all() for matrix in (normal, achieved)):
        raise ValueError(_NAN)
    return {
        "type": "dense",
        "target": _below_diagonal(target),
        "achieved": None if np.array_equal(achieved, target) else _below_diagonal(achieved),
        "normal": _below_diagonal(normal),
    }


def _below_diagonal(matrix: np.ndarray) -> list[np.ndarray]:
    return [row[:i] for i, row in enumerate(matrix)]


def _with_gaps(row: Any, key: str, length: int) -> np.ndarray:
    """null stands for a pair that was not stated."""
    gaps = [entry is None for entry in items(row, key, length)]
    return np.where(gaps, np.nan, numbers([0 if x is None else x for x in row], key, length))


def _read_dense(value: Any, d: int) -> Dense:
    saved = fields(value, ("type", "target", "achieved", "normal"))
    if d > MOST_IN_MATRIX:
        raise ValueError(f"a matrix serves up to {MOST_IN_MATRIX:,} variables, not {d:,}.")

    def matrix(key: str) -> np.ndarray:
        read = _with_gaps if key == "target" and saved["achieved"] is not None else numbers
        rows = [read(row, f"{key}[{i}]", i) for i, row in enumerate(items(saved[key], key, d))]
        result = np.eye(d)
        for i, row in enumerate(rows):
            result[i, :i] = result[:i, i] = row
        if (largest := np.nanmax(abs(result))) > 1 + 1e-5:  # rounding may pass 1
            raise wrong(key, "made of numbers from -1 to 1", float(largest))
        return result

    target, normal = matrix("target"), matrix("normal")
    achieved = target if saved["achieved"] is None else matrix("achieved")
    factor = factorise(normal)
    # A vector that was built under `jit` in float32 met only that type's tolerance.
    if not factor.valid and np.linalg.eigvalsh(normal)[0] < -tolerance(normal.astype(np.float32)):
        raise ValueError("`normal` is not positive semidefinite, so it is no correlation matrix.")
    return Dense.of(Correlations(target, normal, achieved), factor)


@write_copula.register
def _write_factors(copula: LowRank) -> Fields:
    loadings = np.asarray(copula.exact, np.float64)
    if not np.isfinite(loadings).all():
        raise ValueError(_NAN)
    names = {"names": list(map(write_name, copula.names))} if copula.names else {}
    return {"type": "factors", **names, "loadings": list(np.ascontiguousarray(loadings.T))}


def _read_factors(value: Any, d: int) -> LowRank:
    saved = fields(value, ("type", "loadings"), ("names",))
    stored = items(saved["loadings"], "loadings")
    if not stored:
        raise wrong("loadings", "a list with an entry for each factor", stored)
    loadings = np.column_stack([numbers(row, f"loadings[{i}]", d) for i, row in enumerate(stored)])
    within_unit(loadings, tuple(range(d)))
    if "names" not in saved:
        return LowRank.of(loadings)
    names = tuple(map(read_name, items(saved["names"], "names", len(stored))))
    require_distinct(names, "`names`")
    return LowRank.of(loadings, names)


@write_copula.register
def _write_student(copula: Student) -> Fields:
    if np.isnan(copula.law.stated_df):
        raise ValueError(_NAN)
    return {
        "type": "student",
        "df": float(copula.law.stated_df),
        "gaussian": write_copula(copula.gaussian),
    }


def _read_student(value: Any, d: int) -> Student:
    saved = fields(value, ("type", "df", "gaussian"))
    law = student_law(read_df(number(saved["df"], "df")))
    with located("`gaussian`"):
        kinds = tuple(name for name in _READERS if name != "student")
        return Student.of(cast(Gaussian, read_copula(saved["gaussian"], d, kinds)), law)


_READERS: dict[str, Callable[[Any, int], VectorCopula]] = {
    "independent": _read_independent,
    "dense": _read_dense,
    "factors": _read_factors,
    "student": _read_student,
}
