"""Whatever a user brings, a distribution or a function of a normal, as a `Marginal`."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._errors import warnings_about
from jaxpoly._marginals.base import Marginal, Tabulated, pending
from jaxpoly._marginals.discrete import constant
from jaxpoly._marginals.foreign.numpyro import from_numpyro, is_numpyro
from jaxpoly._numerics.checks import refuse_traced, scalar
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._tables import function

_TRACED = "SciPy cannot take traced parameters. Use `jaxpoly.families` instead."


@standard_promotion
def marginal(dist: Any, /, **parameters: Any) -> Marginal:
    """A distribution as a map from a standard normal, exact to about 1e-10 in probability.

    Args:
        dist: A SciPy distribution, continuous or discrete, frozen or of the newer classes; the
            name of a SciPy family; a NumPyro distribution; a number, which is a constant, as is a
            distribution with zero spread; or a `Marginal`, which is returned.
        **parameters: With a name, SciPy's own parameters. In place of those that they
            determine, give `mean` and `std`, or `quantiles`, a dict from probabilities to values.
            With `quantiles`, "triangular" and "pert" take any of `low`, `mode` and `high`.

    Warns:
        JaxpolyWarning: If the error in probability exceeds 1e-8.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> print(f"{jp.marginal(stats.gamma(2)).from_normal(1.0):.4f}")
        3.2995
        >>> strength = jp.marginal("lognorm", mean=300, std=30)
        >>> print(f"{strength.icdf(0.05):.1f}")
        253.3
        >>> volume = jp.marginal("uniform", quantiles={0.1: 10, 0.9: 18})
        >>> print(f"{volume.support[0]:.1f}")
        9.0
    """
    if isinstance(dist, str):
        from jaxpoly._marginals.foreign.named import scipy_distribution

        refuse_traced(parameters, _TRACED)
        dist = scipy_distribution(dist, parameters)
    elif parameters:
        raise TypeError(f"Parameters ({', '.join(parameters)}) go with a family's name only.")
    return _convert(dist, {})


@standard_promotion
def from_transform(f: Callable[[Float[Array, ""]], Float[Array, ""]]) -> Marginal:
    """The marginal X = f(Z) of a JAX function that never falls.

    A flat part, as `jnp.clip` makes, is a point mass. Gradients reach what `f` closes over, but
    a function with a flat part must close over plain numbers only.

    Example:
        >>> import jax, jax.numpy as jnp, jaxpoly as jp
        >>> def mean(sigma):
        ...     return jp.from_transform(lambda z: jnp.exp(sigma * z)).mean
        >>> print(f"{mean(1.0):.3f} {jax.grad(mean)(1.0):.3f}")
        1.649 1.649
        >>> layer = jp.from_transform(lambda z: jnp.clip(jnp.exp(z) - 1, 0, 4))
        >>> print(f"{layer.cdf(0.0):.3f} {layer.mean:.3f}")
        0.500 0.709
    """
    table, requirements, error = function.tabulate_function(f, "f")
    return Tabulated(table, np.asarray(error), _pending=pending(requirements))


def marginals_of(
    dists: Sequence[Any], names: Sequence[Hashable], what: str = "Variable"
) -> tuple[Marginal, ...]:
    """Convert each; one that is given many times, or with equal parameters, is set up once."""
    by_object: dict[int, Marginal] = {}
    by_parameters: dict[Hashable, Marginal] = {}
    for dist, name in zip(dists, names, strict=True):
        if id(dist) in by_object:
            continue
        try:
            with warnings_about(f"{what} {name!r}"):
                made = marginal(dist) if isinstance(dist, str) else _convert(dist, by_parameters)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{what} {name!r}: {error}") from error
        by_object[id(dist)] = made
    return tuple(by_object[id(dist)] for dist in dists)


def _convert(dist: Any, by_parameters: dict[Hashable, Marginal]) -> Marginal:
    if isinstance(dist, Marginal):
        return dist
    if is_numpyro(dist):
        return from_numpyro(dist)
    if _is_number(dist):
        return constant(scalar(dist, "A constant"))
    # scipy.stats takes half a second to import, and a program on `families` never needs it.
    from jaxpoly._marginals.foreign.scipy import read
    from jaxpoly._marginals.foreign.tabulate import from_law

    refuse_traced((getattr(dist, "args", ()), getattr(dist, "kwds", {})), _TRACED)
    law = read(dist)
    if law is None:
        raise TypeError(
            f"A {type(dist).__name__} is not a distribution. Give a SciPy or NumPyro distribution, "
            "a number or a jaxpoly marginal. For raw data, call `fit_data(sample)`; for values "
            "with their probabilities, `discrete`."
        )
    if law.identity is None:
        return from_law(law)
    key = (law.identity, law.loc, law.scale)
    if key not in by_parameters:
        by_parameters[key] = from_law(law)
    return by_parameters[key]


def _is_number(value: Any) -> bool:
    if eqx.is_array(value):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
