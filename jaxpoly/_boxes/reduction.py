"""From a copula, exact scores for some variables and intervals for others, to a `Box`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpoly._boxes.interval import affine, finite
from jaxpoly._boxes.steps import Box
from jaxpoly._dependence.base import Copula
from jaxpoly._matrices.regression import Regression
from jaxpoly._numerics.arrays import AnyArray, Matrix, Reals
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.meshes import on_any_mesh
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    compiled_if_traced,
    if_concrete,
    in_default_type,
    namespace,
)
from jaxpoly._numerics.student import StudentLaw, log_limit
from jaxpoly._tables.stack import Stack, each_variable
from jaxpoly._tables.table import Table

_T = TypeVar("_T")

# Among variables that depend on others.
MOST_INTERVALS = 100
MOST_EXACT = 2000

_HEADROOM = 6  # in the log of a t variable, for the arithmetic that is done on it

Block = Float[AnyArray, "_ _"]  # variables first
Columns = Int[np.ndarray, " _"]


class Reduced(NamedTuple):
    """A variable in the box is `centre + unit · G / s`."""

    box: Box
    centre: Block
    unit: Float[AnyArray, " rows"]


def linked(copula: Copula) -> Bool[np.ndarray, " d"]:
    """Which variables depend on others. A traced correlation links them even where it is 0."""
    return if_concrete(np.asarray, copula.linked, otherwise=np.ones(copula.size, bool))


def require_few(what: str, exact: Columns, ranged: Columns) -> None:
    """Refuse too many linked variables with exact values, or in intervals."""
    advice = "Take fewer with `select`. Variables that are independent of all others do not count."
    if len(ranged) > MOST_INTERVALS:
        raise ValueError(
            f"`{what}` holds {len(ranged):,} dependent variables to ranges or discrete values, and "
            f"the limit is {MOST_INTERVALS}. {advice}"
        )
    if len(exact) > MOST_EXACT:
        raise ValueError(
            f"`{what}` holds {len(exact):,} dependent continuous variables to values, and the "
            f"limit is {MOST_EXACT:,}. {advice}"
        )


def read_tables(
    function: Callable[[Table, Any], _T], tables: Stack, chosen: Columns, x: Block
) -> _T:
    """`each_variable` for the chosen ones, in the type of the draws, whose atoms it must hit."""
    dtype = jax.dtypes.canonicalize_dtype(float)

    def in_numpy(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            arguments = jax.tree.map(lambda a: np.asarray(a, dtype), arguments)
            found = _read(function, *arguments)
        return jax.tree.map(lambda a: a if a.dtype == bool else as_numbers(a), found)

    tables = tables.of_entries(chosen)
    found = if_concrete(in_numpy, tables, x, otherwise=None)
    return _compiled_read(function, tables, as_result(x)) if found is None else found


def _read(function: Callable[[Table, Any], _T], tables: Stack, x: Block) -> _T:
    return each_variable(tables, function, x)


@jax.jit(static_argnums=0)
def _compiled_read(function: Callable[[Table, Any], _T], tables: Stack, x: Block) -> _T:
    return on_any_mesh(lambda *args: _read(function, *args))(in_default_type(tables), x)


def law_of(copula: Copula) -> StudentLaw | None:
    """The t law of the copula's variates, or None if they are normal."""
    _, law = copula.normals_and_scale()
    return jax.tree.map(as_numbers, law)


def correlations(copula: Copula, first: Columns, second: Columns) -> Float[AnyArray, "_ _"]:
    """The block of the normal-space correlation matrix with these rows and columns."""
    return as_numbers(copula.normal_corr(first[:, None], second[None]))


@compiled_if_traced
def variates(law: StudentLaw | None, z: Reals) -> Reals:
    """What the copula's matrix correlates: the scores themselves, or their t variables."""
    if law is None or not z.size:
        return z
    xp = namespace(law, z)
    return xp.where(xp.isinf(z), z, law.variate(finite(z)).held)


def largest_variate(like: Reals) -> float:
    """The largest t variable that a box in this float type can work with."""
    return math.exp(log_limit(like) - _HEADROOM)


def within_reach(law: StudentLaw | None, low: Reals, high: Reals) -> Reals:
    """`low`, unless the nearer end of an interval of t is so large that its square may overflow."""
    if law is None:
        return low
    message = (
        "The values lie too far out in the tails for a t copula with this `df`. Float64, or a call "
        "outside `jit`, `grad` and `vmap`, reaches further."
    )
    limit = largest_variate(low)
    return require(low, ~((low > limit) | (high < -limit)), message)


@compiled_if_traced
def reduced(corr: Matrix, law: StudentLaw | None, exact: Block, low: Block, high: Block) -> Reduced:
    """The box of the variables in intervals, given the exact ones, which `corr` lists first."""
    xp = namespace(corr, law, exact, low, high)
    count = len(exact)
    regression = Regression.on(corr[:count, :count])
    across = corr[count:, :count]
    covariance = regression.residual(corr[count:, count:], across)
    centre = dot(regression.weights(across), exact)

    if law is None:
        df = None
        unit = xp.ones(low.shape[1])
    else:  # each exact value adds a degree of freedom, and tells of the scale
        # Past this, floats cannot tell the scale from 1.
        most_df = 1 / np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
        prior_df = xp.minimum(law.df, most_df)
        df = prior_df + count
        unit = xp.sqrt((prior_df + regression.distance(exact)) / df)

    low = affine(low, 1 / unit, centre / unit)
    high = affine(high, 1 / unit, centre / unit)
    return Reduced(Box(covariance, low.T, high.T, df), centre, unit)
