"""Draws of a whole vector, given values or ranges for some of its variables.

The given variables are drawn inside their box. An unconditional draw of all the variables is then
moved by its regression on them, so that no conditional matrix is ever formed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpoly._boxes import reduction, rejection
from jaxpoly._boxes.conditions import Conditions, Ends
from jaxpoly._boxes.interval import Interval, finite, moved, widened
from jaxpoly._boxes.reduction import Block, Columns
from jaxpoly._boxes.steps import Box
from jaxpoly._dependence.base import Copula
from jaxpoly._dependence.gaussian import Shift
from jaxpoly._errors import listed, warn
from jaxpoly._labels import Names
from jaxpoly._matrices.factor import pseudo_inverse
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Reals
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.loops import scan
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import (
    as_numbers,
    as_result,
    frozen,
    namespace,
    runs_now,
)
from jaxpoly._numerics.student import StudentLaw, Variate
from jaxpoly._sampling.engine import block_rows, in_default_type
from jaxpoly._sampling.gradients import watched
from jaxpoly._tables.stack import Stack, map_anywhere
from jaxpoly._tables.table import evaluate

_BLOCK = 2**15  # values
# Values, times the tables that they pass: NumPy looks up so many sooner than JAX compiles.
_IN_NUMPY = 2**21
_MOST_WEIGHTS = 2**26


class _Plan(NamedTuple):
    """What turns an unconditional draw into a conditional one."""

    law: StudentLaw | None
    shift: Shift | None
    tied: Int[AnyArray, " tied"]  # given variables that depend on others
    weights: Float[AnyArray, "d tied"]  # of the regression on them
    alone: Int[AnyArray, " alone"]  # the other given variables
    alone_ends: Float[AnyArray, "alone 2"]
    source: Int[AnyArray, " d"]  # each variable's row, when those of `alone` follow all d
    scores: Float[AnyArray, "d 2"]  # limits, which only rounding would pass
    values: Float[AnyArray, "d 2"]


def sample(
    tables: Stack,
    copula: Copula,
    shift: Shift | None,
    names: Names,
    conditions: Conditions,
    has_atoms: Bool[np.ndarray, " given"],
    key: AnyArray,
    n: int,
) -> Float[AnyArray, "n d"]:
    d, (columns, is_value, values, scores) = len(names), conditions
    is_tied, is_exact = reduction.linked(copula)[columns], is_value & ~has_atoms
    exact, ranged = columns[is_tied & is_exact], columns[is_tied & ~is_exact]
    tied, alone, law = np.r_[exact, ranged], columns[~is_tied], reduction.law_of(copula)
    reduction.require_few("given", exact, ranged)
    if d * len(tied) > _MOST_WEIGHTS:
        raise ValueError(
            f"With {d:,} variables, `given` takes at most {_MOST_WEIGHTS // d:,} that depend on "
            f"others, not {len(tied):,}. Give the values of continuous ones to `condition` first."
        )
    shift = jax.tree.map(as_numbers, shift)
    scores, values = _for_all(scores, columns, d), _for_all(values, columns, d)
    standard = scores
    if shift is not None:
        standard = moved(scores, 1 / shift.spread[:, None], (shift.centre / shift.spread)[:, None])
    corr = reduction.correlations(copula, np.arange(d), tied)
    source = np.arange(d)
    source[alone] = d + np.arange(len(alone))
    weights = dot(corr, pseudo_inverse(corr[tied]))
    plan = _Plan(law, shift, tied, weights, alone, standard[alone], source, _inset(scores), values)

    now = runs_now(plan, corr, tables, key)
    if not now:  # so that everything from here on is JAX's
        plan, corr, standard = jax.tree.map(jnp.asarray, (plan, corr, standard))
    rows = block_rows(copula.width, _BLOCK)
    rows = rows if now else min(rows, n)
    named = listed([names[i] for i in np.sort(tied)], 12)
    held = _tied(corr[tied], plan.law, standard[tied], len(exact), key, n, named)
    if tables.has_jumps:
        plan, held = watched((plan, held), _warn_of_jumps)
    gaussian = copula.normals_and_scale()[0]
    by_numpy = now and n * d * min(len(tables.span), d) ** 0.5 <= _IN_NUMPY
    return (_filled if now else _compiled_filled)(tables, gaussian, plan, held, key, rows, by_numpy)


def _for_all(ends: Ends, columns: Columns, d: int) -> Float[AnyArray, "d 2"]:
    row = np.full(d, len(columns))
    row[columns] = np.arange(len(columns))
    return namespace(ends).vstack([ends, np.array([-np.inf, np.inf])])[row]


def _inset(scores: Float[AnyArray, "d 2"]) -> Float[AnyArray, "d 2"]:
    """A score on the very end of its interval might belong to the next discrete value."""
    eps = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
    return scores + 2 * eps * frozen(abs(finite(scores)) + eps) * np.array([1.0, -1.0])


def _tied(
    corr: Reals,
    law: StudentLaw | None,
    scores: Ends,
    count: int,
    key: AnyArray,
    n: int,
    named: str,
) -> Block:
    """Draws of the tied variates, of which `count` are exact; and last, a row of their scales."""
    xp, true = namespace(corr, scores), reduction.variates(law, scores)
    low = reduction.within_reach(law, true[:, :1], true[:, 1:])
    at, among = low[:count], corr[:count, :count]
    restored = dot(among, pseudo_inverse(among))
    agree = abs(dot(restored, at) - at) <= np.finfo(at.dtype).eps ** 0.3 * (1 + abs(at))
    if law is not None:  # a value that repeats another would count as a degree of freedom
        agree &= xp.trace(restored) > count - 0.5
    message = (
        f"The conditions on {named} have probability 0: some of these variables are perfectly "
        "dependent. Give a value for one of them only."
    )
    at = require(at, agree, message)

    ends = low[count:], true[count:, 1:]
    wide = _widened(*ends)
    box, centre, unit = reduction.reduced(corr, law, at, *wide)
    box = box._replace(low=box.low[0], high=box.high[0])
    if count == len(corr):  # a box with nothing to hold still gives the scale
        box = Box(xp.ones((1, 1)), xp.full(1, -np.inf), xp.full(1, np.inf), box.df)
    drawn = rejection.inside(box, key, n)
    inside = _narrowed(centre + unit * drawn.ratios[: len(centre)], *ends)
    message = (
        f"The conditions on {named} together have probability 0, or are met by fewer than 1 in "
        f"{rejection.RAREST:,} proposals. Some of these variables are perfectly dependent, or "
        "nearly so, or they are very many. Widen the ranges, or give fewer."
    )
    held = xp.vstack([xp.broadcast_to(at, (count, n)), inside, unit / drawn.scale])
    return require(held, drawn.found, message)


def _widened(low: Reals, high: Reals) -> tuple[Reals, Reals]:
    """As `widened`, in proportion to the size of the ends, which for a t variable has no limit."""
    size = frozen(namespace(low).maximum(abs(finite(low)) / 8, 1))
    wide_low, wide_high = widened(moved(low, 1 / size), moved(high, 1 / size))
    return moved(wide_low, size), moved(wide_high, size)


def _narrowed(drawn: Reals, low: Reals, high: Reals) -> Reals:
    """From the widened interval back to the true one."""
    xp, (wide_low, wide_high) = namespace(drawn, low), map(finite, _widened(low, high))
    closed = xp.isfinite(high - low)
    ratio = (finite(high) - finite(low)) / xp.where(closed, wide_high - wide_low, 1)
    return xp.where(closed, finite(low) + (drawn - wide_low) * ratio, drawn)


def _filled(
    tables: Stack,
    gaussian: Copula,
    plan: _Plan,
    held: Block,
    key: AnyArray,
    rows: int,
    by_numpy: bool,
) -> Float[AnyArray, "n d"]:
    xp, n, d = namespace(held), held.shape[1], gaussian.size

    def block(_: None, item: tuple[Any, Block]) -> tuple[None, Any]:
        z = _scores(plan, as_numbers(rejection.mixed(gaussian, key, item[0], rows)), item[1])
        if by_numpy:
            x = reduction.read_tables(evaluate, tables, np.arange(d), z)
        else:
            x = as_numbers(_mapped(tables, as_result(z)))
        return None, _confined(x, plan.values).T.astype(jax.dtypes.canonicalize_dtype(float))

    starts = np.arange(0, n, rows, dtype=np.uint32)
    padded = xp.pad(held, ((0, 0), (0, -n % rows)), mode="edge").reshape(len(held), -1, rows)
    items = np.column_stack([0 * starts, starts]), padded.swapaxes(0, 1)
    with np.errstate(all="ignore"):
        return scan(block, None, items)[1].reshape(-1, d)[:n]


_compiled_filled = jax.jit(_filled, static_argnums=(5, 6))


@jax.jit
def _mapped(tables: Stack, z: Array) -> Array:
    return map_anywhere(in_default_type(tables), z)


def _scores(plan: _Plan, free: Block, held: Block) -> Block:
    xp = namespace(plan, free, held)
    # Of the free draw, only what the tied variables do not explain is kept.
    z = held[-1] * free + dot(plan.weights, held[:-1] - held[-1] * free[plan.tied])
    if plan.law is not None:
        z = plan.law.score(Variate(z))
    if len(plan.alone):
        ends, own = (plan.alone_ends[:, :1], plan.alone_ends[:, 1:]), z[plan.alone]
        inside = Interval(*_widened(*ends)).quantile(normal.ndtr(own), normal.ndtr(-own))
        z = xp.vstack([z, _narrowed(inside, *ends)])[plan.source]
    if plan.shift is not None:
        z = z * plan.shift.spread[:, None] + plan.shift.centre[:, None]
    return _confined(z, plan.scores)


def _confined(block: Block, ends: Float[AnyArray, "d 2"]) -> Block:
    xp, low, high = namespace(block, ends), ends[:, :1], ends[:, 1:]
    return xp.where(block <= low, low, xp.where(block >= high, high, block))


def _warn_of_jumps(_: list[bool]) -> None:
    warn(
        "Draws with `given` are being differentiated, but some variables are discrete, or have "
        "point masses or gaps. Unless their values are given, their draws jump, and this gradient "
        "leaves the jumps out."
    )
