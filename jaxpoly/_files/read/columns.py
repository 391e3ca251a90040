"""Turning the text cells of one column into numbers, a block at a time."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpoly._errors import warn
from jaxpoly._files.cells import (
    CURRENCIES,
    DATE,
    NOTHING,
    TRUTHS,
    DecimalMark,
    Number,
    is_missing,
    kind_of,
    parse_number,
    show,
    tidy,
)
from jaxpoly._files.names import fold, name_in
from jaxpoly._files.read.rows import Origin
from jaxpoly._files.read.summaries import SUMMARY

# `float` alone is too liberal: it takes 1_000 and infinity.
_PLAIN_CHARACTERS = re.compile(r"[-+0-9eE.,\n ]*")
_COMMON_GAPS = frozenset({"", "NA", "NaN", "nan"})
_SYMBOLS = CURRENCIES | {"", "%"}
_DASHES = ("-", "--", "—")
_FEW_WORDS = 3
TRUTH = "true or false; name it in --columns to fit it as 1 and 0"


class _Example(NamedTuple):
    line: int
    cell: str


class TextColumn:
    """Collects a column's values, and the evidence for what they mean.

    Nothing is refused while cells are added: the column may turn out to be text, or not wanted.
    """

    def __init__(self, name: str, origin: Origin, *, is_asked: bool = False) -> None:
        self.name = name
        self._is_asked = is_asked  # by name, and then text is read as labels
        self._cells: list[str] = []
        self.dates: list[str] = []  # where they are kept, the cells of blocks that are not numbers
        self._origin = origin
        self._blocks: dict[DecimalMark, list[np.ndarray]] = {".": [], ",": []}
        self._units: Counter[str] = Counter()  # "" counts the plain numbers
        self._others: Counter[str] = Counter()  # dates and words
        self._first_with_mark: dict[DecimalMark, _Example] = {}
        self._first_with_unit: dict[str, _Example] = {}
        self._first_ambiguous: _Example | None = None
        self._has_ambiguous_comma = False
        self._first_stray: _Example | None = None
        self._first_total: _Example | None = None
        self._first_dash: _Example | None = None
        self._first_cell: _Example | None = None
        self._words: set[str] = set()  # the first few
        self._missing = {tidy(word).lower() for word in origin.options.missing}

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        if self._missing:
            cells = ["" if tidy(cell).lower() in self._missing else cell for cell in cells]
        if self._is_asked:
            self._cells += cells
        if not self.name and not self._first_cell:
            examples = map(_Example, lines, cells)
            self._first_cell = next((e for e in examples if not is_missing(e.cell)), None)
        if self._add_plain_numbers(cells, lines):
            return
        if self._origin.options.keeps_dates:
            self.dates += cells
        if not self._add_dates(cells, lines):
            self._add_anything(cells, lines)

    @property
    def skip_reason(self) -> str | None:
        """Why this is not a column of numbers, or None if it is one."""
        if not self._units and not self._others:
            return "empty"
        if not self._units and self._others.keys() == {"truth"}:
            return TRUTH
        # Of numbers followed by a word only the commonest kind counts: "12 Elm" is an address.
        worded = [count for unit, count in self._units.items() if unit not in _SYMBOLS]
        alike = self._units.total() - sum(worded) + max(worded, default=0)
        if 2 * alike >= self._units.total() + self._others.total():
            return None
        return "date" if self._others["date"] > self._others["word"] else "text"

    @property
    def marks(self) -> set[DecimalMark]:
        """The decimal marks that this column's own cells prove."""
        return set() if self.skip_reason else set(self._first_with_mark)

    def warn_of_doubts(self, *, is_past_names: bool) -> None:
        if self._first_total:
            warn(f"{self._cite(self._first_total)}. If that row is a summary, delete it.")
        if is_past_names and (first := self._first_cell):
            is_shifted = self._origin.delimiter == "," and not self.skip_reason
            warn(
                f"{self._origin.at(first.line)}: {show(first.cell)} has no column name above it; "
                "left such cells out."
                + " The columns look shifted: put quotes around decimal commas."
                * is_shifted
            )

    def read(self, table_marks: set[DecimalMark]) -> np.ndarray | str:
        """The numbers or labels, or why there are none. Any column proves `table_marks`."""
        reason, spell, is_asked = self.skip_reason, self._origin.options.spell, self._is_asked
        if not self.name:
            return "" if reason == "empty" else "no name"
        if reason == TRUTH:
            return np.concatenate(self._blocks["."]) if is_asked else reason
        if stray := self._first_stray:
            is_limit = kind_of(stray.cell) == "limit"
            problem = (
                f"{self._cite(stray)}, which is {'a limit, ' * is_limit}not a finite number. "
                f"Replace it by a number or, if the value is missing, give "
                f"{spell('missing', str(stray.cell).strip())}."
                + " Leaving such values out biases the fit."
                * is_limit
            )
            # Numbers among a few words, over and over, are measurements with codes.
            has_codes = bool(self._units) and (is_limit or len(self._words) <= _FEW_WORDS)
            if not reason or (has_codes and is_asked):
                raise ValueError(problem)
            if (has_codes or is_limit) and not is_asked:
                warn(f"{problem} The column was skipped.")
        if reason:
            return self._labels() if reason == "text" and is_asked else reason
        if dash := self._first_dash:
            warn(
                f"{self._cite(dash)}, which was read as missing but may mean 0. If it does, "
                f"type 0; if not, say so with {spell('missing', dash.cell.strip())}."
            )
        return without_codes(self._values(table_marks), self._origin)

    def _labels(self) -> np.ndarray:
        labels = {
            cell: None if is_missing(cell) and tidy(cell).lower() not in NOTHING else name_in(cell)
            for cell in dict.fromkeys(self._cells)
        }
        spellings: dict[str, str] = {}
        for label in filter(None, labels.values()):
            if (first := spellings.setdefault(fold(label).rstrip("."), label)) != label:
                warn(
                    f"{self._origin.path}: column {show(self.name)} has {show(first)} and "
                    f"{show(label)}, which were kept apart. If they mean one label, spell it alike."
                )
                break
        return np.array([labels[cell] for cell in self._cells], dtype=object)

    def _values(self, table_marks: set[DecimalMark]) -> np.ndarray:
        spell, stated = self._origin.options.spell, self._origin.options.decimal
        for mark, example in self._first_with_mark.items():
            if stated and mark != stated:
                raise ValueError(f"{self._cite(example)}, against {spell('decimal', stated)}.")
        self._check_units()
        if len(self._first_with_mark) > 1:
            raise ValueError(
                self._contrast(*self._first_with_mark.values())
                + " Use one decimal mark throughout, a point or a comma."
            )
        mark = stated or self._decimal_mark(table_marks)
        if mark is None and self._first_ambiguous:
            raise ValueError(
                f"{self._cite(self._first_ambiguous)}, and nothing in the file tells whether that "
                f"mark separates decimals or thousands. Give {spell('decimal', '.')} if the file "
                f"writes one and a half as 1.5, or {spell('decimal', ',')} if as 1,5."
            )
        return np.concatenate(self._blocks[mark or "."])

    def _decimal_mark(self, table_marks: set[DecimalMark]) -> DecimalMark | None:
        """The mark by which to read 1.234 or 1,234; None where nothing settles it."""
        if self._first_with_mark:
            return next(iter(self._first_with_mark))
        if (
            self._has_ambiguous_comma
            and self._units.keys() & set("$£¥₹")
            and "," not in table_marks
        ):
            return "."  # these are written with a decimal point
        # Countries with a decimal comma separate cells with semicolons or tabs. Elsewhere 1.234
        # is an ordinary decimal, unless other columns cast doubt on it.
        if self._origin.delimiter not in (";", "\t") and not self._has_ambiguous_comma:
            return None if "," in table_marks else "."
        return next(iter(table_marks)) if len(table_marks) == 1 else None

    def _check_units(self) -> None:
        units = dict(self._first_with_unit)
        if units.keys() & CURRENCIES:
            units.pop("", None)  # accountants put the sign on the first row only
        if len(units) > 1:
            raise ValueError(
                self._contrast(*units.values()) + " Write all its values in the same unit."
            )
        for unit in units.keys() - _SYMBOLS:
            warn(f"{self._origin.path}: read column {show(self.name)} without its unit, {unit!r}.")

    def _cite(self, example: _Example) -> str:
        return f"{self._origin.at(example.line)}: column {show(self.name)} has {show(example.cell)}"

    def _contrast(self, *examples: _Example) -> str:
        earlier, later = sorted(examples)[:2]
        return f"{self._cite(later)}, but {show(earlier.cell)} on line {earlier.line}."

    def _add_plain_numbers(self, cells: Sequence[str], lines: Sequence[int]) -> bool:
        """The fast path: digits with one kind of decimal mark, and perhaps gaps."""
        has_gaps = not _COMMON_GAPS.isdisjoint(cells)
        is_present = [cell not in _COMMON_GAPS for cell in cells] if has_gaps else slice(None)
        present = [cell for cell in cells if cell not in _COMMON_GAPS] if has_gaps else cells
        text = "\n".join(present)
        if not _PLAIN_CHARACTERS.fullmatch(text) or ("." in text and "," in text):
            return False
        mark: DecimalMark = "," if "," in text else "."
        values = np.full(len(cells), np.nan)
        try:
            spelled = [cell.replace(",", ".") for cell in present] if mark == "," else present
            values[is_present] = np.fromiter(map(float, spelled), np.float64, len(present))
        except ValueError:
            return False
        if np.isinf(values).any():
            return False
        if mark in text and mark not in self._first_with_mark:
            proof = next((c for c in present if (n := parse_number(c)) and n.mark == mark), None)
            if proof is None:
                return False
            self._first_with_mark[mark] = _Example(lines[cells.index(proof)], proof)
        if "" not in self._first_with_unit and (nonzero := np.flatnonzero(abs(values) > 0)).size:
            first = int(nonzero[0])
            self._first_with_unit[""] = _Example(lines[first], cells[first])
        self._units += Counter({"": len(present)})
        self._store(values, values)
        return True

    def _add_dates(self, cells: Sequence[str], lines: Sequence[int]) -> bool:
        if not all(map(DATE.fullmatch, cells)):
            return False
        self._others["date"] += len(cells)
        self._first_stray = self._first_stray or _Example(lines[0], cells[0])
        return True

    def _add_anything(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        first_lines = dict(zip(reversed(cells), reversed(lines), strict=True))
        numbers: dict[str, Number] = {}
        for cell, count in Counter(cells).items():
            example = _Example(first_lines[cell], cell)
            number = parse_number(cell)
            if number and math.isfinite(number.value(".")):
                numbers[cell] = number
                self._note_number(number, example, count)
            elif tidy(cell) in _DASHES:
                self._first_dash = self._first_dash or example
            elif (kind := kind_of(cell)) != "missing":
                self._others[kind if kind in ("date", "truth") else "word"] += count
                self._first_stray = self._first_stray or example
                if kind == "truth":
                    numbers[cell] = Number(TRUTHS[tidy(cell).lower()], None, "")
                if len(self._words) <= _FEW_WORDS:
                    self._words.add(cell)
                if SUMMARY.fullmatch(cell) and (count == 1 or "total" in cell.lower()):
                    self._first_total = self._first_total or example
        if self._others.keys() - {"truth"}:
            return  # this column is now skipped or refused, so its values are never asked for

        def read(mark: DecimalMark) -> np.ndarray:
            values = {cell: number.value(mark) for cell, number in numbers.items()}
            return np.array([values.get(cell, np.nan) for cell in cells])

        with_point = read(".")
        self._store(with_point, read(",") if self._first_ambiguous else with_point)

    def _note_number(self, number: Number, example: _Example, count: int) -> None:
        self._units[number.unit] += count
        if number.value(".") != 0:  # zero is the same in any unit
            self._first_with_unit.setdefault(number.unit, example)
        if number.mark:
            self._first_with_mark.setdefault(number.mark, example)
        elif number.is_ambiguous:
            self._first_ambiguous = self._first_ambiguous or example
            self._has_ambiguous_comma |= "," in tidy(example.cell)

    def _store(self, with_point: np.ndarray, with_comma: np.ndarray) -> None:
        self._blocks["."].append(with_point)
        self._blocks[","].append(with_comma)


def without_codes(values: np.ndarray, origin: Origin) -> np.ndarray | str:
    """NaN for the numbers said to be missing, however they are spelled; or "empty"."""
    numbers = filter(None, map(parse_number, origin.options.missing))
    if codes := [number.value(origin.options.decimal or ".") for number in numbers]:
        # A file may hold them in single precision.
        values = np.where(
            np.isin(values, np.r_[codes, np.array(codes, np.float32)]), np.nan, values
        )
    return "empty" if np.isnan(values).all() else values
