"""The rows of a CSV, TSV or other delimited text file."""

import csv
import io
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from jaxpoly._files.cells import parse_number
from jaxpoly._files.limits import MAX_COLUMNS, MAX_HEAD_ROWS, MAX_LINE_CHARACTERS
from jaxpoly._files.read.delimiters import sniff_delimiter
from jaxpoly._files.read.encoding import detect_encoding
from jaxpoly._files.read.geo_eas import geo_eas_names
from jaxpoly._files.read.rows import Options, Origin, Row, Sheet

_SNIFFED_CHARACTERS = 2**16
_DECLARED_DELIMITER = re.compile(r'sep=([^\w"\r\n])\s*', re.IGNORECASE)


@contextmanager
def open_delimited(path: Path, options: Options) -> Generator[list[Sheet]]:
    """A text file as one sheet, with its encoding and its delimiter found out."""
    encoding = detect_encoding(path)
    try:
        with path.open(encoding=encoding, newline="") as file:
            skipped = options.header - 1 if isinstance(options.header, int) else 0
            header: list[Row] = []
            if declared := _DECLARED_DELIMITER.fullmatch(file.readline(100)):
                delimiter, skipped = declared[1], max(skipped, 1)
            else:
                lines = _first_lines(path, _from_line(file, skipped), skipped)
                if options.header is None and (names := geo_eas_names(path, lines)):
                    delimiter, skipped, header = " ", names[0], [names]
                else:
                    delimiter = sniff_delimiter(lines, expect_spaces=path.suffix.lower() == ".txt")
            origin = Origin(path, options, delimiter, encoding)
            rows = _rows(_from_line(file, skipped), skipped, origin, delimiter)
            yield [Sheet(origin, chain(header, rows))]
    except UnicodeError as error:
        raise ValueError(
            f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV in UTF-8."
        ) from error


def _from_line(file: TextIO, skipped: int) -> TextIO:
    file.seek(0)
    for _ in islice(iter(file.readline, ""), skipped):
        pass
    return file


def _first_lines(path: Path, file: TextIO, skipped: int) -> list[str]:
    lines: list[str] = []
    characters = 0
    for line in islice(io.StringIO(file.read(2 * MAX_LINE_CHARACTERS), newline=""), MAX_HEAD_ROWS):
        if len(line) > MAX_LINE_CHARACTERS or max(map(line.count, ",;\t|")) > 2 * MAX_COLUMNS:
            raise ValueError(
                f"{path}, line {skipped + len(lines) + 1} is too long; the limits are "
                f"{MAX_COLUMNS:,} columns and {MAX_LINE_CHARACTERS:,} characters."
            )
        lines.append(line)
        characters += 0 if line.startswith("#") else len(line)
        if characters > _SNIFFED_CHARACTERS and len(lines) >= 5:
            break
    return lines


def _rows(file: TextIO, skipped: int, origin: Origin, delimiter: str) -> Iterator[Row]:
    lines = (line.replace("\t", " ").strip() + "\n" for line in file) if delimiter == " " else file
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line, width = skipped + 1, 0
    try:
        for cells in reader:
            is_long = skipped + reader.line_num > line
            if is_long and width > 1 and _swallows_rows(cells, delimiter, width):
                raise csv.Error("a quotation mark opens a cell that runs on over the next rows")
            if "".join(cells).strip():
                width = len(cells)
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f'{origin.at(line)}: {error}. Look for a stray " on that line, and remove it.'
        ) from error


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Whether the lines of a quoted cell look like rows of the table, rather than prose."""
    continuations = (line.split(delimiter) for cell in cells for line in cell.splitlines()[1:])
    return any(len(parts) >= width and any(map(parse_number, parts)) for parts in continuations)
