"""The degrees of freedom of a t copula, by the likelihood of the data's ranks."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Float

from jaxpoly._errors import warn
from jaxpoly._fitting.data.columns import Column
from jaxpoly._numerics import normal
from jaxpoly._numerics.quadrature import panel_rule
from jaxpoly._numerics.sizes import ceil_div
from jaxpoly._numerics.student import StudentLaw, log_gamma_ratio, student_law

_GAUSSIAN, _MOST = 1e9, 200.0  # degrees of freedom
# Half of χ² at 5%, for a hypothesis at the edge of its range.
_SIGNIFICANT = 2.706 / 2
_FEWEST_ROWS, _ROWS_PER_COLUMN = 20, 10
_MOST_COLUMNS, _MOST_VALUES = 100, 2_000_000  # more would only take longer
_TIE_CHANCE = 0.05  # above this, ranks cannot stand for a column's scores
_MOST_PAIRS = 10
_CUTS = np.array([-3, -2.5, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 2.5, 3])

Scores = Float[np.ndarray, "rows columns"]
LogLikelihood = Callable[[StudentLaw], float]


def estimate_df(columns: list[Column]) -> float | None:
    """None, with a warning, if the data cannot tell a t copula from the Gaussian."""
    from scipy.optimize import minimize_scalar  # slow to import

    columns = [x for x in columns if np.nanmin(x) < np.nanmax(x)]
    scores = _untied_scores(columns)
    likelihood = _of_scores(scores) if scores.shape[1] > 1 else _of_pairs(columns)

    def loss(log_df: float) -> float:
        return -likelihood(student_law(np.exp(np.asarray(log_df))))

    best: Any = minimize_scalar(loss, bounds=(0, np.log(_MOST)), options={"xatol": 2e-3})
    gain = loss(np.log(_GAUSSIAN)) - best.fun
    if not gain > _SIGNIFICANT:
        warn(
            "The data cannot tell a t copula from the Gaussian: it raises the log likelihood by "
            f"{max(0, gain):.2f}, and {_SIGNIFICANT:.2f} would be significant at 5%. So the copula "
            "is Gaussian. To have tail dependence anyway, give `df` a number."
        )
        return None
    df = float(f"{np.exp(best.x):.3g}")
    if df < 1.01:
        warn(
            "The likelihood is greatest at df = 1, the least that a t copula may have here. The "
            "data's extremes may coincide more often still: check for rows with gross errors."
        )
    return max(df, 1.0)


def _tie_chance(column: Column) -> float:
    counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
    return float((counts * (counts - 1.0)).sum() / counts.sum() ** 2)


def _scores(column: Column) -> Column:
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    return normal.ndtri((counts.cumsum() - (counts - 1) / 2) / (len(column) + 1))[codes]


def _untied_scores(columns: list[Column]) -> Scores:
    """Normal scores of the columns with few ties and few gaps, on the rows that they all have."""
    untied = [x for x in columns if _tie_chance(x) <= _TIE_CHANCE]
    untied.sort(key=lambda x: np.isnan(x).sum())
    chosen, shared = [], np.True_
    for column in untied[:_MOST_COLUMNS]:
        rows = shared & ~np.isnan(column)
        # A column may cost rows only if the table still gains values.
        gains = rows.sum() * (len(chosen) + 1) > shared.sum() * len(chosen) or len(chosen) < 2
        if gains and rows.sum() >= max(_FEWEST_ROWS, _ROWS_PER_COLUMN * (len(chosen) + 1)):
            chosen, shared = [*chosen, column], rows
    if len(chosen) < 2:
        return np.empty((0, 0))
    every = ceil_div(int(shared.sum()) * len(chosen), _MOST_VALUES)
    scores = np.column_stack([_scores(column[shared])[::every] for column in chosen])
    # A column that the others determine would make the likelihood infinite.
    triangle, order = cast(Any, scipy.linalg.qr(scores, mode="r", pivoting=True))
    return scores[:, order[abs(triangle.diagonal()) > 0.03 * len(scores) ** 0.5]]


def _of_scores(scores: Scores) -> LogLikelihood:
    """The copula's own likelihood, with its matrix estimated anew for each law."""
    rows, d = scores.shape
    distinct, back = np.unique(scores, return_inverse=True)

    def likelihood(law: StudentLaw) -> float:
        df, t = law.df, law.variate(distinct).held[back].reshape(rows, d)
        weighted, factor, distance = scores, np.eye(d), np.zeros(rows)
        for _ in range(8):
            scatter = weighted.T @ weighted
            deviations = np.sqrt(scatter.diagonal())
            factor = np.linalg.cholesky(scatter / np.outer(deviations, deviations))
            distance = ((t @ np.linalg.inv(factor).T) ** 2).sum(axis=1)
            weighted = t / np.sqrt(df + distance)[:, None]
        constant = log_gamma_ratio(df / 2, d / 2) - d * log_gamma_ratio(df / 2, 0.5)
        kernels = (df + 1) * np.log1p(t**2 / df).sum() - (df + d) * np.log1p(distance / df).sum()
        return float(rows * (constant - np.log(factor.diagonal()).sum()) + kernels / 2)

    return likelihood


def _of_pairs(columns: list[Column]) -> LogLikelihood:
    """For columns with many ties: the likelihood of the cross tables of separate pairs."""
    from scipy.optimize import minimize_scalar

    # Columns with many values show the most of the tails.
    columns = sorted(columns, key=_tie_chance)[: 2 * _MOST_PAIRS]
    tables = []
    for pair in zip(columns[::2], columns[1::2], strict=False):
        shared = ~np.isnan(pair).any(axis=0)
        if shared.sum() >= _FEWEST_ROWS:
            (a, rows), (b, others) = (_binned(column[shared]) for column in pair)
            counts = np.zeros((len(a) + 1, len(b) + 1))
            np.add.at(counts, (rows, others), 1)
            tables.append((a, b, counts))

    def likelihood(law: StudentLaw) -> float:
        losses = (_cross_table_loss(law, *table) for table in tables)
        found: Any = (minimize_scalar(loss, bounds=(-0.995, 0.995)) for loss in losses)
        return -sum(best.fun for best in found)

    return likelihood


def _binned(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The scores between a few bins, none of which splits a tie; and each value's bin."""
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    between = normal.ndtri(counts.cumsum()[:-1] / len(column))
    cuts = np.unique(np.searchsorted(between, _CUTS).clip(max=len(between) - 1))[: len(between)]
    return between[cuts], np.searchsorted(cuts, codes)


def _cross_table_loss(
    law: StudentLaw, first: np.ndarray, second: np.ndarray, counts: np.ndarray
) -> Callable[[float], float]:
    edges = np.union1d(first, np.arange(-6, 6.1, 0.25))
    z, weights = (part.ravel() for part in panel_rule(edges[:-1], edges[1:], 4))
    in_bin = np.searchsorted(first, z) == np.arange(len(counts))[:, None]
    masses, df = in_bin * weights * np.exp(normal.log_density(z)), law.df
    t, cuts = law.variate(z).held[:, None], law.variate(second).held

    def loss(rho: float) -> float:
        # Given one t variable, the other is a t variable with a degree of freedom more.
        spread = np.sqrt((1 - rho**2) * (df + t**2) / (df + 1))
        below = scipy.special.stdtr(df + 1, (cuts - rho * t) / spread)
        cells = masses @ np.diff(below, axis=1, prepend=0, append=1)
        return -float((counts * np.log(cells.clip(1e-300))).sum())

    return loss
