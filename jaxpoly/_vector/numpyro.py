"""A random vector as a NumPyro distribution. Imported only when one is asked for."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution, constraints, transforms

from jaxpoly._numerics import normal
from jaxpoly._numerics.modules import replaced


class _HoldsVector:
    """Makes a NumPyro constraint or transform a pytree of its vector."""

    def __init__(self, vector: Any):
        self.vector = vector

    @property
    def chart(self) -> Any:
        """A vector on the same support whose Nataf transformation is one to one."""
        sampler = self.vector._sampler._replace(dependence=self.vector._copula.one_to_one())
        return replaced(self.vector, _sampler=sampler)

    def tree_flatten(self) -> Any:
        return (self.vector,), (("vector",), {})

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and getattr(other, "vector", None) is self.vector

    def eq(self, other: object, static: bool = False) -> bool:
        return self == other

    def __hash__(self) -> int:
        return id(self.vector)


class _Support(_HoldsVector, constraints.Constraint):
    event_dim: Any = 1

    def __call__(self, x: Any) -> Array:
        tables = self.vector._sampler.tables
        low, high = tables.support[tables.which.astype(int)].T
        return jnp.all((x >= low) & (x <= high), axis=-1)

    def feasible_like(self, prototype: Any) -> Array:
        return self.chart.from_normal(jnp.zeros(jnp.shape(prototype)))


class _Nataf(_HoldsVector, transforms.Transform):
    """NUTS moves in the independent normals, where the prior is round and has no bounds."""

    domain: Any = constraints.real_vector

    @property
    def codomain(self) -> Any:
        return _Support(self.vector)

    def __call__(self, x: Any) -> Array:
        return self.chart.from_normal(x)

    def _inverse(self, y: Any) -> Array:
        return self.chart.to_normal(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return normal.log_density(x).sum(axis=-1) - self.chart.log_prob(y)


transforms.biject_to.register(_Support, lambda support: _Nataf(support.vector))


class NatafDistribution(Distribution):
    """What `RandomVector.to_numpyro` returns."""

    arg_constraints: Any = {}  # noqa: RUF012  (NumPyro's own convention)
    pytree_data_fields = ("vector",)

    def __init__(self, vector: Any):
        self.vector = vector
        super().__init__(batch_shape=(), event_shape=(len(vector.names),))

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _Support(self.vector)

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        drawn = self.vector.sample(key, math.prod(sample_shape))
        return drawn.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.vector.log_prob(value)

    @property
    def mean(self) -> Array:
        return jnp.stack([marginal.mean for marginal in self.vector.marginals])

    @property
    def variance(self) -> Array:
        return jnp.stack([marginal.std for marginal in self.vector.marginals]) ** 2
