"""The tables and matrices that a TOML model names. The readers load only if it names one."""

from collections.abc import Generator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxpoly._files.read.rows import Options
from jaxpoly._models.fields import Fields, choice, text, wrong

READING_KEYS = ("sheet", "header", "decimal", "missing")


class DataFiles:
    """Parses a sound file once, however many variables use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unread: dict[tuple[Path, Options], list[str]] = {}
        self._columns: dict[tuple[Path, Options], dict[str, np.ndarray]] = {}
        self.paths: list[Path] = []

    def expect(self, entry: Fields) -> None:
        """Note that `column` will be asked for this entry."""
        source = self._source(entry)
        self._unread.setdefault(source, []).append(text(entry["column"], "column"))
        self.paths.append(source[0])

    def column(self, entry: Fields) -> np.ndarray:
        from jaxpoly._files.read.tables import read_table

        path, options = source = self._source(entry)
        if names := self._unread.pop(source, None):
            with suppress(ValueError, OSError):
                self._columns[source] = read_table(path, [*dict.fromkeys(names)], options).columns
        if source in self._columns:
            return self._columns[source][entry["column"]]
        with _readable(path):  # column by column, so that the fault is told of its own variable
            return read_table(path, [entry["column"]], options).columns[entry["column"]]

    def _source(self, entry: Fields) -> tuple[Path, Options]:
        return self._folder / text(entry["data"], "data"), _options(entry)


def matrix_in(path: Path, names: list[str], section: Fields) -> np.ndarray:
    """The correlation matrix in a file that a model names, in the order of `names`."""
    from jaxpoly._files.read.matrices import read_matrix

    with _readable(path):
        return read_matrix(path, names, _options(section))


def _options(entry: Fields) -> Options:
    header: Any = entry.get("header")
    if header not in (None, "none") and not (type(header) is int and 0 < header < 2**31):
        raise wrong("header", 'a line number, from 1, or "none"', header)
    missing = entry.get("missing", [])
    codes = missing if isinstance(missing, list) else [missing]
    if not all(type(code) in (str, int, float) for code in codes):
        raise wrong("missing", 'a list of numbers and words, like [-999, "M"]', missing)
    sheet = text(entry["sheet"], "sheet") if "sheet" in entry else None
    mark: Any = choice(entry["decimal"], "decimal", (".", ",")) if "decimal" in entry else None
    return Options(sheet, header, mark, tuple(map(str, codes)), in_model=True)


@contextmanager
def _readable(path: Path) -> Generator[None]:
    """A file that cannot be opened is a fault of the model that names it."""
    try:
        yield
    except OSError as error:
        raise ValueError(
            f"cannot read {path}: {error.strerror or error}. Paths start at the model's folder."
        ) from error
