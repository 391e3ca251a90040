"""The chance of intervals of scores, and the joint probability of discrete and mixed values."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxpoly._boxes import reduction
from jaxpoly._boxes.conditioned import Conditioned, with_given_factors
from jaxpoly._boxes.conditions import ends_for, overlap
from jaxpoly._boxes.interval import Interval, widened
from jaxpoly._boxes.probability import log_probability
from jaxpoly._boxes.reduction import Block, Columns
from jaxpoly._dependence.base import Copula
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Reals
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.precision import (
    as_numbers,
    compiled_if_traced,
    if_concrete,
    namespace,
    setup,
)
from jaxpoly._tables import inverse
from jaxpoly._tables.stack import Stack

Rows = Float[AnyArray, " rows"]
Ends = Float[AnyArray, "entries rows 2"]

_NONE, _NO_SCORES = np.zeros(0, int), np.zeros(0)
_SINGULAR = (
    "The model has no joint density here, because its normal-space correlation matrix is "
    "singular: some continuous variables are functions of the others. Leave those out, or weaken "
    "the correlations."
)


def chance(
    what: str,
    copula: Copula,
    entries: Columns,
    ends: Ends,
    exact: Columns = _NONE,
    exact_scores: Reals = _NO_SCORES,
) -> Rows:
    """The probability that the entries' scores lie between their ends, given some exact scores.

    `what` names the caller in a message.
    """
    copula = with_given_factors(copula, np.r_[entries, exact])
    xp, low, high = namespace(ends, exact_scores), ends[..., 0], ends[..., 1]
    tied = reduction.linked(copula)[entries]
    if tied.sum() + len(exact) == 1:
        tied[:] = False
    reduction.require_few(what, exact, entries[tied])

    each = _mass(low, high)
    # This factor takes on any 0 or NaN, so that the box can be left open in such a row.
    is_open = ~(each > 0).all(axis=0)
    of_others = xp.where(tied[:, None] & ~is_open, 1, each).prod(axis=0)
    if not tied.any():
        return of_others
    low, high = xp.where(is_open, -np.inf, low[tied]), xp.where(is_open, np.inf, high[tied])
    at = xp.broadcast_to(exact_scores[:, None], (len(exact), low.shape[1]))
    logs = _log_mass(what, copula, exact, at, entries[tied], low, high)
    return of_others * namespace(logs).exp(logs)


def conditional_chance(what: str, given: Conditioned, entries: Columns, ends: Ends) -> Rows:
    """As `chance`, under conditions: that of both them and the intervals, over their own."""
    scores, roles = as_numbers(given.scores), given.roles
    xp, is_exact = namespace(scores, ends), np.array(roles.is_exact)
    tied_exact = roles.rows(tied=True, exact=True)
    known = given.entries[tied_exact], scores[tied_exact, 0]

    # An exact score is inside the interval that is asked of it, or it is not.
    of_exact = ends_for(given.entries[is_exact], entries, ends)
    score = scores[is_exact, :1]
    is_met = ((of_exact[..., 0] <= score) & (score <= of_exact[..., 1])).all(axis=0)

    ranged = given.entries[~is_exact]
    ranges = xp.stack(widened(scores[~is_exact, :1], scores[~is_exact, 1:]), axis=-1)
    both = np.setdiff1d(np.union1d(entries, ranged), given.entries[is_exact])
    narrowed = overlap(ends_for(both, entries, ends), ends_for(both, ranged, ranges))
    of_both = chance(what, given.prior, both, narrowed, *known)
    of_conditions = chance(what, given.prior, ranged, ranges, *known)
    message = (
        f"The conditions are too rare for `{what}` in this float type, or cannot all hold. Call it "
        "outside `jit`, `grad` and `vmap`, or turn on `jax_enable_x64`."
    )
    ratio = require(of_both / of_conditions, of_conditions > 0, message)
    return namespace(ratio).where(ratio > 1, 1, ratio) * is_met


def _mass(low: Block, high: Block) -> Block:
    """A standard normal's chance of each interval, from the tail in which it keeps its digits."""
    xp = namespace(low, high)
    low, high = xp.where(low > 0, -high, low), xp.where(low > 0, -low, high)
    return xp.where(low > high, 0, normal.ndtr(high) - normal.ndtr(low))


def log_prob(tables: Stack, copula: Copula, has_atoms: Bool[np.ndarray, " d"], x: Block) -> Rows:
    """The marginals' own, plus the log of the copula's mean density over the cell of x."""
    found, margins = reduction.read_tables(inverse.cell_and_log_prob, tables, np.arange(len(x)), x)
    tied = reduction.linked(copula)
    exact, ranged = np.flatnonzero(tied & ~has_atoms), np.flatnonzero(tied & has_atoms)
    reduction.require_few("log_prob", exact, ranged)
    total, low, high, own, narrow = _cells(found, margins, tied)
    scores = namespace(total).where(total > -np.inf, found.high[exact], 0)
    if len(exact):
        known = setup(lambda copula: copula.selected(exact))(copula)
        total = require(total, ~known.singular, _SINGULAR)
        total = total + compiled_if_traced(type(known).log_density)(known, scores)
    if len(ranged):
        singular = if_concrete(np.asarray, copula.singular, otherwise=copula.singular)
        total = require(total, ~(singular & narrow[ranged]), _SINGULAR)
        ends = low[ranged], high[ranged]
        total = total + _log_mass("log_prob", copula, exact, scores, ranged, *ends)
        total = total - own[ranged].sum(axis=0)
    # Rounding must not lift a probability above 1, though a density may be.
    return namespace(total).where(found.on_atom.all(axis=0) & (total > 0), 0, total)


@compiled_if_traced
def _cells(found: inverse.Preimage, margins: Block, tied: AnyArray) -> tuple[Any, ...]:
    """The margins' sum; each cell's ends and log mass; and whether it stands for a point."""
    xp = namespace(found, margins)
    # On a bound the score is infinite, and the copula's density vanishes.
    on_bound = xp.isinf(found.high) & (found.low == found.high) & tied[:, None]
    total = xp.where((on_bound | (margins == -np.inf)).any(axis=0), -np.inf, margins.sum(axis=0))
    alive = total > -np.inf
    ends = xp.where(alive, found.low, -np.inf), xp.where(alive, found.high, np.inf)
    low, high = widened(*ends)
    return total, low, high, Interval(low, high).log_mass, low != ends[0]


def _log_mass(
    what: str,
    copula: Copula,
    exact: Columns,
    scores: Block,
    ranged: Columns,
    low: Block,
    high: Block,
) -> Rows:
    """The log probability that the `ranged` scores are in their intervals, given the exact ones."""
    law, both = reduction.law_of(copula), np.r_[exact, ranged]
    at, low, high = (reduction.variates(law, z) for z in (scores, low, high))
    at, low = (reduction.within_reach(law, *ends) for ends in ((at, at), (low, high)))
    boxes = reduction.reduced(reduction.correlations(copula, both, both), law, at, low, high).box
    return log_probability(boxes, what)
