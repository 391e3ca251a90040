"""The form in which text files and workbooks reach the table and matrix readers."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# The line number, from 1, and the cells. A plain tuple, because there are millions.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Origin:
    """Where cells come from. `delimiter` is None unless the file is text."""

    path: Path
    delimiter: str | None = None

    def at(self, line: int) -> str:
        """The start of a message about one line."""
        return f"{self.path}, {'row' if self.delimiter is None else 'line'} {line}"


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not blank, read as they are asked for."""

    origin: Origin
    rows: Iterator[Row]


def filled(cells: list[str]) -> list[int]:
    """The positions of the cells that are not blank."""
    return [position for position, cell in enumerate(cells) if cell.strip()]


def cell_at(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""
