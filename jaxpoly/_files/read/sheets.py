"""Opening a text file or a workbook, by its extension."""

from contextlib import AbstractContextManager
from pathlib import Path

from jaxpoly._files.read.delimited import open_delimited
from jaxpoly._files.read.rows import Sheet
from jaxpoly._files.read.workbook import open_workbook


def open_sheet(path: Path) -> AbstractContextManager[Sheet]:
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv", ".txt"):
        return open_delimited(path)
    if suffix in (".xlsx", ".xlsm"):
        return open_workbook(path)
    raise ValueError(f"{path}: cannot read this kind of file. Save it as .csv, .tsv or .xlsx.")
