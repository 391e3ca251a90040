"""`method="matched"`: its limits, the values that it arranges, and its warning."""

from typing import Any

import jax
import jax.core
import numpy as np

from jaxpoly._array.matched.search import Square, arranged
from jaxpoly._array.matched.statistic import Sample, middles, statistic_of
from jaxpoly._dependence.base import VectorCopula
from jaxpoly._errors import warn
from jaxpoly._labels import Names
from jaxpoly._marginals.base import Marginal, table_of
from jaxpoly._numerics import normal
from jaxpoly._numerics.checks import refuse_traced
from jaxpoly._sampling import engine
from jaxpoly._sampling.devices import check_memory
from jaxpoly._sampling.keys import Key, checked_key, words

_TOLERANCE = 0.005  # of a correlation, beyond which there is a warning
_SEED_LENGTH = 16
_MOST_VARIABLES = 2_000  # the search holds d × d matrices, and takes their roots


def require_searchable(d: int, inputs: Any) -> None:
    """Refuse a design of too many entries, or one whose inputs are traced."""
    refuse_traced(
        inputs,
        'method="matched" searches for its rows in NumPy, so its key and model cannot be traced '
        'by `jit`, `vmap` or `grad`. Draw the design first and pass it in, or use method="lhs".',
    )
    if d > _MOST_VARIABLES:
        raise ValueError(
            f'method="matched" serves up to {_MOST_VARIABLES:,} variables, not {d:,}. '
            'Take some of them with `select`, or use method="lhs".'
        )


def matched(
    names: Names, marginals: tuple[Marginal, ...], copula: VectorCopula, kind: str, key: Key, n: int
) -> Sample:
    """One value from the middle of each of n strata of each marginal, arranged in rows."""
    d = len(names)
    key = checked_key(key)
    check_memory(n, d, None)
    _, in_normal_space, target = (np.asarray(matrix, float) for matrix in copula.matrices())
    if n == 0:
        return np.zeros((0, d))
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        values = np.stack([_by_stratum(marginal, n) for marginal in marginals], axis=1)
        scores = np.asarray(engine.random_scores(copula, key, words(0), n), float).T
    if np.isnan(scores).any() or np.isnan(values).any():  # a bad vector, under `throw=False`
        return np.full((n, d), np.nan)

    # The seed comes from the draw, so that the key decides the swaps too.
    rng = np.random.default_rng(np.argsort(scores[:, 0])[:_SEED_LENGTH])
    strata, miss = arranged(statistic_of(kind, values), target, scores, in_normal_space, rng)
    if abs(miss).max() > _TOLERANCE:
        _warn_of_miss(miss, target, names, kind, n)
    return np.take_along_axis(values, strata, axis=0)


def _by_stratum(marginal: Marginal, n: int) -> np.ndarray:
    """The quantiles at the strata's middles, in the order of their normal scores."""
    values = np.asarray(marginal.icdf(middles(n)), float)
    if table_of(marginal).may_turn:
        mapped = np.asarray(marginal.from_normal(normal.ndtri(middles(n))))
        values[np.argsort(mapped, kind="stable")] = values.copy()
    return values


def _warn_of_miss(miss: Square, target: Square, names: Names, kind: str, n: int) -> None:
    i, j = np.unravel_index(np.argmax(abs(miss)), miss.shape)
    count = np.count_nonzero(np.triu(abs(miss) > _TOLERANCE))
    others = f", and {count - 1:,} more pairs miss by over {_TOLERANCE}" if count > 1 else ""
    warn(
        f"With n = {n:,} rows, the design's {kind.capitalize()} correlation of {names[i]!r} and "
        f"{names[j]!r} is {target[i, j] + miss[i, j]:.4f}, not {target[i, j]:.4f}{others}. "
        "Raise n: many variables, few distinct values and heavy tails each need more rows."
    )
