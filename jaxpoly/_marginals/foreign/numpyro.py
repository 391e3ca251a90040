"""NumPyro's distributions as marginals, through their log densities. NumPyro is not imported.

The `support` and the `log_prob` of one that is built from others, or written by a user, need not
describe what it draws. Those are checked before they are trusted.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxpoly._marginals.base import Tabulated, pending
from jaxpoly._marginals.discrete import constant
from jaxpoly._marginals.logpdf import density_marginal
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Flag
from jaxpoly._numerics.checks import refuse_traced, scalar
from jaxpoly._numerics.precision import eager_float64, if_concrete, namespace, setup, stop_gradient
from jaxpoly._tables import function, inverse
from jaxpoly._tables.function import InJax
from jaxpoly._tables.table import Table, evaluate

_DRAWS = 2**16
# The Dvoretzky–Kiefer–Wolfowitz bound: right draws stray further once in 1e9 times.
_CHANCE = math.sqrt(math.log(2 / 1e-9) / (2 * _DRAWS))
_WAY_OUT = "Use `from_logpdf` with its true support, `mixture`, or `fit_data` on its draws."


def is_numpyro(dist: Any) -> bool:
    """Whether this is one of NumPyro's distributions, or of a subclass of one."""
    return any(map(_is_stock, type(dist).__mro__)) and hasattr(dist, "log_prob")


def _is_stock(kind: type) -> bool:
    return kind.__module__.startswith("numpyro.distributions")


def from_numpyro(dist: Any) -> Tabulated:
    """The marginal of a scalar distribution. A continuous one may have traced parameters."""
    name = f"NumPyro's {type(dist).__name__}"
    if dist.batch_shape or dist.event_shape:
        raise ValueError(
            f"{name} has shape {dist.shape()}. Give one scalar distribution for each variable."
        )
    dist = setup(lambda dist: dist)(dist)  # concrete parameters become NumPy's float64
    if type(dist).__name__ == "Delta":
        return constant(scalar(dist.v, "v"))
    states_support = next(kind for kind in type(dist).__mro__ if "support" in vars(kind))
    if states_support.__name__ == "TransformedDistribution":
        made = _transformed(dist)
    elif dist.support.is_discrete:
        made = _discrete(dist, name)
    else:
        made = _continuous(dist, name)
    if not _is_stock(type(dist)):
        if_concrete(_check_draws, dist, made._table, name, otherwise=None)
    return made


def _transformed(dist: Any) -> Tabulated:
    """Through its base's quantiles: the support that it states is its last transform's range."""
    base = from_numpyro(dist.base_dist)
    if base._table.has_atoms:
        raise TypeError(
            "NumPyro gives a transformed discrete distribution a density that it does not have. "
            "Use `discrete` with the transformed values, or SciPy's `loc`."
        )

    def value(z: Array) -> Array:
        x = jnp.asarray(evaluate(base._table, z))
        for transform in dist.transforms:
            x = transform(x)
        return x

    def rising(z: Array) -> Array:
        one = jnp.ones_like(z)
        falls = value(one) < value(-one)
        return value(jnp.where(falls, -z, z))

    table, requirements, error = function.tabulate_function(rising, "transforms")
    return Tabulated(table, error, _pending=base._pending | pending(requirements))


def _continuous(dist: Any, name: str) -> Tabulated:
    made: Any = density_marginal(Partial(_log_prob, dist), _bounds(dist.support))
    parts = jax.tree.leaves(vars(dist), is_leaf=is_numpyro)
    if not _is_stock(type(dist)) or not any(map(is_numpyro, parts)):
        return made
    message = f"The density of {name} does not integrate to 1 on its support. {_WAY_OUT}"
    is_normalised = _is_normalised(*stop_gradient((dist, made._table)))
    waiting = made._pending | pending({message: is_normalised})
    return Tabulated(made._table, made._error, _pending=waiting)


def _discrete(dist: Any, name: str) -> Tabulated:
    refuse_traced(
        dist,
        f"{name} is discrete, so its samples have no gradient in its parameters. "
        "Give it concrete ones.",
    )
    from jaxpoly._marginals.foreign.law import Law
    from jaxpoly._marginals.foreign.tabulate import from_law

    ends = [0, 1] if type(dist.support).__name__ == "_Boolean" else _bounds(dist.support)
    with eager_float64():
        log_mass: Any = InJax(Partial(_count_log_prob, dist))
        return from_law(Law(name, np.array(ends, np.float64), discrete=True, log_density=log_mass))


def _bounds(support: Any) -> list[Any]:
    return [getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)]


def _log_prob(dist: Any, x: Array) -> Array:
    return dist.log_prob(x)


def _count_log_prob(dist: Any, x: Array) -> Array:
    return dist.log_prob(x.astype(int))


def _is_normalised(dist: Any, table: Table) -> Flag:
    """The table's density is normalised, so the two agree only if `dist`'s is too."""
    x = evaluate(table, np.array([-1.1, -0.3, 0.2, 0.6, 1.3], table.pieces.dtype))
    miss = abs(InJax(Partial(_log_prob, dist))(x) - inverse.log_prob(table, x))
    return namespace(miss).median(miss) < np.finfo(miss.dtype).eps ** 0.3


def _check_draws(dist: Any, table: Table, name: str) -> None:
    """Raise if what `dist` draws does not follow the table, by Kolmogorov's distance."""
    try:
        with eager_float64():
            x = np.sort(np.asarray(dist.sample(jax.random.key(0), (_DRAWS,)), np.float64).ravel())
    except NotImplementedError:
        return
    if len(x) != _DRAWS:
        return
    # Both put a value that is drawn many times at the middle of its step.
    with np.errstate(all="ignore"):
        expected = normal.ndtr(inverse.to_normal(table, x))
    observed = (np.searchsorted(x, x, "left") + np.searchsorted(x, x, "right")) / (2 * _DRAWS)
    gap = abs(expected - observed).max()
    if not gap < _CHANCE:
        raise ValueError(
            f"The draws of {name} differ by {gap:.2g} in probability from its `log_prob` on its "
            f"`support`. {_WAY_OUT}"
        )
