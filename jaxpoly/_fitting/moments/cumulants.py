"""Reading the moments that a user states, and checking that some distribution has them."""

from typing import Any

import numpy as np

from jaxpoly._numerics.arrays import Flag, Scalar
from jaxpoly._numerics.checks import scalar
from jaxpoly._numerics.precision import if_concrete


def read_moments(**stated: Any) -> tuple[list[Scalar], dict[str, Flag]]:
    """The mean, the deviation and the cumulants as numbers, and what must hold of them."""
    numbers = {name: scalar(value, name) for name, value in stated.items()}
    requirements = {}
    for name, value in numbers.items():
        got = if_concrete("; got {:g}".format, value, otherwise="")
        need, least = ("positive and finite", 0) if name == "std" else ("finite", -np.inf)
        requirements[f"`{name}` must be {need}{got}."] = (value > least) & (value < np.inf)
    values: list[Scalar] = list(numbers.values())
    with np.errstate(all="ignore"):
        requirements |= _kurtosis_is_possible(*values[2:4])
        if len(values) > 4:
            requirements |= _sixth_is_possible(*values[2:])
    return values, requirements


def _kurtosis_is_possible(skew: Scalar, kurtosis: Scalar) -> dict[str, Flag]:
    least = skew**2 - 2
    known = "skewness {:g} and excess kurtosis {:g}: the latter must exceed skewness² - 2 = {:g}"
    unknown = "this skewness and excess kurtosis: the latter must exceed skewness² - 2"
    case = if_concrete(known.format, skew, kurtosis, least, otherwise=unknown)
    message = (
        f"No distribution has {case}, which only a two-point distribution reaches. "
        "Check the moments and their order."
    )
    return {message: kurtosis > least}


def _sixth_is_possible(
    skew: Scalar, kurtosis: Scalar, fifth: Scalar, sixth: Scalar
) -> dict[str, Flag]:
    """E[X⁶] must exceed the part of it that regressing X³ on 1, X and X² explains."""
    on_square = (fifth + 6 * skew - skew * kurtosis) ** 2 / (kurtosis + 2 - skew**2)
    least = skew**2 + (kurtosis + 3) ** 2 + on_square - (15 * kurtosis + 10 * skew**2 + 15)
    known = "with the others as given, `sixth` must exceed {:.6g}, but it is {:g}"
    case = if_concrete(known.format, least, sixth, otherwise="`sixth` is too small for the others")
    message = (
        f"No distribution has these cumulants: {case}. `fifth` and `sixth` are standardised "
        "cumulants, which are 0 for a normal."
    )
    return {message: sixth > least}
