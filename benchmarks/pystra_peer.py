"""Pystra's Nataf model of a problem."""

from typing import Any

import numpy as np
import pystra
from pystra.correlation import computeModifiedCorrelationMatrix


def normal_corr(dists: list[Any], target: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """R_Z by Pystra's Nataf correction, and Pystra's marginals."""
    model = pystra.StochasticModel()
    for index, dist in enumerate(dists):
        model.addVariable(pystra.ScipyDist(f"x{index}", dist))
    model.setCorrelation(pystra.CorrelationMatrix(target))
    return computeModifiedCorrelationMatrix(model), model.getMarginalDistributions()
