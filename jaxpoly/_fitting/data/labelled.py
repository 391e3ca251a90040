"""Columns of labels: reading them as codes, and ordering those that have no order of their own."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxpoly._errors import listed, warn
from jaxpoly._fitting.data.columns import Column, as_array, is_missing
from jaxpoly._fitting.data.table import levels_table
from jaxpoly._fitting.data.ties import tally
from jaxpoly._labels import Names
from jaxpoly._marginals.discrete import Labelled
from jaxpoly._numerics import normal

_MOST_LABELS = 1000
_MOST_NUMERALS = 12  # any more labels that read as numbers are likely to be measurements


class Labels(NamedTuple):
    """A column of labels, as codes."""

    codes: Column  # positions in `levels`
    levels: Names
    association_kept: float | None  # None if the order is the column's own

    def marginal(self) -> Labelled:
        """The marginal that draws each code as often as the column has it."""
        table = levels_table(*tally(self.codes[self.codes >= 0])[:2], is_whole=True)
        return Labelled(table, np.zeros(()), _levels=self.levels, _kept=self.association_kept)


def is_categorical(column: Any) -> bool:
    """Whether a pandas or Arrow column is of a categorical type, ordered or not."""
    column = _unwrapped(column)
    return any(hasattr(getattr(column, key, None), "ordered") for key in ("dtype", "type"))


def _unwrapped(column: Any) -> Any:
    """The Arrow array that a pandas column of `ArrowDtype` holds; any other column as it is."""
    if not hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        return column
    return getattr(column, "array", column).__arrow_array__()


def read_labels(column: Any, what: str) -> Labels | None:
    """None unless the column holds text, truth values, or categories that are not numbers."""
    array = as_array(column, what)
    if array.dtype.kind not in "bOUT":
        return None
    cells = array.tolist()
    if not all(isinstance(cell, Hashable) for cell in cells):
        return None
    counts = Counter(cells)
    seen = [cell for cell, _ in counts.most_common() if not is_missing(cell) and cell != ""]
    is_text = [isinstance(cell, str) for cell in seen]
    if seen and all(isinstance(cell, bool | np.bool_) for cell in seen):
        return Labels(_codes(cells, [False, True]), (False, True), None)
    if not (all(is_text) or is_categorical(column)) or all(map(_is_number, seen)):
        return None
    order = stated_order(column)
    if order is None:
        _refuse_ids([counts[cell] for cell in seen], seen, what)
        if sum(bool(re.fullmatch(r"[\s+-]*\d[\d.,\s]*", str(x))) for x in seen) > _MOST_NUMERALS:
            warn(
                f"{what} holds numbers as text ({listed(seen, 3)}), and is fitted as labels with "
                "no order. If they are amounts, convert them to numbers first."
            )
    levels = order or seen
    return Labels(_codes(cells, levels), tuple(map(str, levels)), None if order else 1.0)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float | np.number)


def _codes(cells: list[Any], levels: list[Any]) -> Column:
    places = {level: place for place, level in enumerate(levels)}
    return np.array([places.get(cell, np.nan) for cell in cells], dtype=float)


def stated_order(column: Any) -> list[Any] | None:
    """The categories of a column whose type gives them an order."""
    column = _unwrapped(column)
    dtype: Any = getattr(column, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":  # pandas, polars
        return list(dtype.categories)
    if getattr(getattr(column, "type", None), "ordered", False):  # Arrow
        return getattr(column, "combine_chunks", lambda: column)().dictionary.to_pylist()
    return None


def _refuse_ids(counts: list[int], labels: list[Any], what: str) -> None:
    if counts.count(1) > max(sum(counts) / 2, 2) or len(counts) > _MOST_LABELS:
        raise ValueError(
            f"{what} has {len(counts):,} different labels in {sum(counts):,} rows "
            f"({listed(labels, 3)}): too many to fit, as in an id. Leave it out, group its rare "
            "labels, or convert it if it holds numbers."
        )


def ordered_by_association(
    columns: dict[Hashable, Column], unordered: dict[Hashable, Labels]
) -> dict[Hashable, Labels]:
    """Each in the order of its first axis of correspondence analysis against the other columns."""
    scores = {name: _scores(x)[None] for name, x in columns.items() if name not in unordered}
    in_full = scores | {name: _indicators(labels.codes) for name, labels in unordered.items()}
    ordered = {}
    for name, (codes, levels, _) in unordered.items():
        # A column that is ordered already counts by its score, so that the two orders agree.
        links = _links(name, in_full | scores)
        axis = np.linalg.svd(links, full_matrices=False)[0][:, 0]
        strongest = max(axis @ links, key=abs)
        means = axis / in_full[name].sum(axis=1) * np.sign(round(strongest, 9))
        order = np.argsort(means, kind="stable")
        codes = np.where(codes >= 0, np.argsort(order)[np.nan_to_num(codes).astype(int)], np.nan)
        ordered[name], scores[name] = (codes, tuple(levels[i] for i in order)), _scores(codes)[None]

    def kept(name: Hashable) -> float:
        by_score = sum(np.vdot(scores[name], x) ** 2 for key, x in scores.items() if key != name)
        total = np.sum(_links(name, in_full) ** 2)
        return min(float(by_score / total), 1.0) if total > 1e-12 else 1.0

    return {name: Labels(codes, levels, kept(name)) for name, (codes, levels) in ordered.items()}


def _links(name: Hashable, features: dict[Hashable, Any]) -> Float[np.ndarray, "labels others"]:
    """How each label goes with each feature of the other columns; the squares sum to their R²."""
    own = features[name]
    products = [own @ other.T for key, other in features.items() if key != name]
    dense = [part if isinstance(part, np.ndarray) else part.toarray() for part in products]
    links, roots = np.hstack([np.zeros((own.shape[0], 1)), *dense]), own.sum(axis=1)
    return links - np.outer(roots, roots @ links) / (roots @ roots)


def _indicators(codes: Column) -> scipy.sparse.csr_array:
    """For each label, a vector of length 1 that marks its rows."""
    rows = np.flatnonzero(codes >= 0)
    labels = codes[rows].astype(int)
    entries = (np.bincount(labels)[labels] ** -0.5, (labels, rows))
    return scipy.sparse.csr_array(entries, shape=(labels.max() + 1, len(codes)))


def _scores(column: Column) -> Column:
    """The mean normal score of each value: centred, of length 1, and 0 where it is missing."""
    seen, scores = ~np.isnan(column), np.zeros(len(column))
    _, which, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
    heights = np.exp(normal.log_density(normal.ndtri(np.cumsum(counts)[:-1] / seen.sum())))
    scores[seen] = (-np.diff(np.r_[0, heights, 0]) / counts)[which]
    return scores / (np.linalg.norm(scores) or 1)
