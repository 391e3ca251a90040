"""The law of some normals given others: the one formula behind every kind of conditioning."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpoly._matrices.factor import pseudo_inverse
from jaxpoly._numerics.arrays import AnyArray, Reals, Scalar
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace

Across = Float[AnyArray, "others given"]  # the other normals' correlations with the given ones


class Regression(NamedTuple):
    """On some given standard normals, which may be functions of one another."""

    corr: Float[AnyArray, "given given"]
    inverse: Float[AnyArray, "given given"]

    @staticmethod
    def on(corr: Float[AnyArray, "given given"]) -> "Regression":
        """The regression on normals with this correlation matrix."""
        return Regression(corr, pseudo_inverse(corr))

    def weights(self, across: Across) -> Across:
        """The others' conditional mean is `weights @ values`."""
        return dot(across, self.inverse)

    def residual(self, among: Reals, across: Across) -> Float[AnyArray, "others others"]:
        """The others' conditional covariance, from their correlations `among` themselves."""
        return among - dot(self.weights(across), across.T)

    def distance(self, values: Float[AnyArray, "given rows"]) -> Float[AnyArray, " rows"]:
        """Mahalanobis's distance of the given values from the origin, squared."""
        return (values * dot(self.inverse, values)).sum(axis=0)

    def allows(self, values: Reals) -> Bool[AnyArray, "..."]:
        """False for given values that differ where the normals are perfectly dependent."""
        nearest_possible = dot(self.corr, dot(self.inverse, values))
        tolerance = np.finfo(values.dtype).eps ** 0.3 * (1 + abs(values))
        return abs(nearest_possible - values) <= tolerance

    @property
    def rank(self) -> Scalar:
        """How many of the given normals are not functions of the rest, up to rounding."""
        return namespace(self).trace(dot(self.corr, self.inverse))
