"""The paper's section 3 as functions: the ρ polynomial, its bounds, and its roots."""

from typing import Any

from jaxtyping import Array, Float

from jaxpoly._correlation import matching
from jaxpoly._correlation.infeasible import require_met
from jaxpoly._correlation.inputs import read
from jaxpoly._marginals.polynomial import Polynomial
from jaxpoly._numerics.precision import as_result, namespace

Matrix = Float[Array, "d d"]


def corr_polynomial(x: Any, y: Any) -> Float[Array, " terms"]:
    """The coefficients `b` of E[XY] = Σ b[i] ρz^i.

    For two raw polynomials these are the paper's b_i, up to the greater degree. Otherwise they are
    the first 129 terms of the Hermite series.

    Example:
        >>> import jaxpoly as jp
        >>> square = jp.polynomial([0, 0, 1])
        >>> jp.corr_polynomial(square, square).round(5).tolist()
        [1.0, 0.0, 2.0]
    """
    inputs = read({"x": x, "y": y}, 1.0, "pearson")
    first, second = (table.series for table in inputs.tables)
    xp = namespace(first, second)
    higher = first.std * second.std * first.hermite * second.hermite
    b = xp.concatenate([xp.reshape(first.mean * second.mean, 1), higher])
    b = b * inputs.matrix[0, 1]  # 1, and carries the checks on traced marginals
    raw = [m.degree for m in inputs.marginals if isinstance(m, Polynomial)]
    return as_result(b[: max(raw) + 1] if len(raw) == 2 else b)


def corr_bounds(marginals: Any, *, kind: str = "pearson") -> tuple[Matrix, Matrix]:
    """The least and the greatest correlation that each pair can have, as two (d, d) matrices.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> lower, upper = jp.corr_bounds([stats.lognorm(1), stats.lognorm(1)])
        >>> print(f"{lower[0, 1]:.4f} {upper[0, 1]:.4f}")
        -0.3679 1.0000
    """
    inputs = read(marginals, 1.0, kind)
    lower, upper = matching.bounds(inputs.variables, inputs.names)
    # The matrix is all ones, and carries the checks on traced marginals.
    return as_result(lower * inputs.matrix), as_result(upper * inputs.matrix)


def normal_corr(marginals: Any, corr: Any, *, kind: str = "pearson", throw: bool = True) -> Matrix:
    """R_Z: for each pair, the correlation of the normals that gives it the target `corr`.

    The result is not repaired, so it may be indefinite. Arguments are as for `RandomVector`.

    Raises:
        InfeasibleCorrelationError: If a pair's target is outside its attainable range.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> print(f"{jp.normal_corr([stats.lognorm(1), stats.lognorm(1)], 0.5)[0, 1]:.5f}")
        0.62011
    """
    names, _, _, variables, target = read(marginals, corr, kind, throw=throw)
    normal, met = matching.match(variables, names, target, throw=throw)
    return as_result(require_met(normal, met, target, variables, names, throw=throw))


def implied_corr(marginals: Any, normal_corr: Any, *, kind: str = "pearson") -> Matrix:
    """The correlation of X, of this `kind`, when the normals have the correlation `normal_corr`.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> print(f"{jp.implied_corr([stats.lognorm(1), stats.lognorm(1)], 0.5)[0, 1]:.5f}")
        0.37754
    """
    inputs = read(marginals, normal_corr, kind, "`normal_corr`")
    return as_result(matching.implied(inputs.variables, inputs.names, inputs.matrix))
