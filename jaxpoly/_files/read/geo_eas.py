"""The header of a GEO-EAS (GSLIB) file: a title, the number of columns, and a name on each line."""

import re
from pathlib import Path

from jaxpoly._files.cells import kind_of
from jaxpoly._files.read.rows import Row

_MOST_TITLE_LINES = 5
_COUNT = re.compile(r"([1-9][0-9]{0,3})(?: [-+0-9.eE]+)*")  # a grid's dimensions may follow


def geo_eas_names(path: Path, first_lines: list[str]) -> Row | None:
    """The names as one row, on the line of the last; None for a file of another kind."""
    texts = [(line, " ".join(x.split())) for line, x in enumerate(first_lines, 1) if x.strip()]
    counts = (_COUNT.fullmatch(text) for _, text in texts[: _MOST_TITLE_LINES + 1])
    at, count = next(((at, int(x[1])) for at, x in enumerate(counts) if x), (0, 0))
    end = at + 1 + count
    if not count or texts[at][0] == 1 or end >= len(texts):
        return None
    names, record = [text for _, text in texts[at + 1 : end]], texts[end][1]
    # "x", "1", "NA", "2" is more likely a column with a gap.
    if count == 1 and (path.suffix.lower() != ".dat" or kind_of(names[0]) != "word"):
        return None
    if len(record.split()) != count or not _is_record(record) or any(map(_is_record, names)):
        return None
    return texts[end - 1][0], names


def _is_record(text: str) -> bool:
    kinds = set(map(kind_of, text.split()))
    return "number" in kinds and kinds <= {"number", "missing"}
