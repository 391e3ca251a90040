"""What a model was asked for and what it achieves."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpoly._array.marginals import Marginals
from jaxpoly._array.places import Places, StatedPairs
from jaxpoly._boxes.conditions import Conditions, described
from jaxpoly._dependence.base import Copula
from jaxpoly._errors import listed
from jaxpoly._labels import Names
from jaxpoly._marginals.base import Marginal
from jaxpoly._matching.kinds import Kind
from jaxpoly._matching.measure import Variables
from jaxpoly._numerics.checks import refuse_traced
from jaxpoly._tables.affine import shifted_moments

_PRINTED = 20  # rows of each table
_NOT_TRACED = "`report` needs concrete values: call it outside `jit`, `grad` and `vmap`."


class MarginalRow(NamedTuple):
    name: Hashable
    mean: float
    std: float
    low: float
    high: float
    fit_error: float  # the largest gap in probability to the source; NaN if not measured


class LabelsRow(NamedTuple):
    name: Hashable
    levels: Names
    association_kept: float | None


class _Pair(NamedTuple):
    first: Hashable
    second: Hashable
    target: float
    lower: float
    upper: float
    normal: float
    achieved: float


class PairRow(_Pair):
    tail_dependence: float = 0.0  # no part of the tuple, which users unpack

    @property
    def change(self) -> float:
        is_completed = np.isnan(self.target) and not np.isnan(self.achieved)
        return 0.0 if is_completed else abs(self.achieved - self.target)


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `report` returns. Printed, it shows a row for each; in a large model, the worst.

    Attributes:
        kind: The kind of correlation.
        marginals: For each variable: `name`, `mean`, `std`, `low`, `high` and `fit_error`, the
            largest gap in probability between the marginal and its source: for a fit, the data.
        pairs: For each pair: `first`, `second`, `target`, `lower`, `upper`, `normal` (ρz) and
            `achieved`. Past 1000 pairs, those furthest from their target, then the strongest.
            The `target` of a pair that was completed is NaN. `tail_dependence` is the limit of the
            chance that one variable passes a far quantile if the other does.
        largest_change: The largest gap between an achieved correlation and its target.
        labels: For each variable with labels: `name`, `levels` and `association_kept`, the share
            of its association with the others that this order keeps, if `fit` chose the order.
        df: The degrees of freedom of a t copula; None for the Gaussian.
        given: The model's conditions, by place; None if it has none. The other fields describe the
            model without them.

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
    labels: tuple[LabelsRow, ...] = ()
    df: float | None = None
    _total: int | None = None  # of the pairs, where they are not just those of the variables
    given: dict[Hashable, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The same facts as plain lists and dicts."""
        tables = ("marginals", "pairs", "labels") if self.labels else ("marginals", "pairs")
        rows: Any = {key: [row._asdict() for row in getattr(self, key)] for key in tables}
        if self.df is not None:
            rows["df"] = self.df
            for row, pair in zip(rows["pairs"], self.pairs, strict=True):
                row["tail_dependence"] = pair.tail_dependence
        if self.given is not None:
            rows["given"] = [{"place": place, "condition": x} for place, x in self.given.items()]
        return {"kind": self.kind, "largest_change": self.largest_change, **rows}

    def __repr__(self) -> str:
        d = len(self.marginals)
        total = d * (d - 1) // 2 if self._total is None else self._total
        marginals = _shown(self.marginals, lambda row: np.nan_to_num(row.fit_error))
        pairs = _shown(self.pairs, lambda row: (row.change, abs(row.normal)))
        text = _conditions(self.given) + _layout(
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
        if labels := _shown(self.labels, lambda row: -(row.association_kept or 1)):
            text += "\n\n" + _layout(
                "Labels" + _note(len(labels), len(self.labels)),
                ("variable", "in order", "association kept"),
                [
                    (str(r.name), listed(r.levels, 8, str), _share(r.association_kept))
                    for r in labels
                ],
            )
        if not pairs:
            return text
        header, title = ("pair", "target", "lower", "upper", "ρz", "achieved"), ""
        if self.df is not None:
            header, title = (*header, "tail dependence"), f", t copula with df {self.df:.4g}"
        return f"{text}\n\n" + _layout(
            f"Correlations, kind {self.kind}{title}" + _note(len(pairs), total),
            header,
            [_cells(pair)[: len(header)] for pair in pairs],
        ) + f"\nLargest change from the target: {self.largest_change:.6g}"  # fmt: skip


def report(
    places: Places, marginals: Marginals, copula: Copula, kind: Kind, given: Conditions | None
) -> Report:
    """The report of a model. Its figures know nothing of the conditions, which it only lists."""
    refuse_traced((places, marginals, copula, given), _NOT_TRACED)
    variables = marginals.variables()
    refuse_traced(variables.tables, _NOT_TRACED)
    stated = places.stated_pairs(copula)
    pairs = _pair_rows(stated, copula, kind, variables)
    largest = stated.largest_change
    if largest is None:
        largest = float(np.max([pair.change for pair in pairs], initial=0))
    return Report(
        kind.name,
        _marginal_rows(marginals, variables),
        pairs,
        largest,
        _labels_rows(places.names, places.typical(marginals)),
        None if copula.df is None else float(copula.df),
        stated.total,
        None if given is None else given.stated(),
    )


def _marginal_rows(marginals: Marginals, variables: Variables) -> tuple[MarginalRow, ...]:
    names, tables, which = variables
    facts = np.empty((len(names), 5))
    members = np.split(np.argsort(which, kind="stable"), np.bincount(which).cumsum()[:-1])
    for table, own in zip(tables, members, strict=True):
        error = marginals.unshifted(own[:1])[0]._fit_error()
        facts[own] = table.series.mean, table.series.std, *table.support, error
        if marginals.shift is not None:
            facts[own, :2] = shifted_moments(table, marginals.shift.at(own))
    return tuple(MarginalRow(name, *row) for name, row in zip(names, facts.tolist(), strict=True))


def _labels_rows(names: Names, marginals: Sequence[Marginal]) -> tuple[LabelsRow, ...]:
    return tuple(
        LabelsRow(name, marginal.levels, getattr(marginal, "_kept", None))
        for name, marginal in zip(names, marginals, strict=True)
        if marginal.levels is not None
    )


def _pair_rows(
    stated: StatedPairs, copula: Copula, kind: Kind, variables: Variables
) -> tuple[PairRow, ...]:
    if not stated.names:
        return ()
    first, second = stated.first, stated.second
    target, normal, achieved = (np.asarray(part, float) for part in stated.correlations)
    # A variable that has no correlation of this kind has no bounds on it either.
    defined = kind.defined(variables)
    bounds = np.column_stack(copula.measure(kind, variables).bounds(first, second))
    bounds = np.where((defined[first] & defined[second])[:, None], bounds, np.nan)
    numbers = np.column_stack([target, bounds, normal, achieved]).tolist()
    pairs = tuple(PairRow(*names, *row) for names, row in zip(stated.names, numbers, strict=True))
    for pair, limit in zip(pairs, copula.tail_dependence(normal).tolist(), strict=True):
        pair.tail_dependence = limit
    return pairs


def _conditions(given: dict[Hashable, Any] | None) -> str:
    if given is None:
        return ""
    shown = listed(given.items(), _PRINTED, lambda condition: described(*condition))
    return f"Given {shown}.\nThe figures describe the model without these conditions.\n\n"


def _shown(rows: Sequence[Any], badness: Any) -> Sequence[Any]:
    return rows if len(rows) <= _PRINTED else sorted(rows, key=badness, reverse=True)[:_PRINTED]


def _note(shown: int, total: int) -> str:
    return "" if shown == total else f" (the worst {shown} of {total:,})"


def _rounded(value: float, std: float) -> str:
    return f"{0.0 if abs(value) < 1e-9 * std < np.inf else value:.6g}"


def _cells(pair: PairRow) -> tuple[str, ...]:
    return f"{pair.first}, {pair.second}", *map(_correlation, (*pair[2:], pair.tail_dependence))


def _correlation(value: float) -> str:
    return "-" if np.isnan(value) else f"{value + 0.0:.6f}"


def _share(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"


def _error(error: float) -> str:
    return "-" if np.isnan(error) else "exact" if error == 0 else f"{error:.1e}"


def _layout(title: str, header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in (header, *rows)
    )
    return "\n".join([title, *lines])
