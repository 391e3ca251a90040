"""Distributions written in JAX, differentiable in every parameter, shapes included.

A family is a pytree whose leaves are its parameters, so `jax.grad` and optax work on it directly.

Example:
    >>> import jax, jaxpoly as jp
    >>> slope = jax.grad(lambda shape: jp.families.Gamma(shape).from_normal(1.0))
    >>> print(f"{slope(2.0):.3f}")
    1.381
"""

from jaxpoly.families._closed_form import (
    GEV,
    Exponential,
    Gumbel,
    Logistic,
    LogNormal,
    Normal,
    Pareto,
    Rayleigh,
    Triangular,
    Uniform,
    Weibull,
)
from jaxpoly.families._integrated import PERT, Beta, ChiSquared, F, Gamma, StudentT, TruncatedNormal

__all__ = [
    "GEV",
    "PERT",
    "Beta",
    "ChiSquared",
    "Exponential",
    "F",
    "Gamma",
    "Gumbel",
    "LogNormal",
    "Logistic",
    "Normal",
    "Pareto",
    "Rayleigh",
    "StudentT",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
