"""The table of a law with both point masses and a continuous part, which may have gaps."""

import numpy as np

from jaxpoly._numerics import normal
from jaxpoly._tables import adaptive, pieces, tails
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import CONSTANT, LEFT, NO_ENDS, REACH, Ends, Table, evaluate, is_atom

_NEGLIGIBLE = 1e-12  # a share of the continuous part
_MARGIN = 0.1  # in z, from the last point mass to an outer region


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
    is_outside = normal.ndtr(-abs(scores)) < _NEGLIGIBLE
    scores = np.where(is_outside, np.copysign(np.inf, scores), scores)
    # The point masses cut the continuous part into stretches. These lie below and above each.
    mass_below = np.r_[0, np.cumsum(masses)]
    mass_above = np.r_[np.cumsum(masses[::-1])[::-1], 0]
    value_below = np.r_[-np.inf, values]
    value_above = np.r_[values, np.inf]

    def overall_score(own: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        below = mass_below[stretch] + weight * normal.ndtr(own)
        above = mass_above[stretch] + weight * normal.ndtr(-own)
        return normal.score(below, above).clip(-REACH, REACH)

    def own_score(overall: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        below = (normal.ndtr(overall) - mass_below[stretch]) / weight
        above = (normal.ndtr(-overall) - mass_above[stretch]) / weight
        return normal.score(below.clip(0, 1), above.clip(0, 1))

    index = np.arange(len(values))
    starts = overall_score(scores, index)
    stops = overall_score(scores, index + 1)

    def quantile(z: np.ndarray) -> np.ndarray:
        stretch = np.searchsorted(starts, z, side="right")
        x = evaluate(continuous, own_score(z, stretch))
        x = x.clip(value_below[stretch], value_above[stretch])
        is_on_atom = z <= np.r_[-np.inf, stops][stretch]
        return np.where(is_on_atom, values[stretch - 1], x)

    atoms = np.stack([starts, stops])
    support = np.where(has_tails(atoms), continuous.support, values[[0, -1]])
    with np.errstate(all="ignore"):
        gaps = overall_score(gaps, np.searchsorted(scores, gaps))
    return tabulate_with_atoms(quantile, support, atoms, gaps)


def has_tails(atoms: np.ndarray) -> np.ndarray:
    """For each side, whether any probability lies beyond the point masses that span these z."""
    return abs(_outermost(atoms)) < REACH


def _outermost(atoms: np.ndarray) -> np.ndarray:
    starts, stops = atoms
    return np.array([starts[0], stops[-1]])


def tabulate_with_atoms(
    quantile: tails.Quantile,
    support: np.ndarray,
    atoms: np.ndarray,
    gaps: np.ndarray,
    kinks: np.ndarray | None = None,
) -> Table:
    """The table of an increasing `quantile` that is flat on its point masses.

    Args:
        quantile: x as a function of z.
        support: The least and the greatest value.
        atoms: Two rows: the z at which each point mass starts, and at which it stops.
        gaps: The z at which the map jumps.
        kinks: Other z that must be edges of pieces.
    """
    with np.errstate(all="ignore"):
        ends, limits = _outline(quantile, support, atoms)
        jumps = adaptive.distinct_jumps(np.r_[atoms.ravel(), gaps])
        switches = ends.switch[abs(ends.switch) < REACH]
        edges = np.union1d(adaptive.edges_with(kinks, jumps), switches)
        rows = adaptive.fit_pieces(quantile, edges, ends, limits, jumps)
    return assemble(_merged(rows, ends), ends, support, has_atoms=True)


def _outline(
    quantile: tails.Quantile, support: np.ndarray, atoms: np.ndarray
) -> tuple[Ends, np.ndarray]:
    """The outer regions, and the limits of z within which the quantile function is trusted."""
    grid = adaptive.GRID
    signs = np.array(tails.SIGNS)
    x = quantile(adaptive.within_trust(grid))
    bounds = np.where(has_tails(atoms), support, signs * np.inf)
    trusted = tails.trusted_range(grid, x, bounds)
    limits = grid[trusted]
    usual = tails.choose_ends(grid, x, bounds, trusted)

    # An outer region holds no point mass, so it starts beyond the last.
    switch = signs * np.maximum(signs * usual.switch, signs * _outermost(atoms) + _MARGIN)
    scale = quantile(adaptive.within_trust(switch)) - usual.anchor
    exists = has_tails(atoms) & (signs * switch < signs * limits)
    ends = Ends(
        switch=np.where(exists, switch, NO_ENDS.switch),
        anchor=np.where(exists, usual.anchor, NO_ENDS.anchor),
        scale=np.where(exists, scale, NO_ENDS.scale),
    )
    return ends, limits


def _merged(rows: np.ndarray, ends: Ends) -> np.ndarray:
    """With one piece for each point mass."""
    flat = is_atom(rows, ends)
    repeats = flat[1:] & flat[:-1] & (rows[1:, CONSTANT] == rows[:-1, CONSTANT])
    rows = rows[np.r_[True, ~repeats]]
    lefts = rows[:, LEFT]
    return pieces.rows(lefts, np.r_[lefts[1:], REACH], rows[:, CONSTANT:])
