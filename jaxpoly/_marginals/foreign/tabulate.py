"""A foreign law as a marginal, with a warning if its own functions do not bear the table out."""

import collections
import threading
from collections.abc import Hashable

import numpy as np

from jaxpoly._errors import warn
from jaxpoly._marginals.base import Tabulated
from jaxpoly._marginals.foreign import continuous, discrete
from jaxpoly._marginals.foreign.law import Law, probing
from jaxpoly._tables.affine import rescaled
from jaxpoly._tables.table import Table

_TOLERANCE = 1e-8
_MOST_CONFLICT = 1e-6
_REMEMBERED = 128
_RECENT: collections.OrderedDict[Hashable, Table] = collections.OrderedDict()
_RECENT_LOCK = threading.Lock()


def from_law(law: Law) -> Tabulated:
    """The marginal of a law, with the error that its own functions show."""
    with probing():
        if law.discrete:
            table, error = discrete.table_and_error(law)
            conflict = 0.0
        else:
            table = rescaled(_standard_table(law), law.loc, law.scale)
            error = continuous.fit_error(law, table)
            conflict = continuous.quantile_conflict(law)
    if conflict > _MOST_CONFLICT:
        warn(
            f"The `ppf` and the `cdf` of {law.name} differ by {conflict:.1e} in "
            "probability, and the `cdf` is followed. Correct one of them, or remove it."
        )
    if error > _TOLERANCE:
        warn(
            f"{law.name} is reproduced to {error:.1e} in probability, not to "
            f"{_TOLERANCE:.0e}. The limit is the accuracy of its own functions, or the "
            "spacing of floats where it has mass. If that matters, shift or rescale the variable, "
            "or use another family."
        )
    return Tabulated(table, np.asarray(error))


def _standard_table(law: Law) -> Table:
    """Laws that differ only in `loc` and `scale` share the work."""
    if not law.is_stock:
        return continuous.standard_table(law)
    table = _RECENT.get(law.identity) or continuous.standard_table(law)
    with _RECENT_LOCK:
        _RECENT[law.identity] = table
        _RECENT.move_to_end(law.identity)
        if len(_RECENT) > _REMEMBERED:
            _RECENT.popitem(last=False)
    return table
