"""What a streamed estimate keeps of a function's values as they go by."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpoly._numerics.modules import Module
from jaxpoly._sampling.estimate.integrand import Integrand

State = Any  # a pytree of arrays, whose shapes do not grow with the rows that it has seen


class Stream(NamedTuple):
    """What a statistic's compiled code may know of the values."""

    function: Integrand
    method: str
    can_warn: bool  # false under `jit`, `grad` and `vmap`, where the result cannot be looked at


class Run(NamedTuple):
    """What is known of the run when it is over."""

    replicates: int  # independent runs of equal length
    length: int  # the rows in each
    jumps: bool  # whether a draw jumps, as a function of the normals
    varies: list[Bool[np.ndarray, "..."]]  # which results may depend on more than constants


class Statistic(Module):
    """A summary of a function's values that can be built a block at a time, in any grouping.

    It is a pytree, so it may hold arrays, such as the bracket of a quantile. `empty`, `update` and
    `merge` run in compiled code.
    """

    @abc.abstractmethod
    def empty(self, stream: Stream) -> State:
        """The state before any row."""

    @abc.abstractmethod
    def update(
        self,
        stream: Stream,
        state: State,
        results: list[Float[Array, "..."]],
        weights: Float[Array, " rows"],
        turn: Array,
    ) -> State:
        """The state after some more rows.

        Args:
            stream: What the values are of.
            state: From `empty`, `update` or `merge`.
            results: The leaves of the function's result, each with the rows on its last axis.
            weights: 1 for each row, or 0 past the end of the run. They carry any gradient that the
                paths of the draws cannot give.
            turn: Counts the updates of a replicate.
        """

    @abc.abstractmethod
    def merge(self, first: State, second: State) -> State:
        """The state of two sets of rows together."""

    @abc.abstractmethod
    def result(self, stream: Stream, states: State, run: Run) -> Any:
        """What the user gets, from states with a leading axis of replicates."""
