"""The rows of a CSV, TSV or other delimited text file."""

import csv
import io
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TextIO

from jaxpoly._files.cells import parse_number
from jaxpoly._files.limits import MAX_COLUMNS, MAX_LINE_CHARACTERS
from jaxpoly._files.read.delimiters import sniff_delimiter
from jaxpoly._files.read.encoding import detect_encoding
from jaxpoly._files.read.rows import Origin, Row, Sheet

_SNIFFED_LINES = 200
_SNIFFED_CHARACTERS = 2**16
_DECLARED_DELIMITER = re.compile(r'sep=([^\w"\r\n])\s*', re.IGNORECASE)


@contextmanager
def open_delimited(path: Path) -> Generator[Sheet]:
    encoding = detect_encoding(path)
    try:
        with path.open(encoding=encoding, newline="") as file:
            lines = _first_lines(path, file)
            declared = _DECLARED_DELIMITER.fullmatch(lines[0]) if lines else None
            if declared:
                delimiter = declared[1]
            else:
                delimiter = sniff_delimiter(lines, allow_spaces=path.suffix.lower() == ".txt")
            file.seek(0)
            origin = Origin(path, delimiter)
            rows = _rows(file, origin, delimiter)
            yield Sheet(origin, islice(rows, 1, None) if declared else rows)
    except UnicodeError as error:
        raise ValueError(
            f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV in UTF-8."
        ) from error


def _first_lines(path: Path, file: TextIO) -> list[str]:
    lines: list[str] = []
    characters = 0
    for line in islice(io.StringIO(file.read(2 * MAX_LINE_CHARACTERS), newline=""), _SNIFFED_LINES):
        if len(line) > MAX_LINE_CHARACTERS or max(map(line.count, ",;\t|")) > 2 * MAX_COLUMNS:
            raise ValueError(
                f"{path}, line {len(lines) + 1} is too long; the limits are {MAX_COLUMNS:,} "
                f"columns and {MAX_LINE_CHARACTERS:,} characters. Put each row on its own line."
            )
        lines.append(line)
        characters += len(line)
        if characters > _SNIFFED_CHARACTERS and len(lines) >= 5:
            break
    return lines


def _rows(file: TextIO, origin: Origin, delimiter: str) -> Iterator[Row]:
    lines = (line.strip() + "\n" for line in file) if delimiter == " " else file
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line, width = 1, 0
    try:
        for cells in reader:
            if reader.line_num > line and width > 1 and _swallows_rows(cells, delimiter, width):
                raise csv.Error("a quotation mark opens a cell that runs on over the next rows")
            if "".join(cells).strip():
                width = len(cells)
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f'{origin.at(line)}: {error}. Look for a stray " on that line, and remove it.'
        ) from error


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Whether the lines of a quoted cell look like rows of the table, rather than prose."""
    continuations = (line.split(delimiter) for cell in cells for line in cell.splitlines()[1:])
    return any(len(parts) >= width and any(map(parse_number, parts)) for parts in continuations)
