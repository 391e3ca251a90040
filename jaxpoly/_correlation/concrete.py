"""Whole correlation matrices from concrete inputs: tiles of pairs in float64, then the hard ones.

Tiles keep the memory in cache, and their fixed shapes are compiled once for every d.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpoly._correlation import exact, series
from jaxpoly._correlation.variables import Variables, formula, inverse_formula
from jaxpoly._numerics.precision import eager_float64

_SMALL_TILE, _TILE = 16, 128
_TERMS = (16, 32, 128)  # a tile takes the fewest that settle all of its pairs

_value = jax.jit(series.value)
_truncation = jax.jit(series.truncation)


def _tiled(
    hermite: np.ndarray, matrix: np.ndarray, kernel: Callable[..., tuple[Any, ...]]
) -> list[np.ndarray]:
    """Symmetric results of `kernel(row series, column series, tile of matrix)`."""
    d = len(matrix)
    size = _SMALL_TILE if d <= 2 * _SMALL_TILE else _TILE
    hermite = np.pad(hermite, ((0, 0), (0, -d % size)))
    results: list[np.ndarray] = []
    with eager_float64():
        sides = [jax.device_put(hermite[:, at : at + size].copy()) for at in range(0, d, size)]
        for i, j in zip(*np.triu_indices(len(sides)), strict=True):
            rows, columns = slice(i * size, (i + 1) * size), slice(j * size, (j + 1) * size)
            given, tile = matrix[rows, columns], np.zeros((size, size))
            tile[: len(given), : given.shape[1]] = np.triu(given, 1) if i == j else given
            parts = [np.asarray(part) for part in kernel(sides[i], sides[j], tile)]
            results = results or [np.empty((d, d), part.dtype) for part in parts]
            for result, part in zip(results, parts, strict=True):
                part = part[: len(given), : given.shape[1]]
                part = np.triu(part) + np.triu(part, 1).T if i == j else part
                result[rows, columns], result[columns, rows] = part, part.T
    return results


def _tied_pairs(variables: Variables, matrix: np.ndarray) -> np.ndarray:
    tied = np.array([table.has_atoms for table in variables.tables])
    return (tied | tied[:, None]) & np.outer(variables.varies, variables.varies) & (matrix != 0)


def _hard_pairs(
    variables: Variables, hard: np.ndarray, signs: np.ndarray
) -> Iterator[tuple[int, int, float, Callable[[], exact.Curve]]]:
    """Each pair's indices and bound, and a function that gives its curve."""
    tables, kind = variables.tables, variables.kind
    by_identity = {id(table): table for table in tables}

    @functools.lru_cache(maxsize=512)
    def summary(identity: int) -> Any:
        return exact.summary(by_identity[identity], kind)

    @functools.cache
    def bound(first: int, second: int, side: float) -> float:
        return exact.bound(by_identity[first], by_identity[second], side, kind)

    def curve(first: int, second: int, side: float) -> exact.Curve:
        return exact.curve(
            (summary(first), summary(second)), side, bound(first, second, side), kind
        )

    for i, j in zip(*np.nonzero(hard), strict=True):
        if i < j:
            key = (id(tables[i]), id(tables[j]), float(np.sign(signs[i, j])))
            yield int(i), int(j), bound(*key), functools.partial(curve, *key)


def implied(variables: Variables, normal: np.ndarray) -> np.ndarray:
    def kernel(rows: Any, columns: Any, rho: np.ndarray) -> tuple[Any, Any]:
        return _value(rows, columns, rho), np.asarray(
            _truncation(rows, columns, len(rows), rho)
        ) > 1e-9

    if variables.kind == "kendall":
        corr = formula("kendall", normal) * np.outer(variables.varies, variables.varies)
        hard = _tied_pairs(variables, normal)
    else:
        corr, hard = _tiled(variables.hermite, normal, kernel)
    with eager_float64():
        for i, j, bound, curve in _hard_pairs(variables, hard, normal):
            at_bound = abs(normal[i, j]) == 1
            corr[i, j] = corr[j, i] = bound if at_bound else exact.value(curve(), normal[i, j])
    np.fill_diagonal(corr, 1)
    return np.clip(corr, -1, 1, out=corr)


def extremes(variables: Variables) -> list[np.ndarray]:
    d = len(variables.tables)
    kernel = functools.partial(series.extremes, may_turn=True)
    return _tiled(
        variables.hermite, np.zeros((d, d)), lambda a, b, _: tuple(np.asarray(kernel(a, b)))
    )


def match(variables: Variables, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    may_turn, level = variables.may_turn, 0

    def kernel(rows: Any, columns: Any, tile: np.ndarray) -> tuple[Any, ...]:
        nonlocal level  # neighbouring tiles tend to need the same
        while True:
            terms = _TERMS[-1] if may_turn else _TERMS[level]
            solution = series.invert(rows, columns, tile, terms, may_turn=may_turn)
            certain = np.asarray(solution.certain)
            if terms == _TERMS[-1] or certain.all():
                return solution.normal, series.is_met(np.asarray(solution.reached), tile), ~certain
            level += 1

    if variables.kind == "kendall":
        varies = np.outer(variables.varies, variables.varies)
        normal, met = inverse_formula("kendall", target), varies | (target == 0)
        hard = _tied_pairs(variables, target)
    else:
        normal, met, hard = _tiled(variables.hermite, target, kernel)
    with eager_float64():
        for i, j, bound, curve in _hard_pairs(variables, hard, target):
            wanted = target[i, j]
            met[i, j] = met[j, i] = abs(wanted) <= abs(bound) or series.is_met(bound, wanted)
            normal[i, j] = normal[j, i] = exact.invert(curve(), wanted, normal[i, j])
    np.fill_diagonal(normal, 1)
    np.fill_diagonal(met, True)
    return normal, met
