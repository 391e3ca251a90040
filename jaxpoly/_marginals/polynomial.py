"""The paper's model itself: X = Σ a_k Z^k on the whole line."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._marginals import turning
from jaxpoly._marginals.base import Marginal, checked, pending, table_of
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import Reals, Scalar
from jaxpoly._numerics.elementwise import apply, compiled
from jaxpoly._numerics.polynomials import dot, horner, power_to_hermite
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    if_concrete,
    namespace,
    standard_promotion,
)
from jaxpoly._tables import pieces
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.function import Tabulation
from jaxpoly._tables.series import TERMS
from jaxpoly._tables.table import NO_ENDS, Series, Table, is_falling

MOST_DEGREE = 40

# Quintics this narrow follow a polynomial of degree 19 to about 1e-11 of its size.
GRID = pieces.grid(16, 12)
_LARGEST = 1e30  # a high power outgrows float32 well inside a table's reach


class Polynomial(Marginal):
    """A polynomial in a standard normal. See `polynomial`."""

    _coefficients: Reals
    _error: Scalar = eqx.field(repr=False, default=0.0)
    _pending: dict[str, Any] = eqx.field(repr=False, default_factory=dict)

    @property
    def coefficients(self) -> Float[Array, " terms"]:
        """The paper's a_k, lowest power first."""
        return as_result(checked(self._coefficients, self))

    @property
    def degree(self) -> int:
        return self._coefficients.shape[-1] - 1

    def _fit_error(self) -> Scalar:
        return self._error

    def _tabulate(self) -> Tabulation:
        return Tabulation(dataclasses.replace(self._as_table(), smooth=True), self._pending)

    def _as_table(self) -> Table:
        a = self._coefficients
        is_concrete = namespace(a) is np
        series = self._series()
        edges = GRID.astype(a.dtype)
        if is_concrete and series.std == 0:  # a constant is one point mass
            rows = pieces.rows(edges[:1], edges[-1:], a[None, :1])
            return assemble(rows, NO_ENDS, a[[0, 0]], series=series, has_atoms=True)

        left, right = edges[:-1], edges[1:]
        reach = _LARGEST ** (1 / max(self.degree, 1))
        z = np.clip(pieces.points(left, right), -reach, reach)
        values = horner(a, z) + np.zeros_like(z)  # of degree 0, it would be one number
        rows = pieces.rows(left, right, pieces.interpolate(values))
        may_turn = not is_concrete or bool(is_falling(rows, NO_ENDS).any())
        return assemble(rows, NO_ENDS, [-np.inf, np.inf], series=series, may_turn=may_turn)

    def _series(self) -> Series:
        """The mean, the standard deviation and the Hermite coefficients, all exact."""
        a = self._coefficients
        xp = namespace(a)
        hermite = dot(power_to_hermite(self.degree).astype(a.dtype), a)
        variance = xp.sum(hermite[1:] ** 2)
        is_constant = variance == 0
        std = xp.sqrt(xp.where(is_constant, 1, variance))
        standardised = xp.pad(hermite[1:] / std, (0, TERMS - self.degree))
        return Series(hermite[0], xp.where(is_constant, 0, std), standardised)

    @standard_promotion
    def from_normal(self, z: Any) -> Float[Array, "*batch"]:
        z = as_result(z)
        return horner(self.coefficients, z) + jnp.zeros_like(z)

    # A polynomial that turns takes a value more than once, and each time adds to its probability.
    # `to_normal` keeps to the rising stretch around the median.

    def _turns(self) -> bool:
        return if_concrete(lambda _: table_of(self).may_turn, self, otherwise=True)

    def _summed(self, function: Callable[..., Array], x: Any) -> Array:
        return compiled(function, self.coefficients, x)

    def cdf(self, x: Any) -> Float[Array, "*batch"]:
        return self._summed(turning.cdf, x) if self._turns() else super().cdf(x)

    def sf(self, x: Any) -> Float[Array, "*batch"]:
        return self._summed(turning.sf, x) if self._turns() else super().sf(x)

    def log_prob(self, x: Any) -> Float[Array, "*batch"]:
        return self._summed(turning.log_prob, x) if self._turns() else super().log_prob(x)

    def icdf(self, p: Any) -> Float[Array, "*batch"]:
        if not self._turns():
            return super().icdf(p)
        return self._summed(turning.at_score, apply(_score, (), p, keep_digits=True))

    def isf(self, q: Any) -> Float[Array, "*batch"]:
        if not self._turns():
            return super().isf(q)
        return self._summed(turning.at_score, -apply(_score, (), q, keep_digits=True))

    @property
    @standard_promotion
    def support(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        low, high = turning.support(self.coefficients) if self._turns() else super().support
        return low, high


def _score(_: Any, p: Reals) -> Reals:
    return normal.ndtri(p)


@standard_promotion
def polynomial(coefficients: Any) -> Polynomial:
    """The marginal X = Σ coefficients[k] · Z^k, exactly, whether or not it is monotone.

    Example:
        >>> import jaxpoly as jp
        >>> x = jp.polynomial([1, 2, 0, 0.1])
        >>> print(f"{x.from_normal(1.0):.1f} {x.mean:.1f}")
        3.1 1.0
    """
    a = as_numbers(coefficients)
    if a.ndim != 1 or not 1 <= len(a) <= MOST_DEGREE + 1:
        raise ValueError(
            f"`coefficients` must be a list of 1 to {MOST_DEGREE + 1} numbers, lowest power "
            f"first; got shape {a.shape}."
        )
    finite = {"The polynomial's coefficients must be finite.": namespace(a).isfinite(a)}
    return Polynomial(a.copy(), _pending=pending(finite))
