"""A field's dependence in the saved format."""

import math
from typing import Any

import numpy as np

from jaxpoly._dependence.base import Correlations
from jaxpoly._dependence.circulant import Circulant, Shape, half_of, to_lags
from jaxpoly._models.fields import Fields, fields, items, number, numbers, wrong
from jaxpoly._numerics.precision import as_result
from jaxpoly._processes.places import OnGrid

TYPE = "circulant"
_KEYS = (
    "type",
    "shape",
    "spacing",
    "embedding",
    "largest_change",
    *Correlations._fields,
    "amplitude",
)


def write_field(grid: OnGrid, copula: Circulant) -> Fields:
    """Arrays are written as their rows along the last axis."""
    target, normal, achieved = (np.asarray(lags, np.float64) for lags in grid.held)
    amplitude = np.asarray(copula.amplitude, np.float64).T
    if not all(np.isfinite(array).all() for array in (target, normal, achieved, amplitude)):
        raise ValueError("This field holds NaN. Build it with `throw=True` to see the cause.")
    return {
        "type": TYPE,
        "shape": list(grid.shape),
        "spacing": np.asarray(grid.spacing, np.float64),
        "embedding": list(copula.torus),
        "largest_change": float(grid.change),
        "target": _rows(target),
        "achieved": None if np.array_equal(achieved, target) else _rows(achieved),
        "normal": _rows(normal),
        "amplitude": _rows(amplitude),
    }


def read_field(value: Any) -> tuple[OnGrid, Circulant]:
    """The grid and the copula, each checked."""
    saved = fields(value, _KEYS)
    shape = _whole_numbers(saved, "shape", None)
    if not 1 <= len(shape) <= 3:
        raise wrong("shape", "a list of one to three numbers of points", saved["shape"])
    torus = _whole_numbers(saved, "embedding", len(shape))
    if any(around < 2 * points - 1 for around, points in zip(torus, shape, strict=True)):
        raise wrong("embedding", "at least twice `shape`, less 1", saved["embedding"])
    spacing = numbers(saved["spacing"], "spacing", len(shape))
    if not (spacing > 0).all():
        raise wrong("spacing", "a list of positive numbers", saved["spacing"])

    def correlation(key: str) -> np.ndarray:
        lags = _array(saved, key, shape)
        if (largest := abs(lags).max()) > 1 + 1e-5:  # rounding may pass 1
            raise wrong(key, "made of numbers from -1 to 1", float(largest))
        return lags

    target, normal = correlation("target"), correlation("normal")
    achieved = target if saved["achieved"] is None else correlation("achieved")
    change = np.asarray(number(saved["largest_change"], "largest_change"))
    amplitude = _array(saved, "amplitude", half_of(torus))
    copula = Circulant(as_result(amplitude.T), shape, torus)
    _require_agreement(copula, normal)
    grid = OnGrid(shape, spacing, Correlations(target, normal, achieved), change)
    return grid, copula


def _require_agreement(copula: Circulant, normal: np.ndarray) -> None:
    """The draws follow the amplitudes, and the report follows `normal`."""
    with np.errstate(all="ignore"):
        drawn = to_lags(copula.spectrum, copula.torus)[tuple(map(slice, normal.shape))]
    if not ((copula.amplitude > 0).all() and abs(drawn - normal).max() < 1e-3):
        raise ValueError("`amplitude` must be positive, and give the correlation in `normal`.")


def _rows(array: np.ndarray) -> list[np.ndarray]:
    return list(array.reshape(-1, array.shape[-1]))


def _array(saved: Fields, key: str, shape: Shape) -> np.ndarray:
    rows = items(saved[key], key, math.prod(shape[:-1]))
    read = [numbers(row, f"{key}[{i}]", shape[-1]) for i, row in enumerate(rows)]
    return np.reshape(read, shape)


def _whole_numbers(saved: Fields, key: str, length: int | None) -> Shape:
    if not all(type(n) is int and n > 0 for n in items(saved[key], key, length)):
        raise wrong(key, "a list of positive whole numbers", saved[key])
    return tuple(saved[key])
