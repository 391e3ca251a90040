"""The paper's section 3 as functions: the ρ polynomial, its bounds, and its roots."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxpoly._labels import Names
from jaxpoly._marginals.convert import marginals_of
from jaxpoly._marginals.distinct import variables_of
from jaxpoly._marginals.polynomial import Polynomial
from jaxpoly._matching import matrices
from jaxpoly._matching.all_pairs import AllPairs
from jaxpoly._matching.kinds import kind_of
from jaxpoly._matching.match import require_met
from jaxpoly._matching.measure import Measure
from jaxpoly._matrices import target
from jaxpoly._numerics.arrays import Matrix
from jaxpoly._numerics.checks import on_failure
from jaxpoly._numerics.precision import as_result, namespace, standard_promotion
from jaxpoly._vector.inputs import named_marginals

Result = Float[Array, "d d"]


class Problem(NamedTuple):
    """A user's marginals and matrix, read and checked."""

    names: Names
    measure: Measure
    matrix: Matrix  # it carries the checks on traced marginals, so a result must depend on it


def read_problem(
    marginals: Any, corr: Any, kind: str, what: str = "`corr`", *, df: Any = None
) -> Problem:
    """Reads the arguments that these functions share. Messages call the matrix `what`."""
    chosen = kind_of(kind, df)
    given = target.read(corr, what)
    names, converted = named_marginals(marginals, given)
    matrix = target.checked(given, names)
    variables = variables_of(converted, names)
    matrix = chosen.require_defined(variables, matrix)
    return Problem(names, chosen.measure(variables), matrix)


@standard_promotion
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
    marginals = marginals_of([x, y], ("x", "y"))
    variables = variables_of(marginals, ("x", "y"))
    # A factor of 1, which carries the check that both have a variance.
    checked_one = kind_of("pearson").require_defined(variables, np.ones((2, 2)))[0, 1]
    first, second = (variables.tables[i].series for i in variables.which)
    xp = namespace(first, second)
    constant = xp.reshape(first.mean * second.mean, 1)
    higher = first.std * second.std * first.hermite * second.hermite
    coefficients = xp.concatenate([constant, higher]) * checked_one
    degrees = [marginal.degree for marginal in marginals if isinstance(marginal, Polynomial)]
    if len(degrees) == len(marginals):
        coefficients = coefficients[: max(degrees) + 1]
    return as_result(coefficients)


@standard_promotion
def corr_bounds(marginals: Any, *, kind: str = "pearson", df: Any = None) -> tuple[Result, Result]:
    """The least and the greatest correlation that each pair can have, as two (d, d) matrices.

    For increasing marginals they are the same for every copula, and so for every `df`.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> lower, upper = jp.corr_bounds([stats.lognorm(1), stats.lognorm(1)])
        >>> print(f"{lower[0, 1]:.4f} {upper[0, 1]:.4f}")
        -0.3679 1.0000
    """
    problem = read_problem(marginals, 1.0, kind, df=df)
    lower, upper = matrices.bounds(problem.measure)
    checked_ones = problem.matrix
    return as_result(lower * checked_ones), as_result(upper * checked_ones)


@standard_promotion
def normal_corr(
    marginals: Any, corr: Any, *, kind: str = "pearson", throw: bool = True, df: Any = None
) -> Result:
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
    with on_failure(throw=throw):
        names, measure, wanted = read_problem(marginals, corr, kind, df=df)
        solution = matrices.matched_leanly(measure, wanted, names)
        return as_result(require_met(AllPairs(names, kind), measure, wanted, solution))


@standard_promotion
def implied_corr(
    marginals: Any, normal_corr: Any, *, kind: str = "pearson", df: Any = None
) -> Result:
    """The correlation of X, of this `kind`, when the normals have the correlation `normal_corr`.

    With `df`, the copula is Student's t, and `normal_corr` is its own matrix.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> print(f"{jp.implied_corr([stats.lognorm(1), stats.lognorm(1)], 0.5)[0, 1]:.5f}")
        0.37754
    """
    problem = read_problem(marginals, normal_corr, kind, "`normal_corr`", df=df)
    return as_result(matrices.implied(problem.measure, problem.matrix))
