"""Opening a text file or a workbook, by its extension."""

from contextlib import AbstractContextManager
from pathlib import Path

from jaxpoly._errors import listed, warn
from jaxpoly._files.read.delimited import open_delimited
from jaxpoly._files.read.rows import Options, Sheet
from jaxpoly._files.read.workbook import open_workbook


def open_sheets(path: Path, options: Options) -> AbstractContextManager[list[Sheet]]:
    """The sheets of a workbook or a text file, told apart by the suffix."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return open_workbook(path, options)
    if suffix not in (".csv", ".tsv", ".txt", ".tab", ".dat", ".rdb"):
        raise ValueError(f"{path}: cannot read this kind of file. Save it as .csv, .tsv or .xlsx.")
    if options.sheet is not None:
        raise ValueError(f"{path} is text, which has no sheets. Leave `sheet` out.")
    return open_delimited(path, options)


def announce_sheet(sheet: Sheet, sheets: list[Sheet]) -> None:
    """Warn that other sheets have content too, and say how to choose one."""
    if others := [other.title for other in sheets if other is not sheet]:
        warn(
            f"{sheet.origin.path} has {len(sheets)} sheets with content; read {sheet.title!r} and "
            f"not {listed(others)}. Choose with {sheet.origin.options.spell('sheet', others[0])}."
        )
