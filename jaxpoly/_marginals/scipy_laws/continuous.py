"""The table of a continuous SciPy distribution."""

from collections.abc import Sequence

import numpy as np

from jaxpoly._marginals.scipy_laws.law import Law
from jaxpoly._marginals.scipy_laws.quantile import CheckedQuantile
from jaxpoly._numerics import normal
from jaxpoly._tables import adaptive
from jaxpoly._tables.table import Table, evaluate


def standard_table(law: Law, edges: Sequence[float] | np.ndarray = ()) -> Table:
    """The table before `loc` and `scale`, with these `edges` among its own."""
    with np.errstate(all="ignore"):
        quantile = CheckedQuantile(law)
        kinks = () if law.kinks is None else normal.score(law.cdf(law.kinks), law.sf(law.kinks))
        return adaptive.tabulate(quantile, law.support, np.r_[kinks, edges])


def fit_error(law: Law, table: Table) -> float:
    """The largest |F(g(z)) - Φ(z)| on a grid, by SciPy's own `cdf`, for the finished table."""
    count = 601 if law.quick_cdf else min(law.budget // 8, 401)
    z = np.linspace(-8.0, 8.0, count) + 0.0037
    with np.errstate(all="ignore"):
        x = (evaluate(table, z) - law.loc) / law.scale
    errors = abs(law.cdf(x) - normal.ndtr(z))
    return float(errors[np.isfinite(errors)].max(initial=0)) if np.isfinite(errors).any() else 1.0
