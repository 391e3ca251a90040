"""The rows of an Excel workbook."""

import warnings
from collections.abc import Generator
from contextlib import ExitStack, closing, contextmanager
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import Any

from jaxpoly._errors import import_extra, warn
from jaxpoly._files.cells import parse_number
from jaxpoly._files.limits import MAX_SHEET_CELLS, MAX_SHEET_ROWS, check_archive, check_shape
from jaxpoly._files.read.rows import Origin, Row, Sheet

_PEEKED_ROWS = 200


@contextmanager
def open_workbook(path: Path) -> Generator[Sheet]:
    """The first visible sheet that has numbers, which passes over a cover sheet."""
    openpyxl = import_extra("openpyxl", "xlsx", "Reading .xlsx files")
    origin = Origin(path)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # These are about styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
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
            used = [sheet for sheet in formulas.worksheets if _is_in_use(sheet)]
        for sheet in used:
            rows = stack.enter_context(closing(_rows(sheet, results[sheet.title], origin)))
            head = list(islice(rows, _PEEKED_ROWS))
            if any(parse_number(cell) for _, cells in head for cell in cells) or len(used) == 1:
                if len(used) > 1:
                    warn(
                        f"{path} has {len(used)} sheets with content; read {sheet.title!r}, the "
                        "first with numbers. To read another, move it to the front."
                    )
                yield Sheet(origin, chain(head, rows))
                return
        raise ValueError(f"{path} has no visible sheet with numbers. Add the data, or unhide it.")


def _is_in_use(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = islice(sheet.iter_rows(values_only=True), _PEEKED_ROWS)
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


def _rows(formulas: Any, results: Any, origin: Origin) -> Generator[Row]:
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
                _check_calculated(row, calculated, origin.at(line))
                row = calculated
            cells = [_text(cell.value) for cell in row]
            if "".join(cells).strip():
                yield line, cells


def _check_calculated(formulas: Any, results: Any, place: str) -> None:
    for formula, result in zip(formulas, results, strict=True):
        if formula.data_type == "f" and result.value is None and result.data_type == "n":
            raise ValueError(
                f"{place}: the formula in {formula.coordinate} has no saved result. "
                "Open the workbook in a spreadsheet program and save it again."
            )


def _text(value: object) -> str:
    if isinstance(value, float):
        # 1.234 becomes 1234e-3: exact, and with no decimal mark to be taken for a separator.
        sign, digits, exponent = Decimal(repr(value).removesuffix(".0")).as_tuple()
        if isinstance(exponent, int):
            return "-" * sign + "".join(map(str, digits)) + (f"e{exponent}" if exponent else "")
    return "" if value is None else str(value)
