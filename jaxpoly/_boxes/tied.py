"""Draws of the given variables that depend on others: exact values, then a box of ranges."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxpoly._boxes import reduction, rejection
from jaxpoly._boxes.conditions import Ends
from jaxpoly._boxes.interval import narrowed, widened_in_proportion
from jaxpoly._boxes.proposal import Proposal
from jaxpoly._boxes.reduction import Block, Reduced
from jaxpoly._boxes.rejection import Bookmark, Inside
from jaxpoly._boxes.steps import Box
from jaxpoly._matrices.regression import Regression
from jaxpoly._numerics.arrays import AnyArray, Matrix
from jaxpoly._numerics.checks import require
from jaxpoly._numerics.modules import Module
from jaxpoly._numerics.precision import namespace
from jaxpoly._numerics.student import StudentLaw
from jaxpoly._sampling.keys import Words

Rows = Float[AnyArray, " rows"]


class Held(NamedTuple):
    """Draws of the tied variables, in the terms that the copula's matrix correlates."""

    variates: Float[AnyArray, "tied rows"]  # normal scores, or under a t copula t variables
    scale: Rows  # that the t variables share, or 1


class _SetUp(NamedTuple):
    exact: Float[AnyArray, "exact 1"]
    low: Float[AnyArray, "ranged 1"]
    high: Float[AnyArray, "ranged 1"]
    reduced: Reduced  # the box of the ranged variables, given the exact ones


class Tied(Module):
    """The first `exact` of them have one score each, and the rest have intervals."""

    corr: Matrix
    law: StudentLaw | None
    scores: Ends
    exact: int = eqx.field(static=True)
    named: str = eqx.field(static=True)  # for messages

    @property
    def ranged(self) -> int:
        """How many have intervals."""
        return self.scores.shape[-2] - self.exact

    @property
    def width(self) -> int:
        """The normals that `proposed` takes: one for each interval, and one for any scale."""
        return self.ranged + (self.law is not None) if self.ranged else 0

    @property
    def rejects(self) -> bool:
        """Whether `drawn` rejects some of its proposals."""
        return self.law is not None or self.ranged > 1

    def drawn(
        self, key: AnyArray, first: Words, n: int, bookmark: Bookmark | None
    ) -> tuple[Held, Bookmark | None]:
        """Rows of a key's run, each an exact draw."""
        set_up = self.set_up()
        if not self.ranged and self.law is None:
            return _without_ranges(set_up, namespace(set_up).ones(n)), None
        inside, bookmark = rejection.inside(_one_box(set_up), key, first, n, bookmark)
        return self._held(set_up, inside), bookmark

    def proposed(self, normals: Float[AnyArray, "width rows"]) -> tuple[Held, Rows]:
        """Draws inside the ranges as a map of normals, and the log weights that make them exact."""
        set_up = self.set_up()
        proposal = Proposal.of(_one_box(set_up))
        drawn = proposal.of_normals(normals)
        inside = Inside(drawn.normals / drawn.scale, drawn.scale, proposal.steps.possible)
        return self._held(set_up, inside), drawn.log_weight - proposal.tilt.log_bound

    def at_scale(self, scale: Rows) -> Held:
        """Where there are no ranges, from draws of √(ν / χ²) with the conditional ν."""
        return _without_ranges(self.set_up(), scale)

    def set_up(self) -> _SetUp:
        """Also refuses values that contradict each other."""
        variates = reduction.variates(self.law, self.scores)
        low = reduction.within_reach(self.law, variates[:, :1], variates[:, 1:])
        exact = self._require_consistent(low[: self.exact])
        low, high = low[self.exact :], variates[self.exact :, 1:]
        reduced = reduction.reduced(self.corr, self.law, exact, *widened_in_proportion(low, high))
        return _SetUp(exact, low, high, reduced)

    def _require_consistent(self, exact: Block) -> Block:
        regression = Regression.on(self.corr[: self.exact, : self.exact])
        consistent = regression.allows(exact)
        if self.law is not None:  # a value that repeats another would count as a degree of freedom
            consistent &= regression.rank > self.exact - 0.5
        message = (
            f"The conditions on {self.named} have probability 0: some of these variables are "
            "perfectly dependent. Give a value for one of them only."
        )
        return require(exact, consistent, message)

    def _held(self, set_up: _SetUp, inside: Inside) -> Held:
        _, centre, unit = set_up.reduced
        ranged = narrowed(centre + unit * inside.ratios[: self.ranged], set_up.low, set_up.high)
        exact, scale = _without_ranges(set_up, 1 / inside.scale)
        held = Held(namespace(exact, ranged).vstack([exact, ranged]), scale)
        message = (
            f"The conditions on {self.named} together have probability 0, or are met by fewer than "
            f"1 in {rejection.RAREST:,} proposals. Some of these variables are perfectly "
            "dependent, or nearly so, or they are very many. Widen the ranges, or give fewer."
        )
        return require(held, inside.found, message)


def _without_ranges(set_up: _SetUp, scale: Rows) -> Held:
    exact = set_up.exact
    repeated = namespace(exact, scale).broadcast_to(exact, (len(exact), len(scale)))
    return Held(repeated, set_up.reduced.unit * scale)


def _one_box(set_up: _SetUp) -> Box:
    box = set_up.reduced.box
    if len(set_up.low):
        return box._replace(low=box.low[0], high=box.high[0])
    # A box with nothing to hold still gives the scale.
    xp = namespace(set_up)
    return Box(xp.ones((1, 1)), xp.full(1, -np.inf), xp.full(1, np.inf), box.df)
