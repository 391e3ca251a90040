"""The table of a law with both point masses and a continuous part, which may have gaps."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._tables import adaptive, pieces, tails
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import CONSTANT, LEFT, NO_ENDS, REACH, Ends, Table, evaluate, is_atom

_NEGLIGIBLE = 1e-12  # a share of the continuous part


def inserted(
    continuous: Table, values: np.ndarray, masses: np.ndarray, scores: np.ndarray, gaps: np.ndarray
) -> Table:
    """Put point masses into a continuous law, which keeps the probability that they leave.

    Args:
        continuous: The table of the continuous part by itself.
        values: Where the point masses lie, increasing.
        masses: Their probabilities.
        scores: Each value's normal score in the continuous part.
        gaps: The scores at which the continuous part jumps.
    """
    weight = 1 - masses.sum()
    scores = np.where(normal.ndtr(-abs(scores)) < _NEGLIGIBLE, np.copysign(np.inf, scores), scores)
    # The point masses below and above each stretch of the continuous part.
    under, over = np.r_[0, np.cumsum(masses)], np.r_[np.cumsum(masses[::-1])[::-1], 0]

    def overall(z: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        below, above = weight * normal.ndtr(z), weight * normal.ndtr(-z)
        return normal.score(under[stretch] + below, over[stretch] + above).clip(-REACH, REACH)

    index = np.arange(len(values))
    starts, stops = overall(scores, index), overall(scores, index + 1)

    def quantile(z: np.ndarray) -> np.ndarray:
        stretch = np.searchsorted(starts, z, side="right")
        below, above = normal.ndtr(z) - under[stretch], normal.ndtr(-z) - over[stretch]
        x = evaluate(continuous, normal.score(*np.clip([below / weight, above / weight], 0, 1)))
        x = x.clip(np.r_[-np.inf, values][stretch], np.r_[values, np.inf][stretch])
        return np.where(z <= np.r_[-np.inf, stops][stretch], values[stretch - 1], x)

    support = np.where(np.abs([starts[0], stops[-1]]) < REACH, continuous.support, values[[0, -1]])
    with np.errstate(all="ignore"):
        gaps = overall(gaps, np.searchsorted(scores, gaps))
    return tabulate_with_atoms(quantile, support, np.stack([starts, stops]), gaps)


def tabulate_with_atoms(
    quantile: tails.Quantile,
    support: np.ndarray,
    atoms: np.ndarray,
    gaps: np.ndarray,
    kinks: np.ndarray | None = None,
) -> Table:
    """As `adaptive.tabulate_concrete_quantile`, where each column of `atoms` spans the z of one point mass."""
    with np.errstate(all="ignore"):
        grid, sides = adaptive.GRID, np.array([-1, 1])
        outermost = atoms[[0, 1], [0, -1]]
        has_tail = abs(outermost) < REACH
        bounds, x = np.where(has_tail, support, sides * np.inf), quantile(grid.clip(-36, 36))
        trusted = tails.trusted_range(grid, x, bounds)
        usual, limits = tails.choose_ends(grid, x, bounds, trusted), grid[trusted]
        # An outer region holds no point mass, so it starts beyond the last.
        switch = sides * np.maximum(sides * usual.switch, sides * outermost + 0.1)
        outer = has_tail & (sides * switch < sides * limits)
        own = Ends(switch, usual.anchor, quantile(switch.clip(-36, 36)) - usual.anchor)
        ends = Ends(*(np.where(outer, *fields) for fields in zip(own, NO_ENDS, strict=True)))
        jumps = adaptive.distinct_jumps(np.r_[atoms.ravel(), gaps])
        edges = np.union1d(adaptive.edges_with(kinks, jumps), switch[outer])
        rows = adaptive.fit_pieces(quantile, edges, ends, limits, jumps)
    return assemble(_merged(rows, ends), ends, support, has_atoms=True)


def _merged(rows: np.ndarray, ends: Ends) -> np.ndarray:
    """With one piece for each point mass."""
    flat = is_atom(rows, ends)
    repeats = flat[1:] & flat[:-1] & (rows[1:, CONSTANT] == rows[:-1, CONSTANT])
    rows = rows[np.r_[True, ~repeats]]
    return pieces.rows(rows[:, LEFT], np.r_[rows[1:, LEFT], REACH], rows[:, CONSTANT:])
