"""Exact draws inside a box: the first of a key's proposals that are accepted."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpoly._boxes.proposal import Proposal, Weighted
from jaxpoly._boxes.steps import Box
from jaxpoly._dependence.base import Dependence
from jaxpoly._dependence.independent import Independent
from jaxpoly._numerics import normal
from jaxpoly._numerics.arrays import AnyArray, Flag
from jaxpoly._numerics.checks import refuse_gradient
from jaxpoly._numerics.loops import while_loop
from jaxpoly._numerics.precision import as_numbers, compiled_if_traced, frozen, namespace
from jaxpoly._sampling.designs import Design, normals
from jaxpoly._sampling.engine import in_default_type
from jaxpoly._sampling.keys import MOST_ROWS, Words, key_words, words

RAREST = 10_000  # proposals for each that is accepted, beyond which the search is given up
_AT_ONCE = 4096
_FIRST_ROW = words(MOST_ROWS // 2)  # of the key's run: the rows before are the other variables'

_NO_GRADIENT = (
    "Draws that are `given` several ranges or discrete values, or any with `df`, come by "
    "rejection, and have no gradient in the conditions, the correlation or the marginals. Weight "
    "unconditional draws instead, or differentiate `cdf`, `log_prob` or `condition`."
)


class Inside(NamedTuple):
    ratios: Float[AnyArray, "b n"]  # G / s
    scale: Float[AnyArray, " n"]
    found: Flag


@jax.jit(static_argnames="rows")
def mixed(dependence: Dependence, key: AnyArray, first: Words, rows: int) -> Float[Array, "d rows"]:
    """The scores of `rows` rows of a key's run."""
    drawn = normals(Design("random"), key_words(key), first, rows, dependence.width)
    return in_default_type(dependence).mix(drawn)


def inside(box: Box, key: AnyArray, n: int) -> Inside:
    proposal = compiled_if_traced(Proposal.of)(box)
    # One normal's weights are all equal, so its draws are smooth functions of the box.
    if proposal.width == 1:
        return _all_accepted(proposal, key, n)
    drawn = _by_rejection(frozen(proposal), key, n)
    return refuse_gradient(drawn, box, True, _NO_GRADIENT)


def _proposed(proposal: Proposal, key: AnyArray, first: Words, rows: int) -> tuple[Weighted, Any]:
    """Weighted draws, and which of them are accepted."""
    z = as_numbers(mixed(Independent(proposal.width + 1), key, first, rows))
    drawn = proposal.at(normal.ndtr(z[1:]), normal.ndtr(-z[1:]))
    return drawn, normal.log_ndtr(z[0]) < drawn.log_weight - proposal.tilt.log_bound


@compiled_if_traced
def _all_accepted(proposal: Proposal, key: AnyArray, n: int) -> Inside:
    rows = -(-n // _AT_ONCE) * _AT_ONCE if namespace(proposal) is np else n
    drawn = _proposed(proposal, key, _FIRST_ROW, rows)[0]
    return Inside(drawn.normals[:, :n], drawn.scale[:n], proposal.steps.possible)


@compiled_if_traced
def _by_rejection(proposal: Proposal, key: AnyArray, n: int) -> Inside:
    xp = namespace(proposal)
    # A power of two, so that the low word of the row number wraps to 0.
    rows = _AT_ONCE if xp is np else min(_AT_ONCE, 16 << n.bit_length())

    def more(state: tuple[Any, ...]) -> tuple[Any, ...]:
        held, count, rounds = state
        high, low = xp.divmod(rounds, 2**32 // rows)
        first = _FIRST_ROW + xp.stack([high, low]).astype(np.uint32) * np.array(
            [1, rows], np.uint32
        )
        drawn, accepted = _proposed(proposal, key, first, rows)
        # Column n takes what is not wanted.
        slots = xp.where(accepted, xp.minimum(count + xp.cumsum(accepted) - 1, n), n)
        values = xp.vstack([drawn.normals / drawn.scale, drawn.scale])
        if xp is np:
            held[:, slots] = values
        else:
            held = held.at[:, slots].set(values)
        return held, count + accepted.sum(), rounds + 1

    def going(state: tuple[Any, ...]) -> Any:
        _, count, rounds = state
        return (count < n) & (rounds * (rows / RAREST) < count + 20)

    start = xp.ones((len(proposal.steps.low) + 1, n + 1)), xp.zeros((), int), xp.zeros((), int)
    held, count, _ = while_loop(going, more, start)
    return Inside(held[:-1, :n], held[-1, :n], count >= n)
