"""Percentile matching by least squares: the paper's section 2.2."""

from typing import Any

import numpy as np

from jaxpoly._fitting.polynomials import safe_tails
from jaxpoly._fitting.polynomials.sample_or_table import carries, continuous, read_source
from jaxpoly._marginals.base import Marginal
from jaxpoly._marginals.polynomial import MOST_DEGREE
from jaxpoly._numerics import normal
from jaxpoly._numerics.checks import one_of, refuse_traced, show, whole_number
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import standard_promotion
from jaxpoly._tables.table import Table, evaluate


@standard_promotion
def fit_percentiles(
    source: Any, degree: int = 19, *, alpha: float = 1e-4, probs: Any = None, tails: str = "safe"
) -> Marginal:
    """The polynomial that best fits the source's percentiles, in the least-squares sense.

    Args:
        source: A distribution, or a 1-D sample, which must be large for a high degree.
        degree: Less than the number of points.
        alpha: The paper's 45 points are spread evenly: 14 over [alpha, 0.01), 16 over
            [0.01, 0.99) and 15 over [0.99, 1 - alpha].
        probs: Probabilities to use instead of those 45.
        tails: `"safe"` or `"raw"`, as for `fit_pwm`.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> from scipy import stats
        >>> x = jp.fit_percentiles(stats.lognorm(1), 11, probs=np.linspace(0.001, 0.999, 17))
        >>> print(*(f"{a:.4f}" for a in x.coefficients[:4]))
        1.0000 1.0000 0.5000 0.1667
    """
    degree = whole_number(degree, "degree", least=1, most=MOST_DEGREE)
    one_of(tails, "tails", safe_tails.TAILS)
    points = _points(alpha, probs)
    carries_degree = carries(points, degree, "`probs`")
    z = normal.ndtri(points)
    data, requirements = read_source(source)
    fitted = z[[0, -1]]
    if isinstance(data, Table):
        x = evaluate(data, z.astype(data.pieces.dtype))
        requirements |= continuous(data)
    else:
        requirements |= carries(data, degree, "the sample")
        position = points * (len(data) - 1)
        below = position.astype(int)
        share = (position - below).astype(data.dtype)
        x = data[below] + share * (data[below + 1] - data[below])
        where = f"a sample of {len(data)}, at these percentiles,"
        requirements |= carries(data[np.round(position).astype(int)], degree, where)
        fitted = np.clip(fitted, normal.ndtri(0.5 / len(data)), -normal.ndtri(0.5 / len(data)))
    middle = x[len(x) // 2]
    solver, to_powers = (matrix.astype(x.dtype) for matrix in _least_squares(z, degree))
    a = dot(to_powers, dot(solver, x - middle)) + middle * (np.arange(degree + 1) == 0)
    return safe_tails.finish(a, data, fitted, tails, carries_degree | requirements)


def _points(alpha: float, probs: Any) -> np.ndarray:
    refuse_traced(
        (alpha, probs), "`alpha` and `probs` cannot be traced: give them as plain numbers."
    )
    if probs is None:
        if not 0 < alpha < 0.01:
            raise ValueError(f"`alpha` must lie between 0 and 0.01; got {alpha}.")
        lower = np.linspace(alpha, 0.01, 14, endpoint=False)
        middle = np.linspace(0.01, 0.99, 16, endpoint=False)
        return np.concatenate([lower, middle, np.linspace(0.99, 1 - alpha, 15)])
    points = np.asarray(probs, dtype=np.float64)
    if points.ndim != 1 or not np.all((points > 0) & (points < 1)):
        raise ValueError(
            f"`probs` must be a list of probabilities strictly between 0 and 1; got {show(points)}."
        )
    return np.sort(points)


def _least_squares(z: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """From values to Chebyshev coefficients, a well-conditioned fit, and from those to powers."""
    domain = z[[0, -1]]
    basis = [np.polynomial.Chebyshev.basis(k, domain) for k in range(degree + 1)]
    powers = (term.convert(kind=np.polynomial.Polynomial).coef for term in basis)
    to_powers = np.stack([np.pad(coef, (0, degree + 1 - len(coef))) for coef in powers], axis=1)
    return np.linalg.pinv(np.stack([term(z) for term in basis], axis=1)), to_powers
