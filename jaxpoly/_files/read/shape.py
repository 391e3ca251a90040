"""The shape that the rows of a table share: which columns hold numbers, dates and words."""

import re
from collections import Counter
from itertools import zip_longest

from jaxpoly._files.cells import Kind, kind_of
from jaxpoly._files.read.rows import Row, cell_at, filled, label_of

_NOTE = re.compile(r"\s*(?:#(?:\s|$|#)|```|\x1a|(?:source|note)s?\b.*:|\(?\d+ rows)", re.IGNORECASE)


class Shape:
    """Learnt from a few rows of data."""

    def __init__(self, rows: list[Row]) -> None:
        self.width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
        self.numbers: dict[int, int] = {}  # how many each column of numbers has
        self.labels: dict[int, Kind] = {}  # the columns that hold only dates, or only words
        for at, column in enumerate(zip_longest(*(cells for _, cells in rows), fillvalue="")):
            kinds = Counter[Kind](map(kind_of, column))
            if count := kinds["number"] + kinds["limit"]:
                self.numbers[at] = count
            elif len(kinds) == 1 and "missing" not in kinds:
                self.labels[at] = next(iter(kinds))

    def has_value(self, cells: list[str]) -> bool:
        return any(kind_of(cell_at(cells, at)) in ("number", "limit") for at in self.numbers)

    def words(self, cells: list[str]) -> list[str]:
        """The words that stand where numbers belong."""
        return [cell for at in self.numbers if kind_of(cell := cell_at(cells, at)) == "word"]

    def has_labels(self, cells: list[str], kind: Kind | None = None) -> bool:
        """Whether the row has dates and words where the data have them. With `kind`, any such."""
        same = (k for at, k in self.labels.items() if kind_of(cell_at(cells, at)) == k)
        return kind in same if kind else len(list(same)) == len(self.labels)

    def is_heading(self, cells: list[str]) -> bool:
        """Whether the row has a name of its own for most of several columns of numbers."""
        names = {word for word in self.words(cells) if any(map(str.isalpha, word))}
        is_record = self.has_value(cells) or self.has_labels(cells, "date")
        return not is_record and len(names) >= max(2, len(self.numbers) / 2)

    def is_text(self, cells: list[str], is_apart: bool) -> bool:
        """Whether the row is a title or a note, and not a record with gaps or faults."""
        if is_note(cells) and (label_of(cells)[:1] == "#" or not self.has_value(cells)):
            return True
        if self.has_value(cells):
            return len(cells) != self.width and 2 * len(self.words(cells)) > len(self.numbers)
        if self.has_labels(cells, "date") or all(kind_of(cell) == "missing" for cell in cells):
            return False
        # Beside a single column of numbers, a label on its own is a record with a gap.
        is_title = len(filled(cells)) == 1 and (len(self.numbers) > 1 or len(cells) < self.width)
        return is_apart or is_title or self.is_heading(cells)


def is_note(cells: list[str]) -> bool:
    """Whether a row opens as a footnote or a remark does."""
    return bool(_NOTE.match(label_of(cells)))


def gap_between(upper: Row, lower: Row) -> int:
    """The number of blank lines between two rows."""
    return lower[0] - upper[0] - 1 - sum(cell.count("\n") for cell in upper[1])
