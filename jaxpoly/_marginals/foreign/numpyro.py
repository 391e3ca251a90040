"""NumPyro's distributions as marginals, through their log densities. NumPyro is not imported."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.logpdf import density_marginal
from jaxpoly._numerics.precision import eager_float64, is_traced, setup
from jaxpoly._tables.function import InJax


def is_numpyro(dist: Any) -> bool:
    return any(
        base.__module__ == "numpyro.distributions.distribution" for base in type(dist).__mro__
    )


def _log_prob(dist: Any, x: Array) -> Array:
    return dist.log_prob(x)


def _count_log_prob(dist: Any, x: Array) -> Array:
    return dist.log_prob(x.astype(int))


def from_numpyro(dist: Any, variable: str) -> Marginal:
    name = type(dist).__name__
    if dist.batch_shape or dist.event_shape:
        raise ValueError(
            f"NumPyro's {name} has shape {dist.shape()}. Give one scalar distribution for each "
            "variable."
        )
    has_tracers, support = is_traced(dist), dist.support
    bounds = [getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)]
    if not has_tracers:
        dist = setup(lambda dist: dist)(dist)
    if not support.is_discrete:
        return density_marginal(jax.tree_util.Partial(_log_prob, dist), bounds)
    if has_tracers:
        raise TypeError(
            f"NumPyro's {name} is discrete, so its samples have no gradient in its parameters. "
            "Give it concrete ones."
        )
    from jaxpoly._marginals.foreign.law import Law
    from jaxpoly._marginals.foreign.tabulate import from_law

    with eager_float64():
        log_mass = InJax(jax.tree_util.Partial(_count_log_prob, dist))
        ends = np.array([0, 1] if type(support).__name__ == "_Boolean" else bounds, np.float64)
        law = Law(name, ends, True, log_mass)
        return from_law(law, variable)
