"""Scores that share a few normal factors. Nothing here has size d²."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._dependence.base import Chosen, Correlations
from jaxpoly._dependence.gaussian import CONTRADICTION, Gaussian
from jaxpoly._dependence.independent import Independent
from jaxpoly._dependence.mixing import mix
from jaxpoly._labels import Names, as_names, as_table, axis_labels, positions, require_distinct
from jaxpoly._matrices.symmetric import ROUNDING
from jaxpoly._numerics.arrays import AnyArray, Flag, Indices, Reals
from jaxpoly._numerics.checks import refuse_gradient, require, require_each
from jaxpoly._numerics.linear import qr
from jaxpoly._numerics.polynomials import dot, einsum
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    compiled_if_traced,
    namespace,
    stop_gradient,
)
from jaxpoly._tables.affine import Shift

Loadings = Float[AnyArray, "d k"]

_MOST_NAMED = 1000  # variables up to which a traced check has a message for each
_NO_GRADIENT = (
    "The squares of a variable's loadings sum to 1, and its draws have no bounded derivative "
    "there. Leave it a little variance of its own, for example with `0.999 * loadings`."
)


class Factors(eqx.Module):
    """A correlation given by loadings on a few independent normal factors, for very many variables.

    Variable i has the normal score `loadings[i] @ factors`, plus noise of its own that brings the
    variance to 1. Pass it as the `corr` of a `RandomVector`, with `kind="normal"`. Time and memory
    grow as d·k, up to 2,000,000 variables.

    Args:
        loadings: A (d, k) array, or a (d,) one for a single factor. The squares in a row may sum
            to at most 1. Rows with labels, as in a DataFrame, are aligned by name.
        names: A name for each factor, so that `given`, `probability` and `condition` can take it
            as they take a variable. A factor is a standard normal.

    Example:
        >>> import jaxpoly as jp, numpy as np
        >>> from scipy import stats
        >>> economy = jp.Factors(np.full((10_000, 1), 0.5))
        >>> defaults = jp.RandomVector([stats.bernoulli(0.01)] * 10_000, economy, kind="normal")
        >>> print(defaults.sample(0, 16).shape, defaults.select([0, 9999]).corr[0, 1])
        (16, 10000) 0.25
    """

    loadings: Loadings
    names: Names = eqx.field(static=True)
    _labels: Names | None = eqx.field(static=True, repr=False)

    def __init__(self, loadings: Any, names: Iterable[Hashable] | None = None):
        loadings = as_table(loadings)
        try:
            array = as_numbers(loadings)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`loadings` must be an array of numbers ({error}). In a DataFrame, put the names "
                "of the variables in the index."
            ) from error
        if array.ndim not in (1, 2) or array.size == 0:
            raise ValueError(
                "`loadings` must have a row for each variable and a column for each factor; got "
                f"shape {array.shape}."
            )
        array = array.reshape(len(array), -1).copy()  # the user's array may change
        self.names = () if names is None else _factor_names(names, array.shape[1])
        columns = axis_labels(loadings, -1) or ()
        if self.names and set(columns) == set(self.names):
            array = array[:, np.array([columns.index(name) for name in self.names])]
        self.loadings = array
        self._labels = axis_labels(loadings, 0)


def _factor_names(names: Iterable[Hashable], count: int) -> Names:
    names = as_names([names] if isinstance(names, str) else names)
    require_distinct(names, "`names`")
    if len(names) != count:
        raise ValueError(
            f"`names` has {len(names)} entries, but `loadings` has {count} columns. Give a name "
            "for each factor."
        )
    return names


class LowRank(Gaussian):
    """The shared normals come first, so that they get Sobol's best directions."""

    loadings: Float[Array, "d k"]
    own: Float[Array, " d"]  # the deviation of each variable's own noise
    exact: Loadings  # NumPy float64 where it is concrete
    names: Names = eqx.field(static=True, default=())  # of the factors, if they have any

    @staticmethod
    def of(loadings: Loadings, names: Names = ()) -> "LowRank":
        xp, left = namespace(loadings), 1 - (loadings**2).sum(axis=1)
        own = xp.where(left > 0, xp.sqrt(xp.where(left > 0, left, 1)), 0 * left)
        own = refuse_gradient(own, loadings, left <= 0, _NO_GRADIENT)
        return LowRank(as_result(loadings), as_result(own), loadings, names)

    @staticmethod
    def checked(factors: Factors, names: Names, kind: str) -> "LowRank":
        if kind != "normal":
            raise ValueError(
                f'`Factors` needs kind="normal", not {kind!r}: loadings belong to the normal '
                "scores, and few factors there are not few factors in the values."
            )
        loadings = as_numbers(factors.loadings)
        if factors._labels and (order := positions(factors._labels, names, "`loadings`")):
            loadings = loadings[np.array(order)]
        if len(loadings) != len(names):
            raise ValueError(
                f"`loadings` has {len(loadings):,} rows, but there are {len(names):,} marginals. "
                "Give a row for each variable, and a column for each factor."
            )
        if shared := [name for name in factors.names if name in names]:
            raise ValueError(f"{shared[0]!r} names both a factor and a variable. Rename one.")
        return LowRank.of(within_unit(loadings, names), factors.names)

    @property
    def size(self) -> int:
        return self.loadings.shape[-2]

    @property
    def width(self) -> int:
        return self.size + self.loadings.shape[-1]

    @property
    def linked(self) -> Bool[AnyArray, " d"]:
        loaded = self.exact != 0
        return (loaded & (loaded.sum(axis=0) > 1)).any(axis=1)

    @property
    def singular(self) -> Flag:
        return _is_singular(stop_gradient(self.exact))

    def mix(self, normals: Float[Array, "width rows"]) -> Float[Array, "d rows"]:
        k = self.loadings.shape[1]
        return mix(self.loadings, normals[:k]) + self.own[:, None] * normals[k:]

    def for_kernel(self) -> "LowRank":
        return dataclasses.replace(self, exact=None)

    def kernel_stages(self) -> dict[str, tuple[Array, ...]]:
        return {"mixing": (self.loadings, self.own)}

    def unmix(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, "width rows"]:
        return _shortest(self.exact, scores)[0]

    def log_density(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        normals, log_volume = _shortest(self.exact, scores)
        shared, own = normals[: -self.size], normals[-self.size :]
        squares = ((scores - own) * (scores + own)).sum(axis=0) - (shared**2).sum(axis=0)
        return squares / 2 - log_volume

    def correlations(self, first: Indices, second: Indices) -> Correlations:
        xp, rows, columns = namespace(self.exact), self.exact[first], self.exact[second]
        shared = einsum("...k,...k->...", rows, columns)
        return Correlations(*[xp.where(first == second, 1, shared)] * 3)

    def notable_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Among the variables with the largest loadings."""
        count = int((2 * most) ** 0.5)
        chosen = np.sort(np.argsort(np.asarray(self.own), kind="stable")[:count])
        first, second = np.triu_indices(len(chosen), 1)
        return chosen[first], chosen[second]

    def one_to_one(self) -> Independent:
        return Independent(self.size)

    def selected(self, chosen: Chosen) -> "LowRank":
        return LowRank.of(as_numbers(self.exact)[chosen], self.names)

    @property
    def factor_names(self) -> Names:
        return self.names

    def with_factors(self) -> "LowRank":
        """A factor is a variable that loads on that factor alone, and has no noise of its own."""
        count = self.loadings.shape[1]

        def extended(field: AnyArray, rows: np.ndarray) -> AnyArray:
            field = as_numbers(field)
            return namespace(field).concatenate([field, rows])

        exact, own = extended(self.exact, np.eye(count)), extended(self.own, np.zeros(count))
        return LowRank(as_result(exact), as_result(own), exact)

    def given(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> tuple[Gaussian, Shift]:
        exact = as_numbers(self.exact)
        xp, eps, k = namespace(exact, scores), np.finfo(exact.dtype).eps, exact.shape[1]
        known, rest = exact[fixed], exact[free]
        normals = _shortest(known, scores[:, None])[0][:, 0]
        consistent = ~(abs(normals[k:]) * _own(known) > eps**0.3) | (_own(known) > eps**0.4)
        centre = require(dot(rest, normals[:k]), consistent, CONTRADICTION)
        loadings = dot(rest, xp.linalg.inv(_triangle(known)[1]))
        spread = xp.sqrt((loadings**2).sum(axis=1) + _own(rest) ** 2)
        return LowRank.of(loadings / spread[:, None]), Shift(centre, spread)


def within_unit(loadings: Loadings, names: Names) -> Loadings:
    """Refuse a row whose squares sum to more than 1, and scale down one that rounding put there."""
    xp, squares = namespace(loadings), (loadings**2).sum(axis=1)
    holds = squares <= 1 + ROUNDING
    advice = "They must sum to at most 1, the variance of its normal score: scale them down."

    def first_fault() -> str:
        i = int(np.argmin(holds))
        return f"The squares of the loadings of {names[i]!r} sum to {squares[i]:.7g}. {advice}"

    if xp is np:
        loadings = require(loadings, holds, first_fault())
    else:
        # Compiled code holds every message that it may give, so many variables share one.
        step = -(-len(names) // _MOST_NAMED)
        group = f" (or one of the next {step - 1})" * (step > 1)
        subjects = (f"{name!r}{group}" for name in names[::step])
        messages = [f"The squares of the loadings of {x} exceed 1. {advice}" for x in subjects]
        holds = xp.pad(holds, (0, -len(names) % step), constant_values=True)
        loadings = require_each(loadings, holds.reshape(-1, step).all(axis=1), messages)
    return loadings / xp.sqrt(xp.where(squares > 1, squares, 1))[:, None]


def _own(loadings: Loadings) -> Float[AnyArray, " d"]:
    """A variable with no noise of its own keeps a sliver, so that it can be divided by."""
    xp, eps = namespace(loadings), np.finfo(loadings.dtype).eps
    return xp.sqrt(xp.maximum(1 - (loadings**2).sum(axis=1), 0.99 * eps**0.8))


def _triangle(loadings: Loadings) -> tuple[Loadings, Float[AnyArray, "k k"]]:
    """The QR factors of least squares for the shared normals; RᵀR is their precision."""
    xp = namespace(loadings)
    design = xp.concatenate([loadings / _own(loadings)[:, None], xp.eye(loadings.shape[1])])
    orthogonal, triangle = qr(design)
    return orthogonal[: len(loadings)], triangle


@compiled_if_traced
def _shortest(
    loadings: Loadings, scores: Float[AnyArray, "d rows"]
) -> tuple[Float[AnyArray, "width rows"], Reals]:
    """The shortest normals that give these scores, and half the log determinant of R_Z."""
    xp, own = namespace(loadings, scores), _own(loadings)
    orthogonal, triangle = _triangle(loadings)
    loaded = (loadings != 0).any(axis=1)[:, None]  # an infinite score elsewhere stays where it is
    pull = dot(orthogonal.T, xp.where(loaded, scores, 0) / own[:, None])
    shared = dot(xp.linalg.inv(triangle), pull)
    rest = (scores - xp.where(loaded, dot(loadings, shared), 0)) / own[:, None]
    log_volume = xp.log(own).sum() + xp.log(abs(xp.diagonal(triangle))).sum()
    return xp.concatenate([shared, rest]), log_volume


@compiled_if_traced
def _is_singular(loadings: Loadings) -> Flag:
    """Whether the variables with no noise of their own outnumber the directions that they span."""
    xp, eps = namespace(loadings), np.finfo(loadings.dtype).eps
    tight = xp.where((_own(loadings) <= eps**0.4)[:, None], loadings, 0)
    rank = (xp.linalg.eigvalsh(dot(tight.T, tight)) > eps**0.7).sum()
    return rank < tight.any(axis=1).sum()
