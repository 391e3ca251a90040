"""Rows that summarise the others, told by their labels or by their numbers."""

import re

import numpy as np

from jaxpoly._errors import warn
from jaxpoly._files.cells import kind_of, show
from jaxpoly._files.read.rows import Origin, Row, cell_at, filled, label_of

_FOOT_ROWS = 12
_TAIL = r"\.?\s*(?:\(.*\)|%)?\s*:?\s*"
SUMMARY = re.compile(
    r"\s*(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|totaal|totale|mean|average|avg|median|count"
    rf"|mittelwert|moyenne|std|st(?:d|andard)?\.? ?(?:dev(?:iation)?|err(?:or)?)|variance){_TAIL}",
    re.IGNORECASE,
)
# Alone, each may be a person, a state or a direction.
_SHORT = re.compile(rf"\s*(?:m(?:in|ax)(?:imum)?|s\.?d|sem?|r?sd|c[ov]v?|n|range){_TAIL}", re.I)


def without_summaries(rows: list[Row], origin: Origin) -> list[Row]:
    """The rows without those at the foot that are labelled Total, Mean, SD or the like."""
    foot: list[str] = []
    for _, cells in rows[:0:-1][:_FOOT_ROWS]:
        at, label = filled(cells)[0], label_of(cells)
        # "average" may as well be a category, and then it occurs higher up too.
        is_category = sum(cell_at(others, at) == label for _, others in rows) > 1
        is_known = SUMMARY.fullmatch(label) or _SHORT.fullmatch(label)
        if is_category or not is_known or kind_of(label) != "word":
            break
        foot.insert(0, label.strip())
    stop = len(rows) - len(foot)
    is_sure = any(map(SUMMARY.fullmatch, foot)) or {"min", "max"} <= {x[:3].lower() for x in foot}
    if not foot or not (is_sure or kind_of(label_of(rows[stop - 1][1])) != "word"):
        return rows
    place = origin.at(rows[stop][0], rows[-1][0])
    warn(f"{place}: {', '.join(map(show, foot))} starts a summary, not data; left that out.")
    return rows[:stop]


def rows_of_data(columns: list[np.ndarray], lines: np.ndarray, origin: Origin) -> slice:
    """All rows but a sum on top, or a sum or mean at the foot. Less certain ones draw a warning."""
    n = len(lines)
    with np.errstate(all="ignore"):
        for at in range(n - 1, max(3, n - 5), -1):
            is_mean = [_is_mean(x[at], x[:at]) for x in columns]
            if len(columns) > 1 and all(is_mean):
                which = origin.at(int(lines[at]))
                warn(
                    f"{which} is the mean of the rows above. If summaries start here, delete them."
                )
        votes = np.zeros(n, np.int16)
        is_exact = np.zeros(n, bool)
        for x in columns:
            miss, terms = abs(np.nansum(x) / x - 2), np.count_nonzero(abs(x) > 0)
            # Published sums are of unrounded terms. Among small counts, sums happen by chance.
            votes += (miss < 2e-3) & (terms > 3) & ((abs(x) > 20) | (terms > 5) | np.any(x % 1 > 0))
            is_exact |= (miss < 1e-9) & (terms > 5) & (abs(x) > 10)
    at = int(votes.argmax())
    is_end, is_most = at in (0, n - 1), votes[at] >= max(2, len(columns) / 2)
    if is_most or (is_end and is_exact[at]):
        row = {0: "the first row", n - 1: "the last row"}.get(at, "this row")
        outcome = "; left it out." if is_most and is_end else ". If it is not data, delete it."
        warn(f"{origin.at(int(lines[at]))}: {row} is the sum of the others{outcome}")
    return slice(int(at == 0), n - (at > 0)) if is_most and is_end else slice(None)


def _is_mean(value: float, above: np.ndarray) -> bool:
    above = above[~np.isnan(above)]
    if len(above) < 4 or value in above:
        return False
    return bool(abs(value - above.mean()) < 0.004 * above.std())
