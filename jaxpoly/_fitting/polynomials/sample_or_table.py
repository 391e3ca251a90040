"""What a polynomial is fitted to: a distribution, as its table, or a sorted sample."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxpoly._marginals.base import Marginal, pending, table_of
from jaxpoly._marginals.convert import marginal
from jaxpoly._numerics.arrays import AnyArray, Flags, Reals
from jaxpoly._numerics.precision import as_numbers, if_concrete, namespace
from jaxpoly._tables.affine import rescaled
from jaxpoly._tables.table import Table

Source = Table | Float[AnyArray, " rows"]
Requirements = dict[str, Flags | bool]


def read_source(source: Any) -> tuple[Source, Requirements]:
    """The source, and what remains to be checked if it is traced."""
    is_array = isinstance(source, list | tuple | range | jax.Array) or hasattr(source, "__array__")
    if isinstance(source, Marginal) or not is_array:
        return _fine_table(source), {}
    try:
        sample = as_numbers(source)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The sample must hold numbers only ({error}).") from error
    if sample.ndim != 1:
        raise ValueError(
            f"The sample must be one-dimensional, not of shape {sample.shape}. "
            "Fit each column on its own, or use `fit(table)`."
        )
    finite = namespace(sample).isfinite(sample)
    what = if_concrete(
        lambda ok: (
            f"{np.count_nonzero(~ok)} of the sample's {len(ok)} values are NaN or infinite "
            f"(the first at index {np.argmin(np.r_[ok, False])})"
        ),
        finite,
        otherwise="The sample holds NaN or infinite values",
    )
    message = f"{what}. Drop them, or use `fit_data`, which drops missing values."
    return namespace(sample).sort(sample), {message: finite} if pending({message: finite}) else {}


def _fine_table(dist: Any) -> Table:
    """A fit of degree 19 magnifies even a usual table's error of 1e-11, so SciPy is read finely."""
    table = table_of(marginal(dist))
    if isinstance(dist, Marginal) or table.has_atoms:
        return table
    from jaxpoly._marginals.foreign.continuous import standard_table
    from jaxpoly._marginals.foreign.scipy import read

    law = read(dist)
    if law is None or not law.quick_cdf:
        return table
    return rescaled(standard_table(law, np.arange(-6, 6, 1 / 16)), law.loc, law.scale)


def carries(values: Reals, degree: int, what: str) -> Requirements:
    """That sorted `values` are varied enough to settle a polynomial of this degree."""
    distinct = (values[1:] > values[:-1]).sum() + min(len(values), 1)
    count = if_concrete("only {}".format, distinct, otherwise=f"fewer than {degree + 1}")
    message = (
        f"A polynomial of degree {degree} needs at least {degree + 1} distinct values, but {what} "
        f"has {count}. Lower the degree, or use `fit_data`."
    )
    if len(values) <= degree:
        raise ValueError(message)
    return {message: distinct > degree}


def continuous(table: Table) -> Requirements:
    """The requirement that a table has no point mass."""
    message = "A polynomial cannot follow a distribution with point masses. Use `marginal` for it."
    return {message: not table.has_atoms}
