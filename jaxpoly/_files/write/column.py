"""What a column of draws holds, and so how a file spells it."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np


class Column(NamedTuple):
    """One column of a file of draws: its name, and the type in which it is written."""

    name: str
    is_count: bool = False
    levels: tuple[Hashable, ...] | None = None  # the labels of the codes 0, 1, …

    @property
    def labels(self) -> np.ndarray:
        """The levels in one type: truth values, integers or floats if all are, and else text."""
        levels = self.levels or ()
        is_plain = {type(level) for level in levels} in ({bool}, {int}, {float})
        return np.array(levels if is_plain else [str(level) for level in levels])

    def typed(self, draws: np.ndarray) -> np.ndarray:
        """The draws as labels, as 64-bit integers, or as they are."""
        if self.levels:
            return self.labels[draws.astype(int)]
        if self.is_count and (unfit := draws[~(np.abs(draws) < 2.0**63)]).size:
            raise ValueError(
                f"{self.name!r} has the count {unfit[0]}, which this format's integers cannot "
                "hold. Write .csv instead."
            )
        return np.ascontiguousarray(draws, np.int64 if self.is_count else np.float64)
