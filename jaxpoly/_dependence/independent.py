"""No dependence at all."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._dependence.base import Chosen, Correlations
from jaxpoly._dependence.gaussian import Gaussian
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Reals
from jaxpoly._numerics.precision import namespace
from jaxpoly._tables.affine import Shift


class Independent(Gaussian):
    """Each score is a normal of its own, so no matrix is held."""

    count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    @property
    def linked(self) -> Bool[AnyArray, " d"]:
        return np.zeros(self.count, bool)

    @property
    def singular(self) -> Flag:
        return np.False_

    def mix(self, normals: Float[Array, "d rows"]) -> Float[Array, "d rows"]:
        return normals

    def for_kernel(self) -> "Independent":
        return self

    def unmix(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, "d rows"]:
        return scores

    def log_density(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        return namespace(scores).zeros_like(scores[0])

    def correlations(self, first: Indices, second: Indices) -> Correlations:
        identity = (first == second).astype(float)
        return Correlations(target=identity, normal=identity, achieved=identity)

    def notable_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(0, int), np.empty(0, int)

    def selected(self, chosen: Chosen) -> Gaussian:
        return Independent(len(chosen))

    def given(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> tuple[Gaussian, Shift]:
        unmoved = Shift(centre=np.zeros(len(free)), spread=np.ones(len(free)))
        return Independent(len(free)), unmoved
