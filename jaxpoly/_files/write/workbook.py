"""Names, labels and numbers as a workbook of one sheet.

Its XML goes straight into the archive. openpyxl would keep the sheet in a temporary file of its
own, which outlives Ctrl-C, and cannot be stopped cleanly once a write has failed.
"""

import html
import math
import re
import zipfile
from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np

from jaxpoly._files.limits import MAX_COLUMNS, MAX_SHEET_ROWS
from jaxpoly._files.write.column import Column

_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_CELL_BYTES = 80  # at most, apart from a label's text

_DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPES = "application/vnd.openxmlformats"


def _link(kind: str, target: str) -> str:
    return (
        f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
        f'<Relationship Id="rId1" Type="{_RELATIONS}/{kind}" Target="{target}"/></Relationships>'
    )


_SHEET = "xl/worksheets/sheet1.xml"
_OTHER_PARTS = {
    "[Content_Types].xml": (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{_TYPES}-package.relationships+xml"/>'
        '<Default Extension="xml" ContentType="application/xml"/>'
        '<Override PartName="/xl/workbook.xml" '
        f'ContentType="{_TYPES}-officedocument.spreadsheetml.sheet.main+xml"/>'
        f'<Override PartName="/{_SHEET}" '
        f'ContentType="{_TYPES}-officedocument.spreadsheetml.worksheet+xml"/></Types>'
    ),
    "_rels/.rels": _link("officeDocument", "xl/workbook.xml"),
    "xl/workbook.xml": (
        f'<workbook xmlns="{_MAIN}" xmlns:r="{_RELATIONS}"><bookViews><workbookView/></bookViews>'
        '<sheets><sheet name="samples" sheetId="1" r:id="rId1"/></sheets></workbook>'
    ),
    "xl/_rels/workbook.xml.rels": _link("worksheet", "worksheets/sheet1.xml"),
}
_FROZEN_HEADER = (
    '<sheetViews><sheetView workbookViewId="0">'
    '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>'
    "</sheetView></sheetViews>"
)


def write_workbook(
    file: BinaryIO, columns: Sequence[Column], batches: Iterable[np.ndarray], n: int
) -> None:
    """Numbers read back exactly, and text is never a formula."""
    _check(columns, n)
    letters = list(map(_letters, range(len(columns))))
    opening = f'<worksheet xmlns="{_MAIN}"><dimension ref="A1:{letters[-1]}{n + 1}"/>'
    # Not every spreadsheet reads ZIP64, so it is used only where the sheet may need it.
    is_huge = (n + 1) * sum(map(_most_bytes, columns)) > zipfile.ZIP64_LIMIT
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in _OTHER_PARTS.items():
            archive.writestr(name, _DECLARATION + part)
        with archive.open(_SHEET, "w", force_zip64=is_huge) as sheet:
            sheet.write(f"{_DECLARATION}{opening}{_FROZEN_HEADER}<sheetData>".encode())
            sheet.write(_row(1, letters, [column.name for column in columns]))
            typed = (map(Column.typed, columns, batch.T) for batch in batches)
            rows = (row for x in typed for row in zip(*map(np.ndarray.tolist, x), strict=True))
            for number, row in enumerate(rows, 2):
                sheet.write(_row(number, letters, row))
            sheet.write(b"</sheetData></worksheet>")


def _check(columns: Sequence[Column], n: int) -> None:
    if n >= MAX_SHEET_ROWS or len(columns) > MAX_COLUMNS:
        raise ValueError(
            f"A sheet holds {MAX_SHEET_ROWS - 1:,} rows of {MAX_COLUMNS:,} columns, not {n:,} of "
            f"{len(columns):,}. Write .csv or .parquet instead."
        )
    for column in columns:
        if any(map(_NOT_IN_XML.search, _texts(column))):
            raise ValueError(f"{column.name!r} has control characters, which a sheet cannot hold.")


def _texts(column: Column) -> list[str]:
    return [column.name, *map(str, column.levels or ())]


def _most_bytes(column: Column) -> int:
    return _CELL_BYTES + max(len(_content(text).encode()) for text in _texts(column))


def _letters(position: int) -> str:
    """A for 0, Z for 25, AA for 26."""
    before, last = divmod(position, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)


def _row(number: int, letters: Sequence[str], values: Sequence[str | float]) -> bytes:
    places = zip(letters, values, strict=True)
    cells = "".join(f'<c r="{letter}{number}"{_content(value)}</c>' for letter, value in places)
    return f'<row r="{number}">{cells}</row>'.encode()


def _content(value: str | float) -> str:
    """A cell's type, the end of its opening tag, and its value."""
    if isinstance(value, bool):
        return f' t="b"><v>{value:d}</v>'
    if not isinstance(value, str) and math.isfinite(value):
        return f"><v>{value!r}</v>"
    text = html.escape(str(value), quote=False).replace("\r", "&#13;")
    return f' t="inlineStr"><is><t xml:space="preserve">{text}</t></is>'
