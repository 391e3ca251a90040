"""Reading a correlation matrix, and putting it in the order of the variables."""

import os
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from jaxpoly._errors import listed, warn
from jaxpoly._files.cells import is_missing, kind_of, parse_number, show, tidy
from jaxpoly._files.limits import MAX_MATRIX_BYTES, check_file
from jaxpoly._files.names import NameIndex, name_in
from jaxpoly._files.read.matrix_layout import Label, find_layout
from jaxpoly._files.read.rows import Options, Origin, Row, Sheet, cell_at
from jaxpoly._files.read.sheets import announce_sheet, open_sheets

# Enough to get past titles and notes, and to tell that a file is a table of data instead.
_SPARE_ROWS = 1000
_STARRED = re.compile(r"(.*\d\)?)\s*[*†‡]+\s*")
_NUMBERED = re.compile(r"\s*\(?(\d+)[.)]?(?:\s+(\S.*))?\s*")


def read_matrix(
    path: str | os.PathLike[str], names: Sequence[str], options: Options | None = None
) -> np.ndarray:
    """Read a square matrix from a .csv, .tsv, .txt or .xlsx file.

    Args:
        path: The file. Labels may stand on top, at the side, in both places or nowhere.
        names: The variables. A matrix without labels is taken to be in this order.
        options: Only the sheet matters.

    Returns:
        A float64 array in the order of `names`, with NaN for blanks. The diagonal and the
        range of the entries are not checked.

    Raises:
        ValueError: The labels or the shape do not fit `names`, or an entry is not a number.
        OSError: The file cannot be opened.
    """
    path, size = Path(path), len(names)
    check_file(path, MAX_MATRIX_BYTES)
    index = NameIndex(names)
    with open_sheets(path, options or Options()) as sheets:
        sheet, rows = _choose_sheet(sheets, index, size)
        if next(sheet.rows, None):
            raise ValueError(
                f"{path} has over {len(rows):,} rows, but the matrix of {size} variables has "
                f"{size}. Name the file that holds the correlations, not the data."
            )
    origin = sheet.origin
    layout = find_layout(_plain(rows, index, origin), index, size, origin)
    column_order = _order(layout.top, names, index, origin)
    row_order = _order(layout.side, names, index, origin)
    # Labels on one edge hold for the other too.
    shape = (len(layout.rows), len(layout.positions))
    if not (layout.top and layout.side) and shape != (len(layout.top or layout.side or names),) * 2:
        raise ValueError(
            f"{path} has {shape[0]} rows and {shape[1]} columns of "
            f"entries, but there are {size} variables. Give each variable one row and one "
            "column, with 1 on the diagonal."
        )
    if extra := {name_in(c): 0 for _, c in layout.top + layout.side if not index.find(name_in(c))}:
        warn(f"{path}: left out {listed(extra)}, which the model has no variable for.")
    chosen = [layout.rows[at] for at in row_order or column_order or range(size)]
    positions = [layout.positions[at] for at in column_order or row_order or range(size)]
    matrix = np.array(
        [[_entry(cell_at(cells, at), line, origin) for at in positions] for line, cells in chosen]
    )
    if (clashes := np.argwhere(abs(matrix - matrix.T) > 1e-4)).size:
        i, j = clashes[0]
        raise ValueError(
            f"{path} has both {matrix[i, j]:g} and {matrix[j, i]:g} for {names[i]!r} and "
            f"{names[j]!r}. Make them equal, or leave one triangle empty: 0 is a correlation too."
        )
    return matrix


def _choose_sheet(sheets: list[Sheet], index: NameIndex, size: int) -> tuple[Sheet, list[Row]]:
    """The first sheet with numbers under or beside the variables' names, else with numbers."""
    heads = [(sheet, list(islice(sheet.rows, size + _SPARE_ROWS))) for sheet in sheets]

    def rank(head: tuple[Sheet, list[Row]]) -> tuple[bool, int]:
        cells = [cell for _, row in head[1] for cell in row]
        named = sum(bool(index.find(name_in(cell))) for cell in cells)
        return any(map(parse_number, cells)), min(named, 2 * size)

    sheet, rows = max(heads, key=rank) if len(heads) > 1 else heads[0]
    announce_sheet(sheet, sheets)
    return sheet, rows


def _plain(rows: list[Row], index: NameIndex, origin: Origin) -> list[Row]:
    """A matrix as journals print it, without its stars, and with names for numbered labels."""
    numbered: dict[str, str] = {}
    starred: list[str] = []
    for _, cells in rows:
        for at, cell in enumerate(cells):
            match = _STARRED.fullmatch(cell)
            if match and parse_number(match[1]) and not index.find(name_in(cell)):
                cells[at] = match[1]
                starred.append(cell)
        match = _NUMBERED.fullmatch(cells[0])
        if match and match[2] and not index.find(name_in(cells[0])):
            cells[0] = numbered[match[1]] = match[2]
    if starred:
        warn(f"{origin.path}: read entries such as {show(starred[0])} without their stars.")
    for _, cells in rows if len(numbered) > 1 else ():
        keys = {at: m[1] for at, cell in enumerate(cells) if (m := _NUMBERED.fullmatch(cell))}
        # The last column, which holds only the diagonal, is often not printed.
        is_top = list(keys.values()) in (list(numbered), list(numbered)[:-1])
        if is_top and cells[0] not in numbered.values():
            cells[min(keys) :] = numbered.values()
            break
    return rows


def _order(
    labels: list[Label], names: Sequence[str], index: NameIndex, origin: Origin
) -> list[int]:
    """For each name, its place among the labels. Empty if there are no labels."""
    if not labels:
        return []
    places: dict[int, int] = {}
    is_complete = len({at for _, cell in labels for at in index.find(name_in(cell))}) == len(names)
    for place, (line, cell) in enumerate(labels):
        label = name_in(cell)
        found = index.find(label)
        if not label:
            problem = "this row has no label. Add the variable's name."
        elif not found and is_complete:
            continue
        elif not found:
            problem = f"the label {show(label)} is not a variable.{index.hint(label)}"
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
            f"{origin.path} has no label for {listed(missing, 12)}. "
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
