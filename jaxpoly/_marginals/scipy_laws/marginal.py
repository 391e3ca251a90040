"""A SciPy law as a marginal."""

import collections
from collections.abc import Hashable

import numpy as np

from jaxpoly._errors import warn
from jaxpoly._marginals.base import Tabulated
from jaxpoly._marginals.scipy_laws import continuous, discrete
from jaxpoly._marginals.scipy_laws.law import Law
from jaxpoly._tables.affine import rescaled
from jaxpoly._tables.table import Table

_TOLERANCE = 1e-8
_REMEMBERED = 128
_RECENT: collections.OrderedDict[Hashable, Table] = collections.OrderedDict()


def from_law(law: Law, variable: str) -> Tabulated:
    """`variable` opens any warning."""
    if law.discrete:
        table, error = discrete.table_and_error(law)
    else:
        table = rescaled(_standard_table(law), law.loc, law.scale)
        error = continuous.fit_error(law, table)
    if error > _TOLERANCE:
        warn(
            f"{variable}{law.name} is reproduced to {error:.1e} in probability, not to "
            f"{_TOLERANCE:.0e}. The limit is the accuracy of SciPy's functions for it, or the "
            "spacing of floats where it has mass. If that matters, shift or rescale the variable, "
            "or use another family."
        )
    return Tabulated(table, np.asarray(error))


def _standard_table(law: Law) -> Table:
    """Laws that differ only in `loc` and `scale` share the work."""
    if law.identity is None:
        return continuous.standard_table(law)
    table = _RECENT.pop(law.identity, None) or continuous.standard_table(law)
    _RECENT[law.identity] = table
    if len(_RECENT) > _REMEMBERED:
        _RECENT.popitem(last=False)
    return table
