"""Exact draws inside a box. Row k of a run is the kth of its key's proposals that is accepted."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpoly._boxes.proposal import Proposal, Weighted
from jaxpoly._boxes.steps import Box
from jaxpoly._dependence.independent import Independent
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag, with_entries
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.loops import while_loop
from jaxpoly._numerics.precision import as_numbers, compiled_if_traced, namespace, stop_gradient
from jaxpoly._numerics.sizes import round_up
from jaxpoly._sampling.engine import random_scores
from jaxpoly._sampling.keys import MOST_ROWS, Words, advance, words

RAREST = 10_000  # proposals for each that is accepted, beyond which the search is given up
MOST_ACCEPTED = 2**30  # in one run; they are counted in int32
_PATIENCE = 20  # acceptances that the search is credited with at its start
_AT_ONCE = 4096  # proposals
_FIRST_ROW = words(MOST_ROWS // 2)  # of the key's run: the rows before are the other variables'

_NO_GRADIENT = (
    "Draws that are `given` several ranges or discrete values, or any with `df`, come by "
    "rejection, and have no gradient in the conditions, the correlation or the marginals. Weight "
    "unconditional draws instead, or differentiate `cdf`, `log_prob` or `condition`."
)


class Inside(NamedTuple):
    """Draws inside a box."""

    ratios: Float[AnyArray, "b n"]  # G / s
    scale: Float[AnyArray, " n"]
    found: Flag


class Bookmark(NamedTuple):
    """A proposal, and how many were accepted before it. A search can go on from here."""

    proposal: Words
    accepted: Int[AnyArray, ""]


def first_bookmark() -> Bookmark:
    """The start of a run."""
    return Bookmark(_FIRST_ROW.copy(), np.zeros((), np.int32))


def inside(
    box: Box, key: AnyArray, first: Words, n: int, bookmark: Bookmark | None
) -> tuple[Inside, Bookmark | None]:
    """Rows `first` … `first + n - 1`, and a bookmark for later ones if it saves work."""
    proposal = compiled_if_traced(Proposal.of)(box)
    # One normal's weights are all equal, so its draws are smooth functions of the box.
    if proposal.width == 1:
        return _all_accepted(proposal, key, first, n), None
    start = first_bookmark() if bookmark is None else bookmark
    drawn, bookmark = _by_rejection(stop_gradient(proposal), key, first, n, start)
    return refuse_gradient(drawn, box, True, _NO_GRADIENT), bookmark


def _proposed(
    proposal: Proposal, key: AnyArray, first: Words, rows: int
) -> tuple[Weighted, Bool[AnyArray, " rows"]]:
    """Weighted draws, and which of them are accepted."""
    normals = as_numbers(random_scores(Independent(proposal.width + 1), key, first, rows))
    drawn = proposal.of_normals(normals[1:])
    return drawn, normal.log_ndtr(normals[0]) < drawn.log_weight - proposal.tilt.log_bound


@compiled_if_traced
def _all_accepted(proposal: Proposal, key: AnyArray, first: Words, n: int) -> Inside:
    # NumPy takes its normals from compiled code, which a few sizes keep from compiling again.
    rows = round_up(n, _AT_ONCE) if namespace(proposal) is np else n
    drawn, _ = _proposed(proposal, key, _FIRST_ROW + first, rows)
    return Inside(drawn.normals[:, :n], drawn.scale[:n], proposal.steps.possible)


class _Search(NamedTuple):
    kept: Float[AnyArray, "b_and_scale n_and_spare"]  # the last column takes what is not wanted
    last_round: Bookmark
    next_round: Bookmark
    rounds: Any


@compiled_if_traced
def _by_rejection(
    proposal: Proposal, key: AnyArray, first: Words, n: int, start: Bookmark
) -> tuple[Inside, Bookmark]:
    xp = namespace(proposal)
    rows = _AT_ONCE if xp is np else min(_AT_ONCE, 16 << n.bit_length())
    first_wanted = first[1].astype(np.int32)

    def one_more_round(search: _Search) -> _Search:
        here = search.next_round
        drawn, accepted = _proposed(proposal, key, here.proposal, rows)
        column = here.accepted + xp.cumsum(accepted, dtype=np.int32) - 1 - first_wanted
        column = xp.where(accepted & (column >= 0) & (column < n), column, n)
        values = xp.vstack([drawn.normals / drawn.scale, drawn.scale])
        next_proposal = xp.stack(advance(here.proposal, np.array(rows, np.uint32)))
        after = Bookmark(next_proposal, here.accepted + accepted.sum(dtype=np.int32))
        kept = with_entries(search.kept, (slice(None), column), values, in_place=True)
        return _Search(kept, here, after, search.rounds + 1)

    def is_full(search: _Search) -> Any:
        return search.next_round.accepted >= first_wanted + n

    def goes_on(search: _Search) -> Any:
        found = search.next_round.accepted - start.accepted
        return ~is_full(search) & (search.rounds * (rows / RAREST) < found + _PATIENCE)

    kept = xp.ones((len(proposal.steps.low) + 1, n + 1))
    search = while_loop(goes_on, one_more_round, _Search(kept, start, start, xp.zeros((), int)))
    # The last round may hold later rows too, so the next search starts with it.
    return Inside(search.kept[:-1, :n], search.kept[-1, :n], is_full(search)), search.last_round
