"""Where the labels and the entries of a matrix stand in a file."""

from typing import NamedTuple

from jaxpoly._files.cells import is_missing, kind_of, show
from jaxpoly._files.names import NameIndex, name_in
from jaxpoly._files.read.rows import Origin, Row, cell_at, filled

# The line number and the cell.
Label = tuple[int, str]


class Layout(NamedTuple):
    top: list[Label]
    side: list[Label]
    rows: list[Row]
    positions: list[int]  # of the entries within each row


def find_layout(rows: list[Row], index: NameIndex, size: int, origin: Origin) -> Layout:
    """Tell titles, labels, entries and notes apart. Labels are not yet checked."""
    top_row, body = _split(rows, index, size)
    if not body:
        raise ValueError(f"{origin.path} holds no numbers. Save the correlation matrix in it.")
    used = sorted({position for _, cells in body for position in filled(cells)})
    top_line, top_cells = top_row or (0, [])
    side_at = max(used, key=lambda at: sum(_is_label(cell_at(row, at), index) for _, row in body))
    edge = [(line, cell_at(cells, side_at)) for line, cells in body]
    corner = cell_at(top_cells, side_at)
    words = sum(kind_of(cell) == "word" for _, cell in edge)
    # Under a blank corner, even numbers are labels.
    has_side = 2 * words > len(edge) or (top_row is not None and not corner.strip())
    side = edge if has_side else []
    positions = [at for at in used if not has_side or at != side_at]
    if top_row is None:
        return Layout([], side, body, positions)

    if has_side and len(filled(top_cells)) <= size and index.find(name_in(corner)):
        top_cells = ["", *top_cells]  # R writes no cell for the corner
    labelled = [at for at in filled(top_cells) if not has_side or (at >= used[0] and at != side_at)]
    top = [(top_line, top_cells[position]) for position in labelled]
    # With labels missing, naming them says more than naming the entries under the gap.
    if len(top) >= size and (unlabelled := set(positions) - set(labelled)):
        for line, cells in body:
            for position in sorted(unlabelled.intersection(filled(cells))):
                raise ValueError(
                    f"{origin.at(line)}: {show(cells[position])} has no label above it. Remove "
                    "it, or put quotes around entries that hold the separator."
                )
    return Layout(top, side, body, labelled)


def _is_label(cell: str, index: NameIndex) -> bool:
    return kind_of(cell) == "word" and bool(index.find(name_in(cell)))


def _split(rows: list[Row], index: NameIndex, size: int) -> tuple[Row | None, list[Row]]:
    """The row of labels on top, if any, and the rows of the matrix."""

    def count_names(cells: list[str]) -> int:
        return sum(bool(index.find(name_in(cells[position]))) for position in filled(cells))

    def has_number(cells: list[str]) -> bool:
        return any(kind_of(cell) == "number" for cell in cells)

    def is_matrix_row(cells: list[str]) -> bool:
        return has_number(cells) or count_names(cells) > 0 or all(map(is_missing, cells))

    inside = [at for at, (_, cells) in enumerate(rows) if is_matrix_row(cells)]
    if not any(has_number(cells) for _, cells in rows):
        return None, []
    start, stop = inside[0], inside[-1] + 1
    # Labels on top leave a row for each variable below, which matters if names are numbers.
    for at in range(start, stop):
        cells, has_room = rows[at][1], stop - at > size
        if has_number(cells):
            is_top = has_room and count_names(cells) >= max(size, len(filled(cells)) - 1)
        else:
            is_top = count_names(cells) >= min(2, size)
        if is_top:
            return rows[at], rows[at + 1 : stop]
    # Labels that fit no variable must be reported, not passed over as a title.
    first = next(at for at in inside if has_number(rows[at][1]))
    if first and sum(kind_of(cell) == "word" for cell in rows[first - 1][1]) >= 2:
        return rows[first - 1], rows[first:stop]
    return None, rows[start:stop]
