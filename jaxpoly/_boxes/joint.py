"""The chance of intervals of scores, and the joint probability of discrete and mixed values."""

from typing import NamedTuple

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

_NO_ENTRIES = np.zeros(0, int)
_NO_SCORES = np.zeros(0)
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
    exact: Columns = _NO_ENTRIES,
    exact_scores: Reals = _NO_SCORES,
) -> Rows:
    """The probability that the entries' scores lie between their ends, given some exact scores.

    `what` names the caller in a message.
    """
    copula = with_given_factors(copula, np.r_[entries, exact])
    xp = namespace(ends, exact_scores)
    low = ends[..., 0]
    high = ends[..., 1]
    linked = reduction.linked(copula)[entries]
    if linked.sum() + len(exact) == 1:  # a lone variable has nothing to depend on
        linked[:] = False
    reduction.require_few(what, exact, entries[linked])

    # The independent entries give a product. It also takes on any 0 or NaN of the linked ones,
    # whose box can then be left open in that row.
    masses = _normal_mass(low, high)
    is_void = ~(masses > 0).all(axis=0)
    product = xp.where(linked[:, None] & ~is_void, 1, masses).prod(axis=0)
    if not linked.any():
        return product
    low = xp.where(is_void, -np.inf, low[linked])
    high = xp.where(is_void, np.inf, high[linked])
    in_each_row = xp.broadcast_to(exact_scores[:, None], (len(exact), low.shape[1]))
    logs = _log_mass(what, copula, exact, in_each_row, entries[linked], low, high)
    return product * namespace(logs).exp(logs)


def conditional_chance(what: str, given: Conditioned, entries: Columns, ends: Ends) -> Rows:
    """As `chance`, under conditions: that of both them and the intervals, over their own."""
    scores = as_numbers(given.scores)
    xp = namespace(scores, ends)
    is_exact = np.array(given.roles.is_exact)
    tied_exact = given.roles.rows(tied=True, exact=True)
    known = given.entries[tied_exact], scores[tied_exact, 0]

    # An exact score is inside the interval that is asked of it, or it is not.
    of_exact = ends_for(given.entries[is_exact], entries, ends)
    score = scores[is_exact, :1]
    is_met = ((of_exact[..., 0] <= score) & (score <= of_exact[..., 1])).all(axis=0)

    ranged = given.entries[~is_exact]
    ranges = xp.stack(widened(scores[~is_exact, :1], scores[~is_exact, 1:]), axis=-1)
    both = np.setdiff1d(np.union1d(entries, ranged), given.entries[is_exact])
    overlaps = overlap(ends_for(both, entries, ends), ends_for(both, ranged, ranges))
    of_both = chance(what, given.prior, both, overlaps, *known)
    of_conditions = chance(what, given.prior, ranged, ranges, *known)
    message = (
        f"The conditions are too rare for `{what}` in this float type, or cannot all hold. Call it "
        "outside `jit`, `grad` and `vmap`, or turn on `jax_enable_x64`."
    )
    ratio = require(of_both / of_conditions, of_conditions > 0, message)
    return namespace(ratio).where(ratio > 1, 1, ratio) * is_met


def _normal_mass(low: Block, high: Block) -> Block:
    """A standard normal's chance of each interval, from the tail in which it keeps its digits."""
    xp = namespace(low, high)
    is_mirrored = low > 0
    bottom = xp.where(is_mirrored, -high, low)
    top = xp.where(is_mirrored, -low, high)
    return xp.where(bottom > top, 0, normal.ndtr(top) - normal.ndtr(bottom))


def log_prob(tables: Stack, copula: Copula, has_atoms: Bool[np.ndarray, " d"], x: Block) -> Rows:
    """The marginals' log probabilities, plus the log of the copula's mean density over x's cell.

    A value's cell is the interval of scores that give it, which for a continuous one is a point.
    """
    everything = np.arange(len(x))
    found, of_marginals = reduction.read_tables(inverse.cell_and_log_prob, tables, everything, x)
    linked = reduction.linked(copula)
    exact = np.flatnonzero(linked & ~has_atoms)
    ranged = np.flatnonzero(linked & has_atoms)
    reduction.require_few("log_prob", exact, ranged)

    total, cells = _total_and_cells(found, of_marginals, linked)
    scores = namespace(total).where(total > -np.inf, found.high[exact], 0)
    if len(exact):
        of_exact = setup(lambda copula: copula.selected(exact))(copula)
        total = require(total, ~of_exact.singular, _SINGULAR)
        total = total + compiled_if_traced(type(of_exact).log_density)(of_exact, scores)
    if len(ranged):
        singular = if_concrete(np.asarray, copula.singular, otherwise=copula.singular)
        total = require(total, ~(singular & cells.is_point[ranged]), _SINGULAR)
        # The cells' joint mass takes the place of the product of their own.
        ends = cells.low[ranged], cells.high[ranged]
        total = total + _log_mass("log_prob", copula, exact, scores, ranged, *ends)
        total = total - cells.log_mass[ranged].sum(axis=0)
    # Rounding must not lift a probability above 1, though a density may be.
    return namespace(total).where(found.on_atom.all(axis=0) & (total > 0), 0, total)


class _Cells(NamedTuple):
    """For each variable and row. In a row that is impossible they are the whole line."""

    low: Block
    high: Block
    log_mass: Block
    is_point: AnyArray  # which has been widened into a narrow interval


@compiled_if_traced
def _total_and_cells(
    found: inverse.Preimage, of_marginals: Block, linked: AnyArray
) -> tuple[Rows, _Cells]:
    """The sum of the marginals' log probabilities, and the cells."""
    xp = namespace(found, of_marginals)
    # On a bound the score is infinite, and the copula's density vanishes.
    on_bound = xp.isinf(found.high) & (found.low == found.high) & linked[:, None]
    is_impossible = (on_bound | (of_marginals == -np.inf)).any(axis=0)
    total = xp.where(is_impossible, -np.inf, of_marginals.sum(axis=0))

    is_possible = total > -np.inf  # and not NaN
    true_low = xp.where(is_possible, found.low, -np.inf)
    true_high = xp.where(is_possible, found.high, np.inf)
    low, high = widened(true_low, true_high)
    return total, _Cells(low, high, Interval(low, high).log_mass, is_point=low != true_low)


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
    law = reduction.law_of(copula)
    known, low, high = (reduction.variates(law, z) for z in (scores, low, high))
    known = reduction.within_reach(law, known, known)
    low = reduction.within_reach(law, low, high)
    both = np.r_[exact, ranged]
    corr = reduction.correlations(copula, both, both)
    return log_probability(reduction.reduced(corr, law, known, low, high).box, what)
