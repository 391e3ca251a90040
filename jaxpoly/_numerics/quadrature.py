"""Gauss–Legendre rules on panels."""

import functools
from typing import Any

import numpy as np

from jaxpoly._numerics.arrays import Reals


@functools.cache
def _unit_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def panel_rule(left: Reals, right: Reals, order: int = 8) -> tuple[Any, Any]:
    """Nodes and weights for each panel, along a new last axis."""
    width = (right - left)[..., None]
    nodes, weights = (part.astype(width.dtype) for part in _unit_rule(order))
    return left[..., None] + width * nodes, width * weights
