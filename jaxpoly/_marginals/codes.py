"""From a variable's labels to the codes 0, 1, … that stand for them."""

from collections.abc import Hashable
from numbers import Number
from typing import Any

import numpy as np

from jaxpoly._errors import listed, suggestion
from jaxpoly._labels import Names
from jaxpoly._numerics.checks import refuse_traced
from jaxpoly._numerics.precision import if_concrete


def coded(values: Any, name: Hashable, levels: Names | None, what: str) -> Any:
    """The codes of any labels among `values`. Numbers are codes already, unless labels are too."""
    if levels is None:
        return values
    codes = {level: i for i, level in enumerate(levels)}
    # Then a number is read as a label, and never as a code.
    has_number_labels = any(isinstance(level, Number) and level != i for level, i in codes.items())
    if has_number_labels:
        message = f"The labels of {name!r} are numbers, so a traced one in {what} could be a code."
        refuse_traced(values, f"{message} Give it as a constant.")

    def code(value: Any) -> Any:
        if None in codes and isinstance(value, float) and np.isnan(value):
            value = None  # as pandas holds it
        if (has_number_labels or isinstance(value, str)) and value not in codes:
            raise ValueError(
                f"{what} has {value!r} for {name!r}, whose labels are {listed(levels, 12)}."
                + suggestion(value, levels)
            )
        return codes.get(value, value)

    def each(values: Any) -> np.ndarray:
        return np.vectorize(code, otypes=[float])(np.asarray(values, object))

    return if_concrete(each, values, otherwise=values)
