"""Pictures of marginals, correlations and samples. They need the extra `plot`, but no display.

Each function returns a matplotlib `Figure`, which a notebook shows and `savefig` writes.

Example:
    >>> import io, jaxpoly as jp
    >>> jp.plot.marginal(jp.families.Gamma(2)).savefig(io.BytesIO(), format="png")
"""

from jaxpoly.plot._correlation import achieved_corr, corr_curve
from jaxpoly.plot._marginal import marginal
from jaxpoly.plot._overview import overview
from jaxpoly.plot._processes import autocorrelation, field, paths
from jaxpoly.plot._scatter import scatter_matrix

__all__ = [
    "achieved_corr",
    "autocorrelation",
    "corr_curve",
    "field",
    "marginal",
    "overview",
    "paths",
    "scatter_matrix",
]
