"""What a vector was asked for and what it achieves, as a table."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._correlation import matching
from jaxpoly._correlation.variables import Names, variables
from jaxpoly._marginals.base import Marginal, tables_of
from jaxpoly._numerics.precision import is_traced
from jaxpoly._tables.table import Table, is_increasing
from jaxpoly._vector.copula import Copula

_PRINTED = 20  # rows of each table
_KEPT = 1000  # pairs


class MarginalRow(NamedTuple):
    name: Hashable
    mean: float
    std: float
    low: float
    high: float
    fit_error: float  # the largest gap in probability to the source; NaN if not measured


class PairRow(NamedTuple):
    first: Hashable
    second: Hashable
    target: float
    lower: float
    upper: float
    normal: float
    achieved: float


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `RandomVector.report` returns. It prints as tables; for a large vector, the worst rows.

    Attributes:
        kind: The kind of correlation.
        marginals: For each variable: `name`, `mean`, `std`, `low`, `high` and `fit_error`, the
            largest gap in probability between the marginal and its source.
        pairs: For each pair: `first`, `second`, `target`, `lower`, `upper`, `normal` (ρz) and
            `achieved`. Past 1000 pairs, those furthest from their target, then the strongest.
        largest_change: The largest |achieved - target|.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> report = jp.RandomVector({"a": stats.lognorm(1), "b": stats.norm()}, 0.5).report()
        >>> print(f"{report.pairs[0].upper:.4f} {report.largest_change}")
        0.7629 0.0
    """

    kind: str
    marginals: tuple[MarginalRow, ...]
    pairs: tuple[PairRow, ...]
    largest_change: float

    def to_dict(self) -> dict[str, Any]:
        """The same facts as plain lists and dicts."""
        rows = {
            key: [row._asdict() for row in getattr(self, key)] for key in ("marginals", "pairs")
        }
        return {"kind": self.kind, "largest_change": self.largest_change, **rows}

    def __repr__(self) -> str:
        d = len(self.marginals)
        marginals = _shown(self.marginals, lambda row: np.nan_to_num(row.fit_error))
        pairs = _shown(self.pairs, lambda row: (abs(row.achieved - row.target), abs(row.normal)))
        text = _layout(
            "Marginals" + _note(len(marginals), d),
            ("variable", "mean", "std", "low", "high", "fit error"),
            [
                (
                    str(r.name),
                    *map(_rounded, (r.mean, r.std, r.low, r.high), [r.std] * 4),
                    _error(r.fit_error),
                )
                for r in marginals
            ],
        )
        if not pairs:
            return text
        return f"{text}\n\n" + _layout(
            f"Correlations, kind {self.kind}" + _note(len(pairs), d * (d - 1) // 2),
            ("pair", "target", "lower", "upper", "ρz", "achieved"),
            [(f"{r.first}, {r.second}", *(f"{v + 0.0:.6f}" for v in r[2:])) for r in pairs],
        ) + f"\nLargest change from the target: {self.largest_change:.6g}"  # fmt: skip


def report(names: Names, marginals: Sequence[Marginal], copula: Copula, kind: str) -> Report:
    if is_traced(marginals, copula):
        raise TypeError("`report` needs concrete values: call it outside `jit`, `grad` and `vmap`.")
    tables = tables_of(marginals, names)
    rows = tuple(
        MarginalRow(name, *map(float, (*table.series[:2], *table.support, marginal._fit_error())))
        for name, table, marginal in zip(names, tables, marginals, strict=True)
    )
    target, corr, normal = (np.asarray(matrix, np.float64) for matrix in copula[:3])
    change = abs(corr - target)
    first, second = _worst_pairs(change, normal)
    involved, local = np.unique(np.concatenate([first, second]), return_inverse=True)
    lower, upper = _bounds([tables[i] for i in involved], kind, *np.split(local, 2))
    pairs = tuple(
        PairRow(
            names[i], names[j], *map(float, (target[i, j], low, high, normal[i, j], corr[i, j]))
        )
        for i, j, low, high in zip(first, second, lower, upper, strict=True)
    )
    return Report(kind, rows, pairs, float(change.max()))


def _worst_pairs(change: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    d = len(change)
    if d * (d - 1) // 2 <= _KEPT:
        return np.triu_indices(d, 1)
    urgency = np.triu(change + 1e-9 * (1 + abs(normal)), 1).ravel()
    worst = np.argpartition(-urgency, _KEPT)[:_KEPT]
    return np.divmod(worst[np.argsort(-urgency[worst])], d)


def _bounds(
    tables: list[Table], kind: str, first: np.ndarray, second: np.ndarray
) -> list[np.ndarray]:
    """Of these pairs only; NaN for a variable that has no correlation of this kind."""
    if not tables:
        return [np.empty(0)] * 2
    defined = np.array(
        [
            t.series.std < np.inf if kind == "pearson" else kind == "normal" or is_increasing(t)
            for t in tables
        ]
    )
    wanted = np.eye(len(tables), dtype=bool)
    wanted[first, second] = wanted[second, first] = defined[first] & defined[second]
    labels = tuple(range(len(tables)))
    bounds = matching.bounds(variables(tables, labels, kind, wanted)[0], labels, wanted)
    return [np.where(wanted, bound, np.nan)[first, second] for bound in bounds]


def _shown(rows: Sequence[Any], badness: Any) -> Sequence[Any]:
    return rows if len(rows) <= _PRINTED else sorted(rows, key=badness, reverse=True)[:_PRINTED]


def _note(shown: int, total: int) -> str:
    return "" if shown == total else f" (the worst {shown} of {total:,})"


def _rounded(value: float, std: float) -> str:
    return f"{0.0 if abs(value) < 1e-9 * std < np.inf else value:.6g}"


def _error(error: float) -> str:
    return "-" if np.isnan(error) else "exact" if error == 0 else f"{error:.1e}"


def _layout(title: str, header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in (header, *rows)
    )
    return "\n".join([title, *lines])
