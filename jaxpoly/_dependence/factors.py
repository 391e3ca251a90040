"""Scores that share a few normal factors. Nothing here has size d²."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._dependence.base import Chosen, Correlations
from jaxpoly._dependence.gaussian import CONTRADICTION, Gaussian
from jaxpoly._dependence.independent import Independent
from jaxpoly._dependence.mixing import mix
from jaxpoly._labels import Names, as_names, as_table, axis_labels, positions, require_distinct
from jaxpoly._matrices.symmetric import ROUNDING
from jaxpoly._numerics.arrays import AnyArray, Flag, Flags, Indices, Reals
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
from jaxpoly._numerics.sizes import ceil_div, round_up
from jaxpoly._tables.affine import Shift

Loadings = Float[AnyArray, "d k"]

_MOST_MESSAGES = 1000  # variables up to which a traced check has a message for each
_SCALE = "They must sum to at most 1, the variance of its normal score: scale them down."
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
        array = _read_loadings(loadings)
        self.names = () if names is None else _factor_names(names, array.shape[1])
        columns = axis_labels(loadings, -1) or ()
        if self.names and set(columns) == set(self.names):
            array = array[:, np.array([columns.index(name) for name in self.names])]
        self.loadings = array
        self._labels = axis_labels(loadings, 0)


def _read_loadings(loadings: Any) -> Loadings:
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
    return array.reshape(len(array), -1).copy()  # the user's array may change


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
    """Each score is its loadings times the factors, plus noise of its own.

    The factors are the first normals, so that they get Sobol's best directions.
    """

    loadings: Float[Array, "d k"]
    own: Float[Array, " d"]  # the deviation of each variable's own noise
    exact: Loadings  # `loadings` again, in NumPy float64 where it is concrete
    names: Names = eqx.field(static=True, default=())  # of the factors, if they have any

    @staticmethod
    def of(loadings: Loadings, names: Names = ()) -> "LowRank":
        """From loadings whose squares sum to at most 1 in each row."""
        xp = namespace(loadings)
        variance = 1 - (loadings**2).sum(axis=1)
        has_noise = variance > 0
        # The inner `where` keeps the root's slope finite, and `0 *` lets NaN through.
        own = xp.where(has_noise, xp.sqrt(xp.where(has_noise, variance, 1)), 0 * variance)
        own = refuse_gradient(own, loadings, variance <= 0, _NO_GRADIENT)
        return LowRank(as_result(loadings), as_result(own), loadings, names)

    @staticmethod
    def checked(factors: Factors, names: Names, kind: str) -> "LowRank":
        """From a user's `Factors`, with the rows put in the order of `names`."""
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
        is_shared = loaded.sum(axis=0) > 1
        return (loaded & is_shared).any(axis=1)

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
        return _least_norm(self.exact, scores).normals

    def log_density(self, scores: Float[AnyArray, "d rows"]) -> Float[AnyArray, " rows"]:
        normals, log_volume = _least_norm(self.exact, scores)
        factors, noise = normals[: -self.size], normals[-self.size :]
        # |scores|² - |normals|², in a form that keeps its digits where the loadings are small.
        squares = ((scores - noise) * (scores + noise)).sum(axis=0) - (factors**2).sum(axis=0)
        return squares / 2 - log_volume

    def correlations(self, first: Indices, second: Indices) -> Correlations:
        shared = einsum("...k,...k->...", self.exact[first], self.exact[second])
        corr = namespace(self.exact).where(first == second, 1, shared)
        return Correlations(target=corr, normal=corr, achieved=corr)

    def notable_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Among the variables with the largest loadings."""
        count = int((2 * most) ** 0.5)  # so many variables make about `most` pairs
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

        exact = extended(self.exact, np.eye(count))
        own = extended(self.own, np.zeros(count))
        return LowRank(as_result(exact), as_result(own), exact)

    def given(self, fixed: Chosen, scores: Reals, free: np.ndarray) -> tuple[Gaussian, Shift]:
        """The known scores give the factors a mean and a precision, which the others inherit."""
        exact = as_numbers(self.exact)
        xp = namespace(exact, scores)
        known, others = exact[fixed], exact[free]
        normals = _least_norm(known, scores[:, None]).normals[:, 0]
        count = exact.shape[1]
        factors, noise = normals[:count], normals[count:]

        # A variable with no noise of its own must get its score from the factors.
        unexplained = abs(noise) * _own_deviation(known)
        contradicts = _is_noiseless(known) & (unexplained > np.finfo(exact.dtype).eps ** 0.3)
        centre = require(dot(others, factors), ~contradicts, CONTRADICTION)

        _, precision_root = _regression_qr(known)
        loadings = dot(others, xp.linalg.inv(precision_root))
        spread = xp.sqrt((loadings**2).sum(axis=1) + _own_deviation(others) ** 2)
        return LowRank.of(loadings / spread[:, None]), Shift(centre, spread)


def within_unit(loadings: Loadings, names: Names) -> Loadings:
    """Refuse a row whose squares sum to more than 1, and scale down one that rounding put there."""
    xp = namespace(loadings)
    squares = (loadings**2).sum(axis=1)
    holds = squares <= 1 + ROUNDING
    if xp is np:
        i = int(np.argmin(holds))
        message = f"The squares of the loadings of {names[i]!r} sum to {squares[i]:.7g}. {_SCALE}"
        loadings = require(loadings, holds, message)
    else:
        loadings = _require_in_groups(loadings, holds, names)
    return loadings / xp.sqrt(xp.where(squares > 1, squares, 1))[:, None]


def _require_in_groups(loadings: Loadings, holds: Flags, names: Names) -> Loadings:
    """Compiled code holds every message that it may give, so many variables share one."""
    group_size = ceil_div(len(names), _MOST_MESSAGES)
    or_next = f" (or one of the next {group_size - 1})" if group_size > 1 else ""
    messages = [
        f"The squares of the loadings of {name!r}{or_next} exceed 1. {_SCALE}"
        for name in names[::group_size]
    ]
    padding = round_up(len(names), group_size) - len(names)
    holds = namespace(holds).pad(holds, (0, padding), constant_values=True)
    return require_each(loadings, holds.reshape(-1, group_size).all(axis=1), messages)


def _least_deviation(loadings: Loadings) -> Any:
    """Noise that is no larger than this counts as none."""
    return np.finfo(loadings.dtype).eps ** 0.4


def _own_deviation(loadings: Loadings) -> Float[AnyArray, " d"]:
    """Of each variable's own noise. One with none keeps a little, so that it can be divided by."""
    xp = namespace(loadings)
    floor = 0.99 * _least_deviation(loadings) ** 2  # which still counts as none
    return xp.sqrt(xp.maximum(1 - (loadings**2).sum(axis=1), floor))


