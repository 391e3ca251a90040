"""The middle step of a draw: normals, then a dependence, then marginals."""

import abc

import equinox as eqx
from jaxtyping import Array, Float


class Dependence(eqx.Module):
    """Turns `width` independent normals into `size` scores, each of them a standard normal.

    Blocks have the variables first, so that the long axis is the one vectorised.
    """

    # Equinox wraps each bound method in a pytree, which takes longer than a small draw.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    def width(self) -> int:
        return self.size

    @abc.abstractmethod
    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "size rows"]: ...

    @abc.abstractmethod
    def log_density(self, scores: Float[Array, "size rows"]) -> Float[Array, " rows"]:
        """The scores' joint log density, less that of independent ones: the copula's."""
