"""The polynomial with stated L-moments."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpoly._errors import warn
from jaxpoly._fitting.polynomials import lmoment_range
from jaxpoly._fitting.polynomials.lmoment_basis import MOST_DEGREE, coefficients_of
from jaxpoly._fitting.polynomials.turn_warning import warn_if_turning
from jaxpoly._marginals.base import pending
from jaxpoly._marginals.polynomial import Polynomial
from jaxpoly._numerics.arrays import Flag, Reals
from jaxpoly._numerics.checks import show
from jaxpoly._numerics.precision import (
    as_numbers,
    if_concrete,
    namespace,
    standard_promotion,
    stop_gradient,
)

_MOST_IN_FLOAT32 = 12  # rounding moves quantiles by 2e-5 at degree 11, and by 4e-3 at degree 15
_FORM = "(l1, l2, tau3, tau4, ...)"
_RATIOS = "From the third on, the entries are ratios to l2; if they are estimates, give fewer."


@standard_promotion
def fit_lmoments(lmoments: Any) -> Polynomial:
    """The polynomial with these L-moments; its degree is one less than their count.

    If it turns there is a warning, unless the L-moments are traced. Gradients reach them all.

    Args:
        lmoments: `(l1, l2, tau3, tau4, ...)`, 2 to 24 numbers: the mean, the L-scale, and then
            ratios to the L-scale, as `scipy.stats.lmoment` gives them. Unlike an excess kurtosis,
            `tau4` is not 0 for a normal but 0.1226.

    Raises:
        ValueError: If no continuous distribution has these L-moments.

    Example:
        >>> import jaxpoly as jp
        >>> flow = jp.fit_lmoments([10, 2, 0.1, 0.2])
        >>> print(f"{flow.degree} {flow.mean:.3f} {flow.icdf(0.99):.2f}")
        3 10.000 21.50
    """
    try:
        stated = as_numbers(lmoments)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`lmoments` must be a list of numbers, {_FORM} ({error}).") from error
    if stated.ndim != 1 or not 2 <= len(stated) <= MOST_DEGREE + 1:
        raise ValueError(
            f"`lmoments` must be a list of 2 to {MOST_DEGREE + 1} numbers, {_FORM}; got shape "
            f"{stated.shape}."
        )
    xp = namespace(stated)
    got = if_concrete(lambda x: f"; got {show(x)}", stated, otherwise="")
    waiting = pending(
        {
            f"`lmoments` must be finite{got}.": xp.isfinite(stated),
            f"The L-scale l2, second in {_FORM}, must be positive{got}.": stated[1] > 0,
        }
    )
    if len(ratios := stated[2:]):
        waiting |= pending(_possible_ratios(ratios))
    a = coefficients_of(xp.concatenate([stated[:2], stated[1] * stated[2:]]))
    advice = (
        "The L-moments of its draws differ from those asked for, the more so the likelier a "
        "turn is. Give fewer L-moments, or use `fit_pwm` or `fit_data` on the data."
    )
    warn_if_turning(a, f"The polynomial of degree {len(a) - 1} with these L-moments", advice)
    if a.dtype == np.float32 and len(a) - 1 > _MOST_IN_FLOAT32:
        warn(
            f"Traced L-moments in float32 settle a polynomial up to degree {_MOST_IN_FLOAT32}; at "
            f"degree {len(a) - 1}, rounding spoils it. Give fewer, or turn on `jax_enable_x64`."
        )
    return Polynomial(a, _pending=waiting)


def _possible_ratios(ratios: Reals) -> dict[str, Flag]:
    """The requirement that some distribution has these ratios."""
    reason = if_concrete(_first_impossible, ratios, otherwise=None)
    if reason is None:
        reason = "they need |tau3| < 1, (5 tau3² - 1) / 4 < tau4 < 1, and so on"
        possible = lmoment_range.are_possible(stop_gradient(ratios))
    else:
        possible = not reason
    return {f"No continuous distribution has these L-moments: {reason}. {_RATIOS}": possible}


def _first_impossible(ratios: Float[np.ndarray, " ratios"]) -> str:
    """What is wrong with the first ratio that is out of its range; empty if none is."""
    for index in range(len(ratios)):
        low, high = lmoment_range.next_range(ratios[:index])
        if not low < ratios[index] < high:
            given = "given the ratios before it, " if index else ""
            need = f"tau{index + 3} must lie strictly between {low:.6g} and {high:.6g}"
            return f"{given}{need}, but it is {ratios[index]:g}"
    return ""
