"""Fixtures that save small input files."""

import pytest


@pytest.fixture
def save(tmp_path):
    def save_text(content, name="input.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save_text


@pytest.fixture
def save_workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def save_sheets(*sheets):
        book = openpyxl.Workbook()
        for number, rows in enumerate(sheets):
            sheet = book.create_sheet() if number else book.active
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "input.xlsx")
        return tmp_path / "input.xlsx"

    return save_sheets
