"""Symmetric matrices from a function of pairs, a tile at a time so that the work stays in cache."""

import itertools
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
    spans = [np.minimum(np.arange(start, start + TILE), d - 1) for start in range(0, d, TILE)]
    results: list[Any] = []
    for i, j in itertools.combinations_with_replacement(range(len(spans)), 2):
        where = np.s_[i * TILE : (i + 1) * TILE, j * TILE : (j + 1) * TILE]
        height, width = matrix[where].shape
        tile = np.pad(matrix[where], [(0, TILE - height), (0, TILE - width)])
        if i == j:
            parts = _diagonal_tile(function, spans[i], tile)
        else:
            parts = function(spans[i][:, None], spans[j][None], tile)
        if not results:
            results = [np.empty((d, d), part.dtype) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[where] = result.T[where] = part[:height, :width]
    return results


def _diagonal_tile(function: OfPairs, span: np.ndarray, tile: Matrix) -> list[AnyArray]:
    diagonal = np.eye(len(span), dtype=bool)

    def symmetrised(part: Any) -> AnyArray:
        if part.dtype == bool:
            return (part & part.T) | diagonal
        return namespace(part).where(diagonal, 1, (part + part.T) / 2)

    parts = function(span[:, None], span[None], namespace(tile).where(diagonal, 0, tile))
    return [symmetrised(part) for part in parts]
