"""The rows of an Excel workbook."""

import re
import zipfile
from collections.abc import Generator
from contextlib import ExitStack, closing, contextmanager
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

from jaxpoly._errors import import_extra, listed, suggestion
from jaxpoly._files.cells import StoredNumber
from jaxpoly._files.limits import (
    MAX_HEAD_ROWS,
    MAX_SHEET_CELLS,
    MAX_SHEET_ROWS,
    check_archive,
    check_shape,
)
from jaxpoly._files.read.rows import Options, Origin, Row, Sheet

_UNCALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


@contextmanager
def open_workbook(path: Path, options: Options) -> Generator[list[Sheet]]:
    """The sheet that `options` names, or all that are visible and have content."""
    openpyxl = import_extra("openpyxl", "xlsx", "Reading .xlsx files")
    origin = Origin(path, options)
    with ExitStack() as stack:
        with _explain_failures(path):
            check_archive(path)
            # openpyxl shows either formulas or their saved results. Only both together tell
            # an empty cell from a formula that was never calculated.
            formulas, results = (
                stack.enter_context(
                    closing(openpyxl.load_workbook(path, read_only=True, data_only=data_only))
                )
                for data_only in (False, True)
            )
            titles = [sheet.title for sheet in formulas.worksheets if _is_in_use(sheet)]
            # Programs that cannot calculate, such as XlsxWriter, save 0 and set this flag.
            with zipfile.ZipFile(path) as archive:
                parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
                is_stale = any(_UNCALCULATED.search(archive.read(name)) for name in parts)
        if options.sheet is not None:
            known = [sheet.title for sheet in formulas.worksheets]
            titles = [title for title in known if title.lower() == options.sheet.lower()]
            if not titles:
                raise ValueError(
                    f"{path} has no sheet {options.sheet!r}, only {listed(known, 12)}."
                    + suggestion(options.sheet, known)
                )
        if not titles:
            raise ValueError(
                f"{path} has no visible sheet with numbers. Add the data, or unhide it."
            )
        rows = [_rows(formulas[title], results[title], origin, is_stale) for title in titles]
        yield [
            Sheet(origin, stack.enter_context(closing(each)), title)
            for each, title in zip(rows, titles, strict=True)
        ]


def _is_in_use(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = islice(sheet.iter_rows(values_only=True), MAX_HEAD_ROWS)
    return sheet.sheet_state == "visible" and any(
        value is not None for row in rows for value in row
    )


@contextmanager
def _explain_failures(path: Path) -> Generator[None]:
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    # A damaged workbook surfaces as nearly any exception of zipfile, zlib or the XML parser.
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise  # already explained
        raise ValueError(
            f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV, "
            "without a password."
        ) from error


def _rows(formulas: Any, results: Any, origin: Origin, is_stale: bool) -> Generator[Row]:
    with _explain_failures(origin.path):
        # Some programs record a wrong extent, which would cut the table short.
        formulas.reset_dimensions()
        results.reset_dimensions()
        result_rows = enumerate(results.iter_rows(), 1)
        for line, row in enumerate(formulas.iter_rows(), 1):
            if line > MAX_SHEET_ROWS:
                raise ValueError(f"{origin.at(line)} is past the last row that a sheet can have.")
            check_shape(origin.path, line, len(row), MAX_SHEET_CELLS)
            if any(cell.data_type == "f" for cell in row):
                calculated = next(cells for number, cells in result_rows if number == line)
                _check_calculated(row, calculated, origin.at(line), is_stale)
                row = calculated
            cells = [_text(cell.value) for cell in row]
            if "".join(cells).strip():
                yield line, cells


def _check_calculated(formulas: Any, results: Any, place: str, is_stale: bool) -> None:
    for formula, result in zip(formulas, results, strict=True):
        is_unsaved = result.value is None or (is_stale and result.value == 0)
        if formula.data_type == "f" and result.data_type == "n" and is_unsaved:
            raise ValueError(
                f"{place}: the formula in {formula.coordinate} has no saved result. Open the "
                "workbook in a spreadsheet program, recalculate it and save it again."
            )


def _text(value: object) -> str:
    if isinstance(value, float):
        # 1.234 becomes 1234e-3: exact, and with no decimal mark to be taken for a separator.
        sign, digits, exponent = Decimal(repr(value).removesuffix(".0")).as_tuple()
        if isinstance(exponent, int):
            power = f"e{exponent}" if exponent else ""
            return StoredNumber("-" * sign + "".join(map(str, digits)) + power)
    return "" if value is None else str(value)
