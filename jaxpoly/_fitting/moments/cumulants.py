"""Reading the moments that a user states, and checking that some distribution has them."""

from typing import Any

import numpy as np

from jaxpoly._numerics.checks import scalar
from jaxpoly._numerics.precision import Numbers, is_traced


def read_moments(**stated: Any) -> tuple[list[Numbers], dict[str, Numbers]]:
    """The mean, the deviation and the cumulants as numbers, and what must hold of them."""
    numbers = {name: scalar(value, name) for name, value in stated.items()}
    requirements = {}
    for name, value in numbers.items():
        got = "" if is_traced(value) else f"; got {value:g}"
        need, least = ("positive and finite", 0) if name == "std" else ("finite", -np.inf)
        requirements[f"`{name}` must be {need}{got}."] = (value > least) & (value < np.inf)
    values = list(numbers.values())
    with np.errstate(all="ignore"):
        requirements |= _kurtosis_is_possible(*values[2:4])
        if len(values) > 4:
            requirements |= _sixth_is_possible(*values[2:])
    return values, requirements


def _kurtosis_is_possible(skew: Numbers, kurtosis: Numbers) -> dict[str, Numbers]:
    least = skew**2 - 2
    case = (
        "this skewness and excess kurtosis: the latter must exceed skewness² - 2"
        if is_traced(skew, kurtosis)
        else f"skewness {skew:g} and excess kurtosis {kurtosis:g}: the latter must exceed "
        f"skewness² - 2 = {least:g}"
    )
    message = (
        f"No distribution has {case}, which only a two-point distribution reaches. "
        "Check the moments and their order."
    )
    return {message: kurtosis > least}


def _sixth_is_possible(
    skew: Numbers, kurtosis: Numbers, fifth: Numbers, sixth: Numbers
) -> dict[str, Numbers]:
    """E[X⁶] must exceed the part of it that regressing X³ on 1, X and X² explains."""
    on_square = (fifth + 6 * skew - skew * kurtosis) ** 2 / (kurtosis + 2 - skew**2)
    least = skew**2 + (kurtosis + 3) ** 2 + on_square - (15 * kurtosis + 10 * skew**2 + 15)
    case = (
        "`sixth` is too small for the others"
        if is_traced(least, sixth)
        else f"with the others as given, `sixth` must exceed {least:.6g}, but it is {sixth:g}"
    )
    message = (
        f"No distribution has these cumulants: {case}. `fifth` and `sixth` are standardised "
        "cumulants, which are 0 for a normal."
    )
    return {message: sixth > least}
