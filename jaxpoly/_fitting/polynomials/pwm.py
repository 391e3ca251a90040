"""Probability weighted moment matching: the paper's section 2.1."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxpoly._fitting.polynomials import safe_tails
from jaxpoly._fitting.polynomials.lmoment_basis import (
    MOST_DEGREE,
    coefficients_of,
    gauss_hermite,
    lmoments_of,
)
from jaxpoly._fitting.polynomials.sample_or_table import (
    Requirements,
    Source,
    carries,
    continuous,
    read_source,
)
from jaxpoly._marginals.base import Marginal
from jaxpoly._numerics import normal
from jaxpoly._numerics.checks import one_of, require, whole_number
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import as_result, namespace, standard_promotion
from jaxpoly._tables.table import Table

_FITTED = 3.1  # the z within which a distribution's moments hold the polynomial: p = 0.001


def pwm_matrix(degree: int) -> Float[Array, "terms terms"]:
    """The paper's matrix M[r, k] = E[Φ(Z)^r Z^k], by Gauss–Hermite quadrature.

    Example:
        >>> import jaxpoly as jp
        >>> print(f"{jp.pwm_matrix(1)[1, 1]:.4f}")
        0.2821
    """
    powers = np.arange(whole_number(degree, "degree") + 1)
    z, weights = gauss_hermite()
    return as_result(normal.ndtr(z) ** powers[:, None] * weights @ z[:, None] ** powers)


@standard_promotion
def pwm(source: Any, count: int) -> Float[Array, " count"]:
    """β_r = E[X F(X)^r] for r below `count`: of a distribution, or unbiased from a 1-D sample.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> print(*(f"{beta:.4f}" for beta in jp.pwm(stats.uniform(), 3)))
        0.5000 0.3333 0.2500
    """
    count = whole_number(count, "count", least=1)
    data, requirements = read_source(source)
    if not isinstance(data, Table) and len(data) < count:
        raise ValueError(
            f"{count} moments need at least {count} values; the sample has {len(data)}."
        )
    # p^r as a sum of shifted Legendre polynomials: all weights are positive, so nothing cancels.
    weights = np.zeros((count, count))
    for r in range(count):
        ratios = [1 / (r + 1), *((r - k) / (r + k + 2) for k in range(r))]
        weights[r, : r + 1] = np.cumprod(ratios) * (2 * np.arange(r + 1) + 1)
    lmoments = lmoments_of(data, count)
    betas = dot(weights.astype(lmoments.dtype), lmoments)
    for message, holds in (requirements | _has_mean(data)).items():
        betas = require(betas, holds, message)
    return as_result(betas)


@standard_promotion
def fit_pwm(source: Any, degree: int, *, tails: str = "safe") -> Marginal:
    """The polynomial whose first `degree + 1` probability weighted moments are the source's.

    Args:
        source: A distribution, or a 1-D sample. Samples carry a degree of about 3 to 9.
        degree: From 1 to 23.
        tails: `"raw"` is the paper's polynomial on the whole line, where it may turn or leave the
            support. `"safe"` is the same polynomial wherever it can be trusted, continued so that
            the map rises everywhere and stays inside the support.

    Returns:
        A marginal whose `coefficients` are the paper's a_k.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> share = jp.fit_pwm(stats.beta(2, 2), 11)
        >>> print(f"{share.coefficients[1]:.6f} {share.from_normal(9.0):.3f}")
        0.265961 1.000
    """
    degree = whole_number(degree, "degree", least=1, most=MOST_DEGREE)
    one_of(tails, "tails", safe_tails.TAILS)
    data, requirements = read_source(source)
    if isinstance(data, Table):
        requirements, reach = requirements | _has_mean(data) | continuous(data), _FITTED
    else:
        requirements |= carries(data, degree, "the sample")
        reach = -normal.ndtri(0.5 / len(data))
    a = coefficients_of(lmoments_of(data, degree + 1))
    return safe_tails.finish(a, data, np.array([-reach, reach]), tails, requirements)


def _has_mean(source: Source) -> Requirements:
    if not isinstance(source, Table):
        return {}
    message = (
        "The distribution has no finite mean, so it has no probability weighted moments. "
        "Use `marginal` or `fit_percentiles`."
    )
    return {message: namespace(source).isfinite(source.series.mean)}
