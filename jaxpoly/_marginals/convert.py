"""`marginal`: whatever a user brings, as a `Marginal`."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx

from jaxpoly._errors import warnings_about
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.discrete import constant
from jaxpoly._marginals.foreign.numpyro import from_numpyro, is_numpyro
from jaxpoly._numerics.checks import refuse_traced, scalar
from jaxpoly._numerics.precision import standard_promotion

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
        from jaxpoly._marginals.foreign.named import frozen

        refuse_traced(parameters, _TRACED)
        dist = frozen(dist, parameters)
    elif parameters:
        raise TypeError(f"Parameters ({', '.join(parameters)}) go with a family's name only.")
    return _convert(dist, {})


def marginals_of(
    dists: Sequence[Any], names: Sequence[Hashable], what: str = "Variable"
) -> tuple[Marginal, ...]:
    """Convert each; one that is given many times, or with equal parameters, is set up once."""
    seen: dict[Hashable, Marginal] = {}
    for dist, name in zip(dists, names, strict=True):
        if id(dist) not in seen:
            try:
                with warnings_about(f"{what} {name!r}"):
                    seen[id(dist)] = (
                        marginal(dist) if isinstance(dist, str) else _convert(dist, seen)
                    )
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"{what} {name!r}: {error}") from error
    return tuple(seen[id(dist)] for dist in dists)


def _convert(dist: Any, seen: dict[Hashable, Marginal]) -> Marginal:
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
    if key not in seen:
        seen[key] = from_law(law)
    return seen[key]


def _is_number(value: Any) -> bool:
    if eqx.is_array(value):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
