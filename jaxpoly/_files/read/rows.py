"""The form in which text files and workbooks reach the table and matrix readers."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from jaxpoly._files.cells import DecimalMark

# The line number, from 1, and the cells. A plain tuple, because there are millions.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Options:
    """What the user says of a file, on the command line or in a model."""

    sheet: str | None = None
    header: int | Literal["none"] | None = None
    decimal: DecimalMark | None = None
    missing: tuple[str, ...] = ()
    in_model: bool = False
    keeps_dates: bool = False  # for a series, whose steps must be even

    def spell(self, option: str, value: str | int) -> str:
        """An option as the user would type it."""
        if not self.in_model:
            is_split = option == "missing" and "," in str(value)
            word = f'"{value}"' if is_split else str(value)
            return f"`--{option} {shlex.quote(word)}`"
        text = f'"{value}"' if isinstance(value, str) and value != "LINE" else value
        return f"`{option} = {f'[{text}]' if option == 'missing' else text}`"


class Origin(NamedTuple):
    """Where cells come from, and how they are read. `delimiter` is None unless the file is text."""

    path: Path
    options: Options
    delimiter: str | None = None
    encoding: str | None = None

    def at(self, line: int, last: int | None = None) -> str:
        """The start of a message about one line, or several."""
        lines = f" {line}" if last in (None, line) else f"s {line} to {last}"
        return f"{self.path}, {'row' if self.delimiter is None else 'line'}{lines}"


class Sheet(NamedTuple):
    """The rows of a text file or worksheet that are not blank, read as they are asked for."""

    origin: Origin
    rows: Iterator[Row]
    title: str = ""


def filled(cells: list[str]) -> list[int]:
    """The positions of the cells that are not blank."""
    return [position for position, cell in enumerate(cells) if cell.strip()]


def cell_at(cells: list[str], position: int) -> str:
    """The cell at this position; empty past the end of a short row."""
    return cells[position] if position < len(cells) else ""


def label_of(cells: list[str]) -> str:
    """The first cell that is not blank."""
    return next(filter(str.strip, cells), "")
