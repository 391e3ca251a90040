"""Symmetric matrices from a function of pairs, a tile at a time so that the work stays in cache."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpoly._numerics.arrays import AnyArray, Matrix
from jaxpoly._numerics.precision import is_traced, namespace

TILE = 128

OfPairs = Callable[[np.ndarray, np.ndarray, AnyArray], Sequence[Any]]


def over_pairs(function: OfPairs, matrix: Matrix, *inputs: Any) -> list[AnyArray]:
    """The matrices of `function(rows, columns, entries)`, with 1 on their diagonals.

    It is given 0 for a diagonal entry. `inputs` are the arrays that it closes over.
    """
    d = len(matrix)
    if d <= TILE or is_traced(matrix, inputs):
        return _diagonal_tile(function, np.arange(d), matrix)
    # Repeating the last variable gives every tile one shape, which is compiled once.
    spans = [np.minimum(np.arange(at, at + TILE), d - 1) for at in range(0, d, TILE)]
    results: list[Any] = []
    for i, j in zip(*np.triu_indices(len(spans)), strict=True):
        where = np.s_[i * TILE : (i + 1) * TILE, j * TILE : (j + 1) * TILE]
        given = matrix[where]
        tile = np.pad(given, [(0, TILE - length) for length in given.shape])
        if i == j:
            parts = _diagonal_tile(function, spans[i], tile)
        else:
            parts = function(spans[i][:, None], spans[j][None], tile)
        results = results or [np.empty((d, d), part.dtype) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[where] = result.T[where] = part[: len(given), : given.shape[1]]
    return results


def _diagonal_tile(function: OfPairs, span: np.ndarray, tile: Matrix) -> list[AnyArray]:
    diagonal = np.eye(len(span), dtype=bool)
    parts = function(span[:, None], span[None], namespace(tile).where(diagonal, 0, tile))
    return [
        part & part.T | diagonal
        if part.dtype == bool
        else namespace(part).where(diagonal, 1, (part + part.T) / 2)
        for part in parts
    ]
