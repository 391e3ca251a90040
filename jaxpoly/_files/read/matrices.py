"""Reading a correlation matrix, and putting it in the order of the variables."""

import os
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from jaxpoly._files.cells import is_missing, kind_of, parse_number, show, tidy
from jaxpoly._files.limits import MAX_MATRIX_BYTES, check_file
from jaxpoly._files.names import NameIndex, name_in
from jaxpoly._files.read.matrix_layout import Label, find_layout
from jaxpoly._files.read.rows import Origin, cell_at
from jaxpoly._files.read.sheets import open_sheet

# Enough to get past titles and notes, and to tell that a file is a table of data instead.
_SPARE_ROWS = 1000


def read_matrix(path: str | os.PathLike[str], names: Sequence[str]) -> np.ndarray:
    """Read a square matrix from a .csv, .tsv, .txt or .xlsx file.

    Args:
        path: The file. Labels may stand on top, at the side, in both places or nowhere.
        names: The variables. A matrix without labels is taken to be in this order.

    Returns:
        A float64 array in the order of `names`, with NaN for blanks. Symmetry, the diagonal and
        the range of the entries are not checked.

    Raises:
        ValueError: The labels or the shape do not fit `names`, or an entry is not a number.
        OSError: The file cannot be opened.
    """
    path, size = Path(path), len(names)
    check_file(path, MAX_MATRIX_BYTES)
    with open_sheet(path) as sheet:
        rows = list(islice(sheet.rows, size + _SPARE_ROWS))
        if next(sheet.rows, None):
            raise ValueError(
                f"{path} has over {len(rows):,} rows, but the matrix of {size} variables has "
                f"{size}. Name the file that holds the correlations, not the data."
            )
    origin, index = sheet.origin, NameIndex(names)
    layout = find_layout(rows, index, size, origin)
    column_order = _order(layout.top, names, index, origin)
    row_order = _order(layout.side, names, index, origin)
    if (len(layout.rows), len(layout.positions)) != (size, size):
        raise ValueError(
            f"{path} has {len(layout.rows)} rows and {len(layout.positions)} columns of "
            f"entries, but there are {size} variables. Give each variable one row and one "
            "column, with 1 on the diagonal."
        )
    entries = np.array(
        [
            [_entry(cell_at(cells, position), line, origin) for position in layout.positions]
            for line, cells in layout.rows
        ]
    )
    # Labels on one edge hold for the other too.
    as_given = list(range(size))
    return entries[
        np.ix_(row_order or column_order or as_given, column_order or row_order or as_given)
    ]


def _order(
    labels: list[Label], names: Sequence[str], index: NameIndex, origin: Origin
) -> list[int]:
    """For each name, its place among the labels. Empty if there are no labels."""
    if not labels:
        return []
    places: dict[int, int] = {}
    for place, (line, cell) in enumerate(labels):
        label = name_in(cell)
        found = index.find(label)
        if not label:
            problem = "this row has no label. Add the variable's name."
        elif not found:
            problem = f"the label {show(label)} is not a variable. {index.suggest(label)}"
        elif len(found) > 1:
            problem = f"the label {show(label)} fits several variables. Spell it exactly."
        elif found[0] in places:
            problem = f"the label {show(label)} occurs twice. Give each variable one."
        else:
            places[found[0]] = place
            continue
        raise ValueError(f"{origin.at(line)}: {problem}")
    if missing := [name for variable, name in enumerate(names) if variable not in places]:
        raise ValueError(
            f"{origin.path} has no label for {', '.join(map(show, missing[:12]))}. "
            "Give each variable a row and a column."
        )
    return [places[variable] for variable in range(len(names))]


def _entry(cell: str, line: int, origin: Origin) -> float:
    if is_missing(cell):
        return np.nan
    number = parse_number(cell)
    if number is None or number.unit not in ("", "%"):
        cause = " A spreadsheet may have turned it into a date." * (kind_of(cell) == "date")
        raise ValueError(
            f"{origin.at(line)}: {show(cell)} is not a correlation.{cause} "
            "Write a plain number, or leave the cell empty."
        )
    # No correlation is in the thousands, so 1.000 and 1,000 are both one.
    return number.value("," if "," in tidy(cell) else ".")
