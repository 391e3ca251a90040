"""The joint distribution function, and the joint probability of discrete and mixed values."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxpoly._boxes import reduction
from jaxpoly._boxes.interval import Interval, moved, widened
from jaxpoly._boxes.probability import log_probability
from jaxpoly._boxes.reduction import Block, Columns
from jaxpoly._dependence.base import Copula
from jaxpoly._dependence.gaussian import Shift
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
from jaxpoly._tables.table import Table

Rows = Float[AnyArray, " rows"]

_NONE = np.zeros(0, int)
_SINGULAR = (
    "The vector has no joint density here, because its normal-space correlation matrix is "
    "singular: some continuous variables are functions of the others. Leave those out, or weaken "
    "the correlations."
)


def cdf(tables: Stack, copula: Copula, shift: Shift | None, x: Block) -> Rows:
    high = reduction.read_tables(_top_score, tables, np.arange(len(x)), x)
    if shift is not None:
        centre, spread = (as_numbers(field)[:, None] for field in shift)
        high = moved(high, 1 / spread, centre / spread)
    bounded = if_concrete(lambda x: (np.asarray(x) < np.inf).any(axis=1), x, otherwise=True)
    tied = reduction.linked(copula) & bounded
    tied &= tied.sum() > 1
    reduction.require_few("cdf", _NONE, np.flatnonzero(tied))
    apart, high = _apart(high, tied)
    if not tied.any():
        return apart
    low = np.full((tied.sum(), x.shape[1]), -np.inf)
    logs = _log_mass("cdf", copula, _NONE, low[:0], np.flatnonzero(tied), low, high[tied])
    return apart * namespace(logs).exp(logs)


def _top_score(table: Table, x: Reals) -> Reals:
    return inverse.cell(table, x).high


def _apart(high: Block, tied: Bool[np.ndarray, " d"]) -> tuple[Rows, Block]:
    """The chance for the other variables. It takes on any 0 or NaN, and the box is then opened."""
    xp, each = namespace(high), normal.ndtr(high)
    alive = (each > 0).all(axis=0)
    apart = xp.where(tied[:, None] & alive, 1, each).prod(axis=0)
    return apart, xp.where(alive, high, np.inf)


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
