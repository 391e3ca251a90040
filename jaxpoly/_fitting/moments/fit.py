"""Fleishman's cubic and Headrick's quintic: the polynomial with stated moments."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpoly._fitting.moments.attainable import cumulant_range
from jaxpoly._fitting.moments.cumulants import read_moments
from jaxpoly._fitting.moments.power_method import standard_coefficients
from jaxpoly._fitting.polynomials.turn_warning import warn_if_turning
from jaxpoly._marginals.base import pending
from jaxpoly._marginals.polynomial import Polynomial
from jaxpoly._numerics.precision import if_concrete, namespace, standard_promotion

_SHAPES = {2: "cubic", 4: "quintic"}  # by the number of cumulants
_CUMULANTS = ("skewness", "excess kurtosis", "fifth cumulant", "sixth cumulant")
_JOHNSON = "`fit_johnson` gives a monotone map for any possible skewness and kurtosis."


@standard_promotion
def fit_moments(
    mean: Any, std: Any, skew: Any, excess_kurtosis: Any, *, fifth: Any = None, sixth: Any = None
) -> Polynomial:
    """Fleishman's cubic with these moments or, given `fifth` and `sixth`, Headrick's quintic.

    The equations have several roots. This takes a monotone one if there is any, and of those left
    the one most correlated with Z. If it turns there is a warning, unless the shape is traced.
    Gradients reach every argument.

    Args:
        mean: The mean.
        std: The standard deviation.
        skew: The skewness.
        excess_kurtosis: The kurtosis **minus 3**: 0 for a normal, as `scipy.stats.kurtosis` gives.
        fifth: The standardised fifth cumulant, 0 for a normal.
        sixth: The standardised sixth cumulant, 0 for a normal.

    Raises:
        ValueError: If no such polynomial has these moments. The message says what is attainable.

    Example:
        >>> import jaxpoly as jp
        >>> error = jp.fit_moments(0, 1, skew=1, excess_kurtosis=2)
        >>> print(*(f"{a:.4f}" for a in error.coefficients))
        -0.1472 0.9048 0.1472 0.0239
    """
    if (fifth is None) != (sixth is None):
        raise ValueError(
            f"`{'fifth' if fifth is None else 'sixth'}` is missing. Give both `fifth` and `sixth` "
            "for a quintic, or neither for a cubic."
        )
    higher = {} if fifth is None else {"fifth": fifth, "sixth": sixth}
    (mean, std, *shape), requirements = read_moments(
        mean=mean, std=std, skew=skew, excess_kurtosis=excess_kurtosis, **higher
    )
    waiting = pending(requirements)
    cumulants, name = namespace(shape).stack(shape), _SHAPES[len(shape)]
    standard, found = standard_coefficients(cumulants)
    unknown = "call `fit_moments` with plain numbers to see what is attainable"
    limit = if_concrete(
        lambda c, met: "" if met else _limit(c), cumulants, found, otherwise=unknown
    )
    waiting |= pending({f"No {name} in a normal has these moments: {limit}. {_JOHNSON}": found})
    advice = f"Its moments are right, and no monotone {name} has them. {_JOHNSON}"
    warn_if_turning(standard, f"The {name} with these moments", advice)
    return Polynomial(std * standard + mean * (np.arange(len(standard)) == 0), _pending=waiting)


def _limit(cumulants: Float[np.ndarray, " given"]) -> str:
    """What is attainable, for the first cumulant that is out of reach."""
    stated = [f"{name} {value:g}" for name, value in zip(_CUMULANTS, cumulants, strict=False)]
    for index, value in enumerate(cumulants):
        with np.errstate(all="ignore"):
            low, high = cumulant_range(cumulants, index)
        if value < low or value > high:
            side, bound = ("least", low) if value < low else ("most", high)
            digits = 4 if abs(bound - value) > 1e-4 else 9
            subject = ", ".join(stated[:index]) or "it"
            need = f"at {side} {bound:.{digits}f}"
            verb = "need" if index > 1 else "needs"
            return f"{subject} {verb} {_CUMULANTS[index]} of {need}, not {value:.10g}"
    return f"the search found none with {', '.join(stated)}"