def _is_noiseless(loadings: Loadings) -> Bool[AnyArray, " d"]:
    return _own_deviation(loadings) <= _least_deviation(loadings)


def _regression_qr(loadings: Loadings) -> tuple[Loadings, Float[AnyArray, "k k"]]:
    """Q and R of the least squares that find the factors from scores; RᵀR is their precision."""
    xp = namespace(loadings)
    weighted = loadings / _own_deviation(loadings)[:, None]
    prior = xp.eye(loadings.shape[1])
    orthogonal, triangle = qr(xp.concatenate([weighted, prior]))
    return orthogonal[: len(loadings)], triangle


class _LeastNorm(NamedTuple):
    normals: Float[AnyArray, "width rows"]  # the factors, and then each variable's noise
    log_volume: Any  # half the log determinant of R_Z


@compiled_if_traced
def _least_norm(loadings: Loadings, scores: Float[AnyArray, "d rows"]) -> _LeastNorm:
    """The shortest normals that give these scores."""
    xp = namespace(loadings, scores)
    own = _own_deviation(loadings)
    orthogonal, triangle = _regression_qr(loadings)
    loaded = (loadings != 0).any(axis=1)[:, None]  # an infinite score elsewhere stays where it is
    projected = dot(orthogonal.T, xp.where(loaded, scores, 0) / own[:, None])
    factors = dot(xp.linalg.inv(triangle), projected)
    noise = (scores - xp.where(loaded, dot(loadings, factors), 0)) / own[:, None]
    log_volume = xp.log(own).sum() + xp.log(abs(xp.diagonal(triangle))).sum()
    return _LeastNorm(xp.concatenate([factors, noise]), log_volume)


@compiled_if_traced
def _is_singular(loadings: Loadings) -> Flag:
    """Whether the variables with no noise of their own outnumber the directions that they span."""
    xp = namespace(loadings)
    noiseless = xp.where(_is_noiseless(loadings)[:, None], loadings, 0)
    eigenvalues = xp.linalg.eigvalsh(dot(noiseless.T, noiseless))
    rank = (eigenvalues > np.finfo(loadings.dtype).eps ** 0.7).sum()
    return rank < noiseless.any(axis=1).sum()
